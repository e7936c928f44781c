"""Score the default model's samples as a distribution over whole fields, on new inputs."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

import pcdl
from benchmarks.inference.common import coverage
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.arrays.stacks import unwrap

COUNTS = {"KLE100": 512, "KLE256": 128, "KLE512": 128, "Warped": 128, "Channels": 128}
SAMPLES, CHUNK, SEED = 100, 64, 1002
FIELDS = ("pressure", "flux_x", "flux_y")
PLANE = (-2, -1)

Fields = Float[np.ndarray, "*batch field row column"]

along = functools.partial(np.trapezoid, dx=1 / 31)
QUANTITIES: dict[str, Callable[..., np.ndarray]] = {
    "Pressure at a point": lambda p, qx, qy: p[..., 9, 22],
    "Mean pressure": lambda p, qx, qy: p.mean(PLANE),
    "Mean pressure in a region": lambda p, qx, qy: p[..., 20:30, 14:24].mean(PLANE),
    "Mean flux x": lambda p, qx, qy: qx.mean(PLANE),
    "Mean flux y in a region": lambda p, qx, qy: qy[..., 4:16, 16:28].mean(PLANE),
    "Outflow": lambda p, qx, qy: along(qx[..., -1]),
    "Flow through part of a column": lambda p, qx, qy: along(qx[..., 12:28, 21]),
    "Flow through a row": lambda p, qx, qy: along(qy[..., 10, :]),
    "Difference of neighbouring pressures": lambda p, qx, qy: p[..., 24, 13] - p[..., 24, 14],
    "Difference of neighbouring fluxes": lambda p, qx, qy: qx[..., 7, 18] - qx[..., 8, 18],
    "Largest pressure in a column": lambda p, qx, qy: p[..., 23].max(-1),
    "Largest flux x at the outlet": lambda p, qx, qy: qx[..., -1].max(-1),
    "Largest speed": lambda p, qx, qy: np.hypot(qx, qy).max(PLANE),
    "Largest difference of pressures": lambda p, qx, qy: abs(np.diff(p)).max(PLANE),
}


def stacked(fields: dict[str, np.ndarray], suffix: str = "") -> Fields:
    return np.stack([fields[name + suffix] for name in FIELDS], -3)


def energy_score(samples: Fields, truth: Fields) -> Float[np.ndarray, "input field"]:
    """Return E|X - y| - E|X - X'| / 2 for each field, which is least for the true distribution."""
    error, spread = samples - truth, samples[1:] - samples[:-1]
    return (
        np.linalg.norm(error, axis=PLANE).mean(0) - np.linalg.norm(spread, axis=PLANE).mean(0) / 2
    )


def scores(
    surrogate: pcdl.Surrogate, k: np.ndarray, exact: Fields, errors: Fields
) -> dict[str, str]:
    rng, found, energies = np.random.default_rng(SEED), [], []
    for start in range(0, len(k), CHUNK):
        part, truth = k[start : start + CHUNK], exact[start : start + CHUNK]
        predicted, samples = (
            surrogate.predict(part),
            stacked(surrogate.sample(part, start, SAMPLES)),
        )
        mean, std = stacked(predicted), stacked(predicted, "_std")
        resampled = errors[rng.integers(len(errors), size=samples.shape[:2])]
        independent = rng.standard_normal(samples.shape, np.float32) * (errors != 0).any(0)
        rivals = samples, mean + std * resampled, mean + std * independent
        energies.append([energy_score(x, truth) for x in rivals])
        drawn, true = (np.moveaxis(x, -3, 0) for x in (samples, truth))
        found.append([coverage(q(*drawn), q(*true)) for q in QUANTITIES.values()])
    own, resampled, independent = np.concatenate(energies, 1).mean(1)
    column = dict(zip(QUANTITIES, (f"{x:.2f}" for x in np.mean(found, 0)), strict=True))
    for name, rival in [("resampled", resampled), ("independent", independent)]:
        column[f"Energy score, over that of {name} errors"] = ", ".join(
            f"{x:.3f}" for x in own / rival
        )
    return column


def run() -> Iterator[dict[str, Any]]:
    surrogate, config = pcdl.load("cglow_kle100"), resolve(pcdl.get_config("cglow_kle100"))
    experiment, columns = Experiment(config), {}
    validation = unwrap(experiment.data.validation())
    with warnings.catch_warnings(action="ignore", category=pcdl.PcdlWarning):
        predicted = surrogate.predict(validation)
        errors = stacked(pcdl.simulate(validation, config)) - stacked(predicted)
        errors = np.where(abs(errors).max(0) > 1e-6, errors / stacked(predicted, "_std"), 0)
        for name, count in COUNTS.items():
            k = experiment.prior("test", name.lower()).draw(np.random.default_rng(SEED), count)
            exact = stacked(pcdl.simulate(k, config))
            columns[name] = scores(surrogate, k, exact, errors.astype(np.float32))
    for quantity in columns["KLE100"]:
        yield {"Quantity": quantity, **{name: x[quantity] for name, x in columns.items()}}
