"""A solver written for the config `composite` alone, as the strongest rival to its surrogate.

Between rollers, sines and cosines diagonalise the stiffness of a uniform material. Its inverse
preconditions Chebyshev's iteration on the nonlinear equations, as in homogenisation by FFT. A step
costs one evaluation of the forces and eight small matrix products, whatever the contrast.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

import pcdl
from pcdl.backend.fusion import materialise

STRETCH = 0.2
LAMBDA, MU = pcdl.physics.NeoHookean().lame
MAX_STEPS, ATTEMPTS = 150, 3
FLOOR = 1e-3  # on the fluctuation's size, since a uniform material has none

Field = Float[Array, "row column"]
Fluctuation = Float[Array, "2 row column"]  # the displacement, less that of a uniform material


class Spectrum(NamedTuple):
    """Bounds on the eigenvalues of the preconditioned stiffness."""

    low: Any
    high: Any


class Spectral:
    """Solves on `size` x `size` nodes. `smooth` scales the preconditioner by the local modulus."""

    def __init__(self, size: int, smooth: bool = False) -> None:
        self.size, self.smooth = size, smooth
        angles, spacing = np.linspace(0, np.pi, size), 1 / (size - 1)
        phases = np.outer(np.arange(size), angles)
        self.sines, self.cosines = 2**0.5 * np.sin(phases), 2**0.5 * np.cos(phases)
        self.cosines[:, [0, -1]] /= 2**0.5
        second, first = (2 * np.sin(angles / 2) / spacing) ** 2, np.sin(angles) / spacing
        volume = 1 + STRETCH
        bulk = (LAMBDA + MU - LAMBDA * np.log(volume)) / volume**2
        xx = (MU + bulk) * second + MU * second[:, None]
        yy = MU * second + (MU + bulk * volume**2) * second[:, None]
        xy = bulk * volume * np.outer(first, first)
        determinant = xx * yy - xy**2
        determinant[0, 0] = np.inf
        self.inverse = np.stack([yy, -xy, xx]) / determinant

    def iterate(
        self, modulus: Field, spectrum: Spectrum, steps: Any, start: Fluctuation | None = None
    ) -> Fluctuation:
        """Take a fixed number of steps."""
        first = self._first(modulus, spectrum, start)
        return lax.fori_loop(1, steps, lambda _, s: self._step(modulus, spectrum, s), first)[0]

    def solve(self, modulus: Field, spectrum: Spectrum, tolerance: float) -> Fluctuation:
        """Go on until a step is within `tolerance` of the fluctuation, or else return NaN.

        The iteration diverges if the upper bound is too low, and then starts again with a higher.
        """

        def going(state: tuple) -> Array:
            u, step, _ = state
            return jnp.mean(step**2) > tolerance**2 * jnp.maximum(jnp.mean(u**2), FLOOR**2)

        def attempt(tried: tuple) -> tuple:
            bounds = spectrum._replace(high=spectrum.high * 2.0 ** tried[1])
            state, _ = lax.while_loop(
                lambda pair: going(pair[0]) & (pair[1] < MAX_STEPS),
                lambda pair: (self._step(modulus, bounds, pair[0]), pair[1] + 1),
                (self._first(modulus, bounds, None), 1),
            )
            return jnp.where(going(state), jnp.nan, state[0]), tried[1] + 1

        def failed(tried: tuple) -> Array:
            return ~jnp.isfinite(tried[0]).all() & (tried[1] < ATTEMPTS)

        return lax.while_loop(failed, attempt, (jnp.full((2, *modulus.shape), jnp.nan), 0))[0]

    def _first(self, modulus: Field, spectrum: Spectrum, start: Fluctuation | None) -> tuple:
        u = jnp.zeros((2, *modulus.shape)) if start is None else start
        centre, radius = (spectrum.high + spectrum.low) / 2, (spectrum.high - spectrum.low) / 2
        step = -self._correction(u, modulus) / centre
        return u + step, step, jnp.asarray(radius / centre, u.dtype)

    def _step(self, modulus: Field, spectrum: Spectrum, state: tuple) -> tuple:
        u, step, ratio = state
        centre, radius = (spectrum.high + spectrum.low) / 2, (spectrum.high - spectrum.low) / 2
        new = 1 / (2 * centre / radius - ratio)
        step = new * ratio * step - 2 * new / radius * self._correction(u, modulus)
        return u + step, step, new

    def _correction(self, u: Fluctuation, modulus: Field) -> Fluctuation:
        scale = lax.rsqrt(modulus) if self.smooth else 1.0
        sines, cosines, (xx, xy, yy) = self.sines, self.cosines, self.inverse
        along_x, along_y = (scale * force for force in forces(u, modulus))
        a, b = cosines.T @ along_x @ sines, sines.T @ along_y @ cosines
        a, b = xx * a + xy * b, xy * a + yy * b
        return scale * jnp.stack([cosines @ a @ sines.T, sines @ b @ cosines.T])


def forces(u: Fluctuation, modulus: Field) -> tuple[Field, Field]:
    """Return the gradient of pcdl's neo-Hookean energy, written out by hand."""
    cells = len(modulus) - 1
    # Deformation gradients on the edges. A copy at each end gives every node four corners.
    along_x = jnp.pad(cells * jnp.diff(u, axis=2), [(0, 0), (0, 0), (1, 1)], "edge")
    along_y = jnp.pad(cells * jnp.diff(u, axis=1), [(0, 0), (1, 1), (0, 0)], "edge")
    xx, yx, xy, yy = materialise((along_x[0] + 1 + STRETCH, along_x[1], along_y[0], along_y[1] + 1))
    before, after = slice(None, -1), slice(1, None)
    ends = (before, after)

    def pressure(i: slice, j: slice) -> Field:
        volume = xx[:, j] * yy[i] - xy[i] * yx[:, j]
        return modulus * (LAMBDA * jnp.log(volume) - MU) / volume

    corner = materialise([[pressure(i, j) for j in ends] for i in ends])
    shear, weights = 2 * MU * modulus, np.r_[0.5, np.ones(cells - 1), 0.5] / (4 * cells)

    def net_force(own_x: Array, own_y: Array, other_x: Array, other_y: Array) -> Field:
        on_x = [
            shear * own_x[:, j] + corner[0][n] * other_y[before] + corner[1][n] * other_y[after]
            for n, j in enumerate(ends)
        ]
        on_y = [
            shear * own_y[i] - corner[n][0] * other_x[:, before] - corner[n][1] * other_x[:, after]
            for n, i in enumerate(ends)
        ]
        across = jnp.pad(on_x[1][:, before] + on_x[0][:, after], [(0, 0), (1, 1)])
        down = jnp.pad(on_y[1][before] + on_y[0][after], [(1, 1), (0, 0)])
        across, down = materialise((across, down))
        return -jnp.diff(across, axis=1) * weights[:, None] - jnp.diff(down, axis=0) * weights

    return net_force(xx, xy, yx, yy), net_force(yx, yy, -xx, -xy)


def hats(coarse: int, fine: int) -> Float[np.ndarray, "fine coarse"]:
    """Return the matrix of linear interpolation between two lines of nodes."""
    return np.maximum(0, 1 - abs(np.linspace(0, coarse - 1, fine)[:, None] - np.arange(coarse)))


def coarsened(modulus: Field, size: int, power: Any) -> Field:
    """Return local power means: 1 is arithmetic, -1 harmonic, and near 0 geometric."""
    if size == len(modulus):
        return modulus
    weights = hats(size, len(modulus))
    weights /= weights.sum(0)
    return jnp.exp(jnp.log(weights.T @ jnp.exp(power * jnp.log(modulus)) @ weights) / power)


def refined(u: Fluctuation, size: int) -> Fluctuation:
    if size == u.shape[-1]:
        return u
    weights = hats(u.shape[-1], size)
    return jax.vmap(lambda field: weights @ field @ weights.T)(u)
