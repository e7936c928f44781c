"""A trained model as a serialised `jax.export` function, which runs without pcdl."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import export

from pcdl.arrays.stacks import each, take, unwrap, wrap
from pcdl.models.model import Model
from pcdl.surrogate import prediction
from pcdl.surrogate.analysis import Analysis
from pcdl.surrogate.calibration import Calibration
from pcdl.surrogate.results import with_companions


def serialise(
    model: Model,
    sampling: prediction.Sampling,
    variables: Any,
    calibration: Calibration | None,
    kind: str | None,
) -> bytearray:
    """Serialise a function that takes a float32 stack of any length, and checks nothing.

    With a `kind` of standard deviation, the function returns those too.
    """
    problem = model.problem

    def predict(one: Any) -> Any:
        inputs, k_scale = problem.units.nondimensionalise_inputs(take(wrap(one), None))
        moments = sampling.moments(
            lambda n: prediction.moments(model, n, variables, jax.random.key(0), inputs),
            [kind] if kind else [],
        )
        indicators = prediction.error_indicators(model, moments, inputs)
        analysis = Analysis(moments.mean, indicators, {}, problem.units, k_scale)  # type: ignore[arg-type]
        stds = analysis.std(calibration, kind) if kind else {}
        return take(with_companions(analysis.mean(), {"std": stds}), 0)

    count = export.symbolic_shape("count")
    stack = each(
        lambda shape: jax.ShapeDtypeStruct((*count, *shape), jnp.float32), problem.input_shapes
    )
    with jax.enable_x64(False):
        exported = export.export(jax.jit(jax.vmap(predict)), platforms=("cpu", "cuda"))(
            unwrap(stack)
        )
    return exported.serialize()
