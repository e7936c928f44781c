"""Forward propagation: the moments of the outputs over a stream of random inputs.

By the laws of total mean and variance, E[y] = E[mean(K)] and Var[y] = Var[mean(K)] + E[std(K)^2].
Only running moments are kept, so memory does not grow with the number of inputs.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pcdl.arrays.stacks import Stack
from pcdl.grid.interpolation import Interpolation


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


def propagate(
    predictions: Iterable[tuple[Mapping[str, Stack], Mapping[str, Stack]]],
    names: Sequence[str],
    points: Interpolation,
) -> dict[str, np.ndarray]:
    """Return `<field>_mean`, `<field>_variance`, and a draw for each input as `<field>_at_points`.

    Each prediction holds a chunk's means and any standard deviations. An output that is not a field
    has its draws whole, as `<name>_draws`.
    """
    moments = {name: RunningMoments() for name in names}
    draws: dict[str, list[np.ndarray]] = {name: [] for name in names}
    rng = np.random.default_rng(0)

    def is_field(shape: tuple[int, ...]) -> bool:
        return shape[-len(points.shape) :] == points.shape

    def read(stack: Stack) -> np.ndarray:
        return points(stack) if is_field(stack.shape[1:]) else stack

    for means, stds in predictions:
        for name in names:
            mean, std = means[name], stds.get(name)
            moments[name].add(mean, std)
            draw = read(mean)
            if std is not None:
                draw = draw + read(std) * rng.normal(size=draw.shape)
            draws[name].append(draw.astype(mean.dtype))
    result = {}
    for name in names:
        kind = "at_points" if is_field(moments[name].mean.shape) else "draws"
        result[f"{name}_mean"] = moments[name].mean
        result[f"{name}_variance"] = moments[name].variance
        result[f"{name}_{kind}"] = np.concatenate(draws[name])
    return result
