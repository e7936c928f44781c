"""The constant-coefficient Poisson problem, by fast diagonalisation.

L is the Hessian of (1/2) * integral |grad u|^2 over the points that no Dirichlet condition fixes.
It separates, L = Sy (x) Mx + My (x) Sx, with S the stiffness and M the lengths along one axis. In
the eigenvectors of the two 1-D problems it is diagonal, so any function of L costs four small
matrix products. The matrices have zero rows at fixed points, so all arrays keep the grid's shape.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.physics.boundary import ENDS, SIDE_INDEX, Dirichlet, X, Y
from pcdl.physics.grid import Grid

Field = Float[Array, "*batch row column"]
Basis = tuple[Float[np.ndarray, "row row_mode"], Float[np.ndarray, "column column_mode"]]


class Poisson:
    """Functions of L for the field `name` of `grid`."""

    def __init__(self, grid: Grid, name: str) -> None:
        self.grid, self.name = grid, name
        self.free = ~grid.fixed(name)
        (along_y, qy), (along_x, qx) = (self._eigenpairs(axis) for axis in (Y, X))
        self.eigenvalues = along_y[:, None] + along_x
        if not any(isinstance(side, Dirichlet) for side in grid.boundaries[name].values()):
            # L cannot see a constant; treat it as the smoothest mode that L can.
            self.eigenvalues[0, 0] = min(along_y[1], along_x[1])
        root_y, root_x = (np.sqrt(grid.lengths(axis))[:, None] for axis in (Y, X))
        self._orthogonal = qy, qx
        self._modes = qy / root_y, qx / root_x
        self._dual_modes = qy * root_y, qx * root_x

    def solve(self, load: Field) -> Field:
        """L^-1 load, for a load that is already integrated, as an energy's gradient is."""
        return _filter(load, self._modes, 1 / self.eigenvalues, self._modes)

    def colour(self, noise: Field) -> Field:
        """White noise to noise of covariance L^-1."""
        return _filter(noise, self._orthogonal, self.eigenvalues**-0.5, self._modes)

    def whiten(self, field: Field) -> Field:
        """The inverse of `colour`."""
        return _filter(field, self._dual_modes, self.eigenvalues**0.5, self._orthogonal)

    @property
    def colour_log_det(self) -> float:
        areas = self.grid.areas()[self.free]
        return -0.5 * float(np.log(self.eigenvalues).sum() + np.log(areas).sum())

    @property
    def variance(self) -> Float[np.ndarray, "row column"]:
        """The diagonal of L^-1."""
        vy, vx = self._modes
        return vy**2 @ (1 / self.eigenvalues) @ vx.T**2

    @property
    def lift(self) -> Float[np.ndarray, "row column"]:
        """The harmonic field that takes the Dirichlet values."""
        grid = self.grid
        values, load = np.zeros(grid.shape), np.zeros(grid.shape)
        for axis, sides in ENDS.items():
            for side, inward in zip(sides, (1, -1), strict=True):
                condition = grid.boundaries[self.name][side]
                if not isinstance(condition, Dirichlet):
                    continue
                values[SIDE_INDEX[side]] = condition.value
                distance = grid.spacing(axis) * (1 if grid.on_nodes else 0.5)
                pull = np.zeros(grid.shape)
                pull[SIDE_INDEX[side]] = condition.value * grid.side_lengths(side) / distance
                load += np.roll(pull, inward if grid.on_nodes else 0, axis)
        vy, vx = self._modes
        return np.where(self.free, vy @ (vy.T @ load @ vx / self.eigenvalues) @ vx.T, values)

    def _eigenpairs(
        self, axis: int
    ) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "point mode"]]:
        """Of M^-1/2 S M^-1/2 along one axis."""
        grid = self.grid
        size, h = grid.shape[axis], grid.spacing(axis)
        difference = np.diff(np.eye(size), axis=0)
        stiffness = difference.T @ difference / h
        free = np.ones(size, bool)
        for side, end in zip(ENDS[axis], (0, -1), strict=True):
            if isinstance(grid.boundaries[self.name][side], Dirichlet):
                stiffness[end, end] += 2 / h  # a cell's half edge; a node is dropped instead
                free[end] = not grid.on_nodes
        root = np.sqrt(grid.lengths(axis))
        values, vectors = np.linalg.eigh((stiffness / np.outer(root, root))[np.ix_(free, free)])
        return values, np.eye(size)[:, free] @ vectors


def _filter(field: Field, into: Basis, gain: np.ndarray, out_of: Basis) -> Field:
    into_y, into_x, out_y, out_x = (jnp.asarray(m, field.dtype) for m in (*into, *out_of))
    # GPUs default to a shorter mantissa, whose error a difference between neighbours magnifies.
    with jax.default_matmul_precision("highest"):
        spectrum = into_y.T @ field @ into_x
        return (
            out_y
            @ (spectrum * jnp.broadcast_to(gain, spectrum.shape).astype(field.dtype))
            @ out_x.T
        )
