"""Find what the surrogate saves in estimating the peak von Mises stress of `composite`.

Costs for each call, and correlations over a sample, are measured. The cost of a job is derived from
them, for control variates with the best share of work among the models.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

import pcdl
from benchmarks.mechanics import common
from benchmarks.mechanics.common import SIZE, batched, milliseconds
from benchmarks.mechanics.spectral import Spectral, Spectrum, coarsened

SAMPLES, LEVEL, RTOL = 4096, 0.99, 0.01
COARSE, STEPS = (32, 16), (3, 6)


class Model(NamedTuple):
    peaks: np.ndarray
    milliseconds: float


def peak(u: Any, modulus: Any) -> Any:
    stresses = pcdl.physics.Stresses(common.SOLID)
    return stresses(common.displacements(u), modulus, common.grid(len(modulus)))["von_mises"].max()


def peak_by(solver: Any, size: int = SIZE) -> Any:
    def quantity(modulus: Any) -> Any:
        modulus = coarsened(modulus, size, 0.01)
        return peak(solver(modulus), modulus)

    return quantity


def stopped(steps: int) -> Any:
    return lambda modulus: Spectral(SIZE).iterate(modulus, Spectrum(1.0, 12.0), steps)


def measure(quantity: Any, moduli: np.ndarray, is_network: bool = False) -> Model:
    function = batched(quantity, is_network)
    peaks = np.concatenate([function(part) for part in np.split(moduli, len(moduli) // 128)])
    return Model(peaks, milliseconds(function, moduli[:128]))


def cost(exact: Model, cheap: list[Model], is_tail: bool, drawing: float) -> float:
    """Return the milliseconds that buy the accuracy of one plain Monte Carlo sample."""

    def values(model: Model) -> np.ndarray:
        return model.peaks > np.quantile(model.peaks, LEVEL) if is_tail else model.peaks

    pairs = [(np.corrcoef(values(exact), values(x))[0, 1] ** 2, x.milliseconds) for x in cheap]
    explained, costs = np.array([(1.0, exact.milliseconds), *sorted(pairs, reverse=True)]).T
    costs[-1] += drawing  # the last model sees every input
    shares = -np.diff(explained, append=0)
    if (np.diff(shares / costs) < 0).any():  # a cheaper model would get fewer samples
        return np.inf
    return float(np.sqrt(shares * costs).sum() ** 2)


def best(exact: Model, cheap: Mapping[str, Model], *rest: Any) -> tuple[float, tuple[str, ...]]:
    choices = (x for n in range(len(cheap) + 1) for x in itertools.combinations(cheap, n))
    return min((cost(exact, [cheap[name] for name in names], *rest), names) for names in choices)


def precision_for(speed_up: float, without: float, aided: float, training: float) -> str:
    """Return the job with this speed-up, given the seconds of one at `RTOL`."""
    size = (without / speed_up - aided) / training
    return f"±{100 * RTOL * size**0.5:.2g}%" if size > 0 else "Never"


def run() -> Iterator[dict[str, Any]]:
    surrogate, training_seconds = common.load("composite")
    prior = pcdl.priors.thresholded(common.grid(SIZE), (1.0, 10.0))
    draw, keys = batched(prior), jax.random.split(jax.random.key(0), SAMPLES)
    moduli, drawing = draw(keys), milliseconds(draw, keys)
    learned = measure(lambda k: surrogate.apply(k)["von_mises"].max(), moduli, is_network=True)
    spectral, newton = {}, {}
    for size in (SIZE, *COARSE):
        name = f"{size} x {size}"
        spectral[name] = measure(peak_by(common.by_spectral, size), moduli)
        # The two solvers have the same solutions, so the slower is only timed.
        slower = milliseconds(batched(peak_by(common.by_newton, size)), moduli[:6])
        newton[name] = spectral[name]._replace(milliseconds=slower)
    for steps in STEPS:
        spectral[f"{steps} steps"] = measure(peak_by(stopped(steps)), moduli)

    for solver, models in {"`pcdl.solve`": newton, "Spectral": spectral}.items():
        exact = models.pop(f"{SIZE} x {SIZE}")
        # Each is the relative deviation of a plain estimate from N samples, times the root of N.
        low, quantile, high = np.quantile(exact.peaks, LEVEL + np.array([-0.005, 0, 0.005]))
        tail = np.sqrt(LEVEL * (1 - LEVEL)) * (high - low) / 0.01 / quantile
        spreads = {"Mean": exact.peaks.std() / exact.peaks.mean(), "99th percentile": tail}
        for job, spread in spreads.items():
            without, names = best(exact, models, job != "Mean", drawing)
            aided, _ = best(exact, models | {"surrogate": learned}, job != "Mean", drawing)
            thousands = (1.96 * spread / RTOL) ** 2 / 1e3
            times = thousands * without, thousands * aided, training_seconds
            yield {
                "Solver": solver,
                "Estimate": job,
                "Best aids without the surrogate": "; ".join(names) or "None",
                "Without, s": thousands * without,
                "With it and its training, s": thousands * aided + training_seconds,
                "Speed-up": without / (aided + training_seconds / thousands),
                "Speed-up of an endless job": without / aided,
                "Breaks even at": precision_for(1, *times),
                "Is 5 times as fast at": precision_for(5, *times),
            }
