"""Factor the covariance of a thin volume, by embedding x and y alone.

An aquifer is often thinner than its length scale, so a periodic z would need many times its layers.
Here each horizontal wavenumber has a small covariance matrix between the layers, whose square root
is taken directly. The layers may be uneven.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from pcdl.grid.boundary import X, Y, Z
from pcdl.grid.grid import Grid
from pcdl.priors.circulant import (
    Cells,
    candidates,
    impulses,
    is_accurate,
    is_even,
    lattice_step,
    periodised,
)
from pcdl.priors.covariance import Correlation

MAX_LAYERS = 32
MAX_ENTRIES = 2**25  # the layers squared, times the points of a layer's embedding

Spectrum = Complex[np.ndarray, "frequency_y frequency_x layer layer"]


@dataclass(frozen=True, eq=False)
class Layered:
    """Represents the symmetric square root of a covariance that is periodic in x and y."""

    shape: tuple[int, ...]
    root: Spectrum
    periods: tuple[int, ...]  # in y and x

    @classmethod
    def of(
        cls, grid: Grid, correlation: Correlation, nugget: float, limit: int
    ) -> "Layered | None":
        """Return the first accurate embedding of at most `limit` points, if the grid suits one."""
        if grid.ndim < 3 or grid.shape[Z] > MAX_LAYERS or not is_even(grid, (X, Y)):
            return None
        z, spans = grid.positions(Z), np.array(grid.shape[1:]) - 1
        steps = np.array([lattice_step(grid.positions(axis), 0.0) for axis in (Y, X)])
        first, second = np.tril_indices(len(z))
        # Pairs of layers that are equally far apart share a covariance.
        gaps = z[first] - z[second]
        _, chosen, group = np.unique((gaps / z[-1]).round(12), True, True)
        sections = [replace(correlation, dz=gap) for gap in gaps[chosen]]
        limit = min(limit // len(z), MAX_ENTRIES // len(z) ** 2)
        for candidate in candidates(sections[-1], steps, spans, limit):
            waves = [np.fft.rfft2(periodised(x, steps, candidate)) for x in sections]
            spectrum = np.zeros((*waves[0].shape, len(z), len(z)), complex)
            spectrum[..., first, second] = np.stack(waves, -1)[..., group]
            values, vectors = np.linalg.eigh(spectrum)
            values = values.clip(min=0)[..., None, :]
            found = _by_lag((vectors * values) @ vectors.conj().mT, candidate.periods)
            variances = np.diag(found[0, 0])
            if all(
                is_accurate(sections[g], steps, spans, found[..., i, j], variances[[i, j]].mean())
                for i, j, g in zip(first, second, group, strict=True)
            ):
                root = (vectors * np.sqrt(values + nugget)) @ vectors.conj().mT
                return cls(grid.shape, root, candidate.periods)
        return None

    @property
    def size(self) -> int:
        return self.shape[Z] * math.prod(self.periods)

    def __call__(self, latent: Float[Any, "count size"]) -> Float[Any, "count point"]:
        return self._convolve(latent, 1)

    def between(self, first: Cells, second: Cells) -> Float[np.ndarray, "first second"]:
        (k, j, i), (z, y, x) = (np.unravel_index(c, self.shape) for c in (first[:, None], second))
        return self._covariance[j - y, i - x, k, z]

    def columns(self, cells: Cells) -> Callable[[Any], Any]:
        lattice = (self.shape[Z], *self.periods)
        where = np.ravel_multi_index(np.unravel_index(cells, self.shape), lattice)
        return lambda weights: self._convolve(impulses(weights, where, self.size), 2)

    @functools.cached_property
    def _covariance(self) -> Float[np.ndarray, "lag_y lag_x layer layer"]:
        return _by_lag(self.root @ self.root, self.periods)

    def _convolve(self, values: Float[Any, "count size"], power: int) -> Float[Any, "count point"]:
        xp, (layers, rows, columns) = values.__array_namespace__(), self.shape
        waves = xp.fft.rfft2(values.reshape(-1, layers, *self.periods)).transpose(2, 3, 1, 0)
        root = self.root.astype(waves.dtype)
        for _ in range(power):
            waves = root @ waves
        fields = xp.fft.irfft2(waves.transpose(3, 2, 0, 1), self.periods)
        return fields[..., :rows, :columns].reshape(len(values), layers * rows * columns)


def _by_lag(
    spectrum: Spectrum, periods: tuple[int, ...]
) -> Float[np.ndarray, "lag_y lag_x layer layer"]:
    return np.fft.irfft2(spectrum, periods, (0, 1))
