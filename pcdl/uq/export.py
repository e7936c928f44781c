"""A trained model as a serialised `jax.export` function, which runs without pcdl."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import Array, export
from jaxtyping import Float

from pcdl.storage import atomic, check_writable
from pcdl.uq import spread
from pcdl.uq.calibration import Calibration
from pcdl.uq.inference import Inference, calibrated_std


def write(path: Path, inference: Inference, calibration: Calibration | None, kind: str) -> None:
    """The function takes float32 K of shape (any, rows, columns), and checks nothing."""
    check_writable(path)
    predictive, problem = inference.predictive, inference.problem
    variables = jax.device_get(inference.variables)

    def predict(field: Float[Array, "row column"]) -> dict[str, Float[Array, "row column"]]:
        k, units = problem.normalise(field[None])
        mean, variance = predictive.moments(variables, jax.random.key(0), k)
        result = {name: mean[name] * units[name] for name in mean}
        if predictive.probabilistic:
            maps, _ = jax.vmap(functools.partial(spread.components, problem))(mean, variance, k)
            for name in mean:
                std = calibrated_std(calibration, kind, name, maps[name], units[name], result[name])
                result[f"{name}_std"] = std
        return {name: values[0] for name, values in result.items()}

    stack = jax.ShapeDtypeStruct(
        (*export.symbolic_shape("count"), *problem.grid.shape), jnp.float32
    )
    exported = export.export(jax.jit(jax.vmap(predict)), platforms=("cpu", "cuda"))(stack)
    with atomic(path) as scratch:
        scratch.write_bytes(exported.serialize())
