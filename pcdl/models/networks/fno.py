"""Define the Fourier neural operator of Li et al. (2021), whose weights suit any resolution."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex

from pcdl.arrays.patches import Features
from pcdl.grid.boundary import X, Y
from pcdl.grid.grid import Grid

PADDING = 1.25  # the period along an axis that has none, which keeps its two ends apart


class FNO(nn.Module):
    """Maps images through convolutions that are given by their lowest Fourier modes.

    The transforms are integrals over the domain, so they converge as the grid is refined. The
    output starts at zero.

    Attributes:
        outputs: The number of output channels.
        modes: The number of frequencies along each axis, from zero.
        width: The number of hidden channels.
        depth: The number of Fourier layers.
        grid: Where the pixels are. A model supplies it; by default they are even cells.
    """

    outputs: int
    modes: int = 8
    width: int = 24
    depth: int = 4
    grid: Grid | None = None

    transfers = True

    @nn.compact
    def __call__(self, x: Features, train: bool = False) -> Features:
        grid = self.grid or Grid(x.shape[1], x.shape[2], centring="cell")
        rows, row_weights = _waves(grid, Y, np.arange(1 - self.modes, self.modes))
        columns, column_weights = _waves(grid, X, np.arange(self.modes))
        shape = (2, rows.shape[1], columns.shape[1], self.width, self.width)
        x = nn.Dense(self.width)(x)
        for layer in range(self.depth):
            real, imaginary = self.param(
                f"modes_{layer}", nn.initializers.normal(0.5 / self.width**0.5), shape
            )
            # The largest products are taken in real numbers, which is several times faster.
            forward = columns.conj() * column_weights
            spectrum = lax.complex(
                *(jnp.einsum("brci,cl->brli", x, w) for w in (forward.real, forward.imag))
            )
            spectrum = jnp.einsum("brli,rk->bkli", spectrum, rows.conj() * row_weights)
            spectrum = jnp.einsum("bkli,klio->bklo", spectrum, real + 1j * imaginary)
            spectrum = jnp.einsum("bklo,rk->brlo", spectrum, rows)
            parts = jnp.concatenate([spectrum.real, spectrum.imag], 2)
            mixed = jnp.einsum("brlo,cl->brco", parts, np.hstack([columns.real, -columns.imag]))
            x += nn.Dense(self.width)(nn.silu(mixed + nn.Dense(self.width)(x)))
        hidden = nn.silu(nn.Dense(2 * self.width)(x))
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(hidden)


def _waves(
    grid: Grid, axis: int, frequencies: np.ndarray
) -> tuple[Complex[np.ndarray, "point mode"], np.ndarray]:
    """Return the Fourier modes at an axis's points, and the weights that integrate along it."""
    if axis not in grid.axes:
        return np.ones((1, 1), np.complex64), np.ones((1, 1), np.float32)
    period = grid.extent(axis) * (1 if axis in grid.wrapped else PADDING)
    waves = np.exp(2j * np.pi * np.outer(grid.positions(axis) / period, frequencies))
    return waves.astype(np.complex64), (grid.lengths(axis)[:, None] / period).astype(np.float32)
