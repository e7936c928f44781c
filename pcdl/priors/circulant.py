"""Factor a stationary covariance by circulant embedding.

The grid is a corner of a larger, periodic lattice, whose covariance matrix the Fourier transform
diagonalises. The periodic covariance must equal the wanted one at the grid's lags, and have no
negative eigenvalue. Several embeddings are tried, smallest first: the minimal one, of twice the
grid's extent, and cut-off embeddings, in which the covariance levels off beyond the grid's
diameter or beyond its own range. Negative eigenvalues are set to zero, and an embedding is accepted
only if the covariance that results is right at every lag of the grid.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pcdl.errors import PcdlWarning
from pcdl.grid.grid import Grid
from pcdl.priors.covariance import Correlation

TOLERANCE = 1e-3  # of the covariance at any lag, as a fraction of the variance
VARIOGRAM_TOLERANCE = 0.01  # relative, so that a smooth field gains no roughness at short lags
CUT_OFFS = (1.25, 1.5, 2.0, 3.0)  # in diameters of the grid
TAILS = (5e-4, 1e-5, 1e-7)  # the correlations from which a tail may be cut off
MAX_MOVED = 0.02  # the most error of the covariance from moving uneven cells onto the lattice
FINEST = 0.01  # the least step of the lattice under uneven cells, in length scales

Cells = Int[np.ndarray, " cell"]  # indices into a flattened field
Lags = Sequence[Int[np.ndarray, " _"]]  # whole steps along each axis, in the order of the shape


class Candidate(NamedTuple):
    """Describes an embedding. Its covariance levels off between two distances, if it has them."""

    periods: tuple[int, ...]
    lags: Lags
    cut_off: tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Circulant:
    """Represents the symmetric square root of an embedding, read at the grid's points."""

    places: tuple[Int[np.ndarray, " _"], ...]  # of the grid's points on the lattice, by axis
    root: Float[np.ndarray, "*frequency"]  # the square roots of the eigenvalues
    periods: tuple[int, ...]

    @classmethod
    def of(
        cls, grid: Grid, correlation: Correlation, nugget: float, limit: int
    ) -> "Circulant | None":
        """Return the first accurate embedding of at most `limit` points, if there is one."""
        # Cells that share a lattice point would share their nugget too.
        finest = FINEST / np.linalg.norm(correlation.metric, axis=0) * (not nugget)
        positions = [grid.positions(axis) - grid.positions(axis)[0] for axis in grid.axes][::-1]
        steps = np.array([lattice_step(*x) for x in zip(positions, finest[::-1], strict=True)])
        is_uneven = np.array([not _is_even(np.diff(x)) for x in positions])
        while True:
            places = tuple(
                np.rint(x / h).astype(int) for x, h in zip(positions, steps, strict=True)
            )
            spans = np.array([along[-1] for along in places])
            if np.prod(spans + 1.0) > limit:
                return None
            moved = _error_of_moving(positions, places, steps, correlation)
            if moved <= MAX_MOVED or not is_uneven.any():
                break
            steps = np.where(is_uneven, steps / 2, steps)
        for candidate in candidates(correlation, steps, spans, limit):
            spectrum = np.fft.rfftn(periodised(correlation, steps, candidate)).real.clip(min=0)
            found = _inverse(spectrum, candidate.periods)
            if is_accurate(correlation, steps, spans, found, found.flat[0]):
                _warn_if_moved(moved if is_uneven.any() else 0)
                return cls(places, np.sqrt(spectrum + nugget), candidate.periods)
        return None

    @property
    def size(self) -> int:
        return math.prod(self.periods)

    def __call__(self, latent: Float[Any, "count size"]) -> Float[Any, "count point"]:
        return self._convolve(latent, self.root)

    def between(self, first: Cells, second: Cells) -> Float[np.ndarray, "first second"]:
        pairs = zip(self._on_lattice(first), self._on_lattice(second), strict=True)
        return self._by_lag[tuple(np.subtract.outer(*pair) for pair in pairs)]

    def columns(self, cells: Cells) -> Callable[[Any], Any]:
        where = np.ravel_multi_index(self._on_lattice(cells), self.periods)
        return lambda weights: self._convolve(impulses(weights, where, self.size), self.root**2)

    @functools.cached_property
    def _by_lag(self) -> Float[np.ndarray, "*lag"]:
        return _inverse(self.root**2, self.periods)

    def _on_lattice(self, cells: Cells) -> tuple[Cells, ...]:
        indices = np.unravel_index(cells, [len(along) for along in self.places])
        return tuple(along[index] for along, index in zip(self.places, indices, strict=True))

    def _convolve(
        self, values: Float[Any, "count size"], spectrum: Float[np.ndarray, "*frequency"]
    ) -> Float[Any, "count point"]:
        fft, axes = values.__array_namespace__().fft, tuple(range(1, len(self.periods) + 1))
        waves = fft.rfftn(values.reshape(-1, *self.periods), axes=axes)
        fields = fft.irfftn(waves * spectrum.astype(values.dtype), self.periods, axes)
        for axis, along in zip(axes, self.places, strict=True):
            whole = np.array_equal(along, np.arange(len(along)))
            fields = fields[(slice(None),) * axis + (slice(len(along)) if whole else along,)]
        return fields.reshape(len(values), math.prod(map(len, self.places)))


def impulses(
    weights: Float[Any, "count cell"], where: Cells, size: int
) -> Float[Any, "count size"]:
    """Return rows of zeros, with the weights added at the indices `where`."""
    rows = weights.__array_namespace__().zeros((len(weights), size), weights.dtype)
    if not isinstance(rows, np.ndarray):
        return rows.at[:, where].add(weights)
    np.add.at(rows, (np.arange(len(weights))[:, None], where), weights)
    return rows


def is_even(grid: Grid, axes: Sequence[int] = ()) -> bool:
    """Return whether the grid's points are evenly spaced along these axes, or along all."""
    return all(_is_even(np.diff(grid.positions(axis))) for axis in axes or grid.axes)


def lattice_step(positions: Float[np.ndarray, " point"], finest: float) -> float:
    """Return the spacing of even positions, or a step that resolves uneven ones."""
    gaps = np.diff(positions)
    if not len(gaps):
        return math.inf  # a single layer needs no padding
    return float(gaps.mean() if _is_even(gaps) else max(gaps.min() / 2, finest))


def candidates(
    correlation: Correlation,
    steps: Float[np.ndarray, " axis"],
    spans: Int[np.ndarray, " axis"],
    limit: int,
) -> Iterator[Candidate]:
    """Yield the embeddings of at most `limit` points, smallest first."""
    from scipy.fft import next_fast_len  # slow to import

    corners = np.array(list(itertools.product(*([-span, span] for span in spans))))
    diameter = _distance(correlation, steps, list(corners.T)).max()
    cut_offs = [(diameter, factor * diameter) for factor in CUT_OFFS]
    cut_offs += [(start, 1.1 * start) for start in map(correlation.range, TAILS)]
    found = []
    for cut_off in (None, *cut_offs):
        radii = spans if cut_off is None else cut_off[1] * correlation.reach[::-1] / steps
        if np.prod(spans + radii + 1.0) > limit:
            continue
        radii = radii.astype(int)
        periods = tuple(next_fast_len(int(size), real=True) for size in spans + radii + 1)
        lags = [np.arange(-radius, radius + 1) for radius in radii]
        if cut_off is None:
            lags = [np.arange(period) - period // 2 for period in periods]
        found.append(Candidate(periods, lags, cut_off))
    yield from sorted(found, key=lambda candidate: math.prod(candidate.periods))


def periodised(
    correlation: Correlation, steps: Float[np.ndarray, " axis"], candidate: Candidate
) -> Float[np.ndarray, "*lag"]:
    """Return an embedding's covariance at each lag of its period."""
    periods, lags, cut_off = candidate
    start, end = cut_off or (0.0, 0.0)
    plateau = correlation.at(np.array((start + end) / 2)) if cut_off else 0.0
    periodic = np.full(periods, plateau)
    # The negative lags wrap round, and may overlap the others, so each orthant is added in turn.
    for orthant in itertools.product(*((along[along < 0], along[along >= 0]) for along in lags)):
        distance = _distance(correlation, steps, np.ix_(*orthant))
        if cut_off:  # the distance stops growing smoothly, so the covariance has no kink
            distance = np.minimum(distance, end)
            distance -= np.maximum(distance - start, 0) ** 2 / (2 * (end - start))
        periodic[np.ix_(*orthant)] += correlation.at(distance) - plateau
    return periodic


def is_accurate(
    correlation: Correlation,
    steps: Float[np.ndarray, " axis"],
    spans: Int[np.ndarray, " axis"],
    periodic: Float[np.ndarray, "*lag"],
    variance: float,
) -> bool:
    """Return whether a periodic covariance is the wanted one, at every lag of the grid."""
    lags = np.ix_(*(np.arange(-span, span + 1) for span in spans))
    wanted = correlation.at(_distance(correlation, steps, lags))
    error = periodic[lags] - wanted
    in_variogram = abs(error - (variance - 1)) - VARIOGRAM_TOLERANCE * (1 - wanted)
    return bool(abs(error).max() <= TOLERANCE and in_variogram.max() <= 1e-8)


def _distance(
    correlation: Correlation, steps: Float[np.ndarray, " axis"], lags: Sequence[np.ndarray]
) -> Float[np.ndarray, "*lag"]:
    lengths = [lag * step for lag, step in zip(lags, _finite(steps), strict=True)]
    return correlation.distance(lengths[::-1])


def _finite(steps: Float[np.ndarray, " axis"]) -> Float[np.ndarray, " axis"]:
    return np.where(np.isfinite(steps), steps, 0.0)


def _inverse(
    spectrum: Float[np.ndarray, "*frequency"], periods: tuple[int, ...]
) -> Float[np.ndarray, "*lag"]:
    return np.fft.irfftn(spectrum, periods, range(len(periods)))


def _is_even(gaps: Float[np.ndarray, " gap"]) -> bool:
    return np.allclose(gaps, gaps[:1], rtol=1e-6, atol=0)


def _error_of_moving(
    positions: Sequence[Float[np.ndarray, " _"]],
    places: Lags,
    steps: Float[np.ndarray, " axis"],
    correlation: Correlation,
) -> float:
    """Bound the error from reading uneven cells at their nearest lattice points."""
    moves = (x - i * h for x, i, h in zip(positions, places, _finite(steps), strict=True))
    corners = np.array(list(itertools.product(*([-np.ptp(x), np.ptp(x)] for x in moves))))
    shift, distances = correlation.distance(list(corners.T[::-1])).max(), np.linspace(0, 5, 501)
    return float((correlation.at(distances) - correlation.at(distances + shift)).max())


def _warn_if_moved(error: float) -> None:
    if error > TOLERANCE:
        warnings.warn(
            "these uneven cells are too many for a dense factor, so each takes its value from the "
            "nearest point of an even lattice: the covariance between two cells may be wrong by "
            f"up to {error:.1%} of the variance",
            PcdlWarning,
            stacklevel=5,
        )
