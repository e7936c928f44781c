"""Race the surrogate of `composite` against solvers, at its error in the fluctuation.

Each solver takes its cheapest settings that reach the surrogate's error on one set of inputs. All
are then scored and timed on another.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.common import break_even
from benchmarks.mechanics import common
from benchmarks.mechanics.common import SIZE, batched, milliseconds
from benchmarks.mechanics.spectral import Spectral, Spectrum, coarsened, refined

TUNING, TEST, SLOW_TEST = 32, 256, 16  # numbers of inputs
SPECTRA = [Spectrum(*x) for x in itertools.product((0.8, 1.1, 1.4), (10.0, 11.0, 12.0, 13.0))]
POWERS = (-1.0, -0.5, 0.01, 0.5, 1.0)
TOLERANCES = (1.0, 0.3, 0.2, 0.1, 0.05, 0.03, 0.01)
COARSE, START = (56, 48, 32), 32  # nodes along a side
COARSE_STEPS = 6


def error(found: np.ndarray, exact: np.ndarray) -> float:
    """Return the mean relative L2 error, which is infinite if any result is NaN."""
    squares = ((found - exact) ** 2).sum((1, 2, 3)) / (exact**2).sum((1, 2, 3))
    return float(np.nan_to_num(np.sqrt(squares).mean(), nan=np.inf))


def direct(modulus: Any, spectrum: Spectrum, steps: int) -> Any:
    return Spectral(SIZE).iterate(modulus, spectrum, steps)


def nested(modulus: Any, spectrum: Spectrum, steps: int) -> Any:
    start = Spectral(START).iterate(coarsened(modulus, START, 0.01), Spectrum(1, 12), COARSE_STEPS)
    return Spectral(SIZE).iterate(modulus, spectrum, steps, refined(start, SIZE))


def on_coarse_grid(size: int) -> Callable[..., Any]:
    return lambda modulus, power: refined(common.by_spectral(coarsened(modulus, size, power)), SIZE)


def run() -> Iterator[dict[str, Any]]:
    surrogate, training_seconds = common.load("composite")
    tuning, test = (surrogate.draw_inputs(n, seed=n) for n in (TUNING, TEST))
    solve = batched(common.by_spectral)
    tuning_exact, exact = solve(tuning), solve(test)
    predict = batched(lambda k: common.fluctuation(surrogate.apply(k)), is_network=True)
    target, ours = error(predict(tuning), tuning_exact), milliseconds(predict, test)

    def row(name: str, method: Any, count: int = TEST, **options: Any) -> dict[str, Any]:
        theirs = milliseconds(method, test[:count], **options) if method is not predict else ours
        return {
            "Method": name,
            "Error": error(method(test[:count], **options), exact[:count]),
            "Time, ms": theirs,
            "Speed-up of the surrogate": theirs / ours,
            "Solutions to repay training": break_even(training_seconds, (theirs - ours) / 1e3),
        }

    yield row("The surrogate", predict) | {"Solutions to repay training": ""}

    newton = batched(common.by_newton)
    few, few_exact = tuning[:SLOW_TEST], tuning_exact[:SLOW_TEST]
    tolerance = next(x for x in TOLERANCES if error(newton(few, tolerance=x), few_exact) <= target)
    yield row(
        f"`pcdl.solve`, with a tolerance of {tolerance}", newton, SLOW_TEST, tolerance=tolerance
    )

    for name, iterate in {
        "": direct,
        f"{COARSE_STEPS} on {START} x {START}, then ": nested,
    }.items():
        method = batched(iterate)
        for steps in range(1, 30):
            errors = [error(method(tuning, spectrum=x, steps=steps), tuning_exact) for x in SPECTRA]
            if min(errors) <= target:
                break
        best = SPECTRA[np.argmin(errors)]
        yield row(f"Spectral, {name}{steps} steps", method, spectrum=best, steps=steps)

    for size in COARSE:
        method = batched(on_coarse_grid(size))
        power = min(POWERS, key=lambda x: error(method(tuning, power=x), tuning_exact))
        yield row(f"Spectral, converged on {size} x {size}", method, power=power)
