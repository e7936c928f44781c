"""Forward propagation: the moments of the outputs over a stream of random inputs.

By the laws of total mean and variance, E[y] = E[mean(K)] and Var[y] = Var[mean(K)] + E[std(K)^2].
Only running moments are kept, so memory does not grow with the number of inputs.
"""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from pcdl.arrays.stacks import Inputs, Stack, Stacks, wrap
from pcdl.errors import PcdlError, UntrustedResultWarning
from pcdl.grid.interpolation import Interpolation
from pcdl.priors.prior import CHUNK, Prior, generator
from pcdl.problems.system import System
from pcdl.surrogate.results import not_finite


class RunningMoments:
    """A running mean and variance, merged about each chunk's own mean (Chan, Golub and LeVeque).

    Unlike E[y^2] - E[y]^2, nothing cancels when the variance is small beside the mean.
    """

    def __init__(self) -> None:
        self.count = 0
        self.mean = self.variance = np.zeros(())

    def add(self, means: Stack, stds: Stack | None = None) -> None:
        self.count += len(means)
        share = len(means) / self.count
        shift = means.mean(0, dtype=float) - self.mean
        within = means.var(0, dtype=float)
        if stds is not None:
            within += np.square(stds, dtype=float).mean(0)
        self.mean = self.mean + share * shift
        self.variance = (1 - share) * (self.variance + share * shift**2) + share * within


def drawn(prior: Prior, count: int, seed: int) -> Iterator[Inputs]:
    """Stream `count` new inputs, a chunk at a time."""
    if count < 1 or seed < 0:
        raise PcdlError(f"the count must be 1 or more and the seed 0 or more: {count}, {seed}")
    for index, start in enumerate(range(0, count, CHUNK)):
        yield wrap(prior.draw(generator(seed, "draw", index), min(CHUNK, count - start)))


def propagate(
    predictions: Iterable[tuple[Stacks, Stacks]],
    problem: System,
    points: Interpolation,
    solved: bool,
) -> dict[str, np.ndarray]:
    """Return `<field>_mean`, `<field>_variance`, and a draw for each input as `<field>_at_points`.

    Each prediction holds a chunk's means and any standard deviations. An output that is not a field
    has its draws whole, as `<name>_draws`. If they were `solved`, a warning counts the failures.
    """
    names, failures = tuple(problem.output_shapes), 0
    moments = {name: RunningMoments() for name in names}
    draws: dict[str, list[np.ndarray]] = {name: [] for name in names}
    rng = np.random.default_rng(0)

    def is_field(shape: tuple[int, ...]) -> bool:
        return shape[-len(points.shape) :] == points.shape

    def read(stack: Stack) -> np.ndarray:
        return points(stack) if is_field(stack.shape[1:]) else stack

    for means, stds in predictions:
        finite = ~not_finite(problem, {name: means[name] for name in names}, stds)
        failures += int((~finite).sum())
        for name in names:
            mean, std = means[name], stds.get(name)
            if finite.any():
                moments[name].add(mean[finite], None if std is None else std[finite])
            draw = read(mean)
            if std is not None:
                draw = draw + read(std) * rng.normal(size=draw.shape)
            draws[name].append(draw.astype(mean.dtype))
    if solved and failures:
        message = (
            f"{failures} solves failed, so the solver's moments describe only the other inputs"
        )
        warnings.warn(message, UntrustedResultWarning, stacklevel=3)
    result = {}
    for name in names:
        shape, found = problem.output_shapes[name], moments[name]
        kind = "at_points" if is_field(shape) else "draws"
        result[f"{name}_mean"] = found.mean if found.count else np.full(shape, np.nan)
        result[f"{name}_variance"] = found.variance if found.count else np.full(shape, np.nan)
        result[f"{name}_{kind}"] = np.concatenate(draws[name])
    return result
