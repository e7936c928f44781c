"""The constant-coefficient Poisson problem, by fast diagonalisation.

L is the Hessian of (1/2) * integral |grad u|^2 over the points that no Dirichlet condition fixes.
It is a sum over the axes of the stiffness S along one times the lengths M along the others. In the
eigenvectors of those 1-D problems it is diagonal, so any function of L costs two small matrix
products for each axis. The matrices have zero rows at fixed points, so arrays keep their shape.

With inactive cells, `solve` is that of the whole box, read at the active ones, and noise is
coloured cell by cell.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pcdl.grid.boundary import Dirichlet
from pcdl.grid.geometry import oriented
from pcdl.grid.grid import Field, Grid

Basis = dict[int, Float[np.ndarray, "point mode"]]  # by axis


class Poisson:
    """Functions of the Laplacian L of one field, on NumPy or JAX arrays with any batch axes."""

    def __init__(self, grid: Grid, name: str) -> None:
        self.grid, self.name = grid, name
        self.free = ~grid.fixed(name)
        pairs = {axis: self._eigenpairs(axis) for axis in grid.axes}
        self.eigenvalues = np.array(sum(oriented(x, axis) for axis, (x, _) in pairs.items()))
        if not any(grid.conditions(name, Dirichlet)):
            # L cannot see a constant; treat it as the smoothest mode that L can.
            self.eigenvalues.flat[0] = self.eigenvalues.flat[1:].min(initial=1e30)
        roots = {axis: np.sqrt(grid.lengths(axis))[:, None] for axis in grid.axes}
        self._orthogonal = {axis: vectors for axis, (_, vectors) in pairs.items()}
        self._modes = {axis: q / roots[axis] for axis, q in self._orthogonal.items()}
        self._dual_modes = {axis: q * roots[axis] for axis, q in self._orthogonal.items()}

    def solve(self, load: Field) -> Field:
        """Return L^-1 load, for a load that is already integrated, as an energy's gradient is."""
        active = self.grid.active
        if active is None:
            return _filter(load, self._modes, 1 / self.eigenvalues, self._modes)
        return _filter(load * active, self._modes, 1 / self.eigenvalues, self._modes) * active

    def solve_shifted(self, load: Field, stiffness: Any, shift: Any) -> Field:
        """Return (stiffness L + shift M)^-1 load, with M the volumes."""
        gain = 1 / (stiffness * self._eigenvalues_beside(shift) + shift)
        return _filter(load, self._modes, gain, self._modes) * self.free

    def smooth(self, load: Field, spacings: float) -> Field:
        """Apply a symmetric low-pass filter, which halves a wave of 2 pi `spacings` points."""
        volume = float(self.grid.volumes().max())
        return volume * self.solve_shifted(load, spacings**2 * volume ** (2 / self.grid.ndim), 1.0)

    def diffuse(self, loads: Any, stiffness: Any, speed: Any, bands: Float[Any, "level 3"]) -> Any:
        """Solve M bands[n] . x[n - 2 : n + 1] + stiffness L x[n] = loads[n], starting from zero.

        Each mode also decays at the rate at which a flow of this `speed` would carry it off.
        """
        decay = (
            stiffness * self._eigenvalues_beside(bands[:, -1].min()) + speed * self.eigenvalues**0.5
        )

        def advance(earlier: tuple, level: tuple) -> tuple[tuple, Field]:
            load, (oldest, older, newest) = level
            x = load - oldest * earlier[0] - older * earlier[1]
            x /= newest + decay
            return (earlier[1], x), x

        with jax.default_matmul_precision("highest"):
            spectra = transform(loads, self._modes)
            spectra = jax.lax.scan(advance, (0 * spectra[0],) * 2, (spectra, bands))[1]
            return transform(spectra, {a: m.T for a, m in self._modes.items()}) * self.free

    def colour(self, noise: Field) -> Field:
        """Map white noise to noise of covariance L^-1."""
        if self.grid.active is not None:
            return noise * self._stiffness**-0.5
        return _filter(noise, self._orthogonal, self.eigenvalues**-0.5, self._modes)

    def whiten(self, field: Field) -> Field:
        """Invert `colour`."""
        if self.grid.active is not None:
            return field * self._stiffness**0.5
        return _filter(field, self._dual_modes, self.eigenvalues**0.5, self._orthogonal)

    @property
    def colour_log_det(self) -> float:
        if self.grid.active is not None:
            return -0.5 * float(np.log(self._stiffness) * self.free.sum())
        volumes = self.grid.volumes()[self.free]
        return -0.5 * float(np.log(self.eigenvalues).sum() + np.log(volumes).sum())

    @property
    def variance(self) -> Float[np.ndarray, "*point"]:
        """The diagonal of L^-1."""
        return transform(1 / self.eigenvalues, {a: m.T**2 for a, m in self._modes.items()})

    def lift(self, grid: Grid, xp: Any = np) -> Any:
        """Return the harmonic field that takes the Dirichlet values of `grid`."""
        values = load = xp.zeros(grid.shape)
        for side, value in grid.conditions(self.name, Dirichlet):
            areas = grid.areas(side.axis)
            value = xp.expand_dims(xp.broadcast_to(value, areas.shape), side.axis)
            on_side = grid.on_side(side)
            values = xp.where(on_side, value, values)
            pulled = np.roll(on_side, side.inward if grid.on_nodes else 0, 0)
            conductance = np.expand_dims(areas, side.axis) / grid.gaps(side.axis)[side.end]
            load = load + pulled * conductance * value
        harmonic = _filter(load, self._modes, 1 / self.eigenvalues, self._modes)
        return xp.where(self.free, harmonic, values) * grid.active_mask

    def _eigenvalues_beside(self, shift: Any) -> Any:
        """Return the true eigenvalues if a positive `shift` makes up for a zero among them."""
        eigenvalues = self.eigenvalues.copy()
        eigenvalues.flat[0] *= any(self.grid.conditions(self.name, Dirichlet))
        return jnp.where(shift > 0, eigenvalues, self.eigenvalues.copy())

    @property
    def _stiffness(self) -> float:
        """A typical entry of L's diagonal."""
        return float(self.eigenvalues.mean() * self.grid.volumes()[self.free].mean())

    def _eigenpairs(
        self, axis: int
    ) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "point mode"]]:
        """Diagonalise M^-1/2 S M^-1/2 along one axis."""
        grid = self.grid
        size, gaps = grid.shape[axis], grid.gaps(axis)
        # Each row is the difference along one edge between two points, the last wrapping around.
        count, ends = size - (axis not in grid.wrapped), int(not grid.ends_on_nodes(axis))
        difference = (np.roll(np.eye(size), 1, 1) - np.eye(size))[:count]
        stiffness = difference.T / grid.distances(axis)[ends : ends + count] @ difference
        free = np.ones(size, bool)
        for side, _ in grid.conditions(self.name, Dirichlet):
            if side.axis == axis:  # a cell gains its half edge; a node is dropped instead
                stiffness[side.end, side.end] += 1 / gaps[side.end]
                free[side.end] = not grid.on_nodes
        root = np.sqrt(grid.lengths(axis))
        values, vectors = np.linalg.eigh((stiffness / np.outer(root, root))[np.ix_(free, free)])
        return values, np.eye(size)[:, free] @ vectors


def transform(field: Any, matrices: dict[int, Any]) -> Any:
    """Multiply along each axis by its (old, new) matrix."""
    xp = field.__array_namespace__()
    for axis, matrix in sorted(matrices.items()):
        field = xp.moveaxis(xp.moveaxis(field, axis, -1) @ matrix.astype(field.dtype), -1, axis)
    return field


def _filter(field: Field, into: Basis, gain: np.ndarray, out_of: Basis) -> Field:
    # GPUs default to a shorter mantissa, whose error a difference between neighbours magnifies.
    with jax.default_matmul_precision("highest"):
        spectrum = transform(field, into)
        spectrum *= gain.astype(field.dtype)
        return transform(spectrum, {axis: matrix.T for axis, matrix in out_of.items()})
