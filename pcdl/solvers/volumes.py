"""Finite volumes for Darcy flow, on nodes or on cells.

Each point owns a rectangle, halved where a node lies on the boundary. Fluxes live on the faces of
these volumes, the outer ones included, so an axis with n points has n + 1 faces. Between
neighbours the flux follows from their difference in pressure. On a side with a flux condition it
is given. On a Dirichlet side it comes from the half cell next to the side or, on nodes, from what
the fixed node needs to balance.

This shares no arithmetic with `pcdl.physics`, so that each can check the other.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from pcdl.physics.boundary import ENDS, Dirichlet, X, Y
from pcdl.physics.grid import Grid
from pcdl.solvers.five_point import Field, FivePoint

Faces: TypeAlias = dict[int, Float[np.ndarray, "face_row face_column"]]  # by the axis they cross

AXES = (X, Y)
SIDES = {side.name: side for axis in AXES for side in ENDS[axis]}
SIDE_INDEX = {name: side.index for name, side in SIDES.items()}
AXIS = {name: side.axis for name, side in SIDES.items()}
INWARD = {name: side.inward for name, side in SIDES.items()}
BEFORE = {X: np.s_[:, :-1], Y: np.s_[:-1, :]}
AFTER = {X: np.s_[:, 1:], Y: np.s_[1:, :]}


class Volumes:
    """The part of the discrete problem that does not depend on K."""

    def __init__(self, grid: Grid, source: Field) -> None:
        self.grid, (rows, columns) = grid, grid.shape
        self.conditions = grid.boundaries["pressure"]
        self.dirichlet = [side for side in SIDES if isinstance(self.conditions[side], Dirichlet)]
        self.fixed_sides = self.dirichlet if grid.on_nodes else []
        left, right, top, bottom = (int(side in self.fixed_sides) for side in SIDES)
        self.free = np.s_[top : rows - bottom, left : columns - right]
        self.injection = source * grid.volumes()
        self.face_length = {X: grid.lengths(Y)[:, None], Y: grid.lengths(X)[None, :]}

        shapes = {X: (rows, columns + 1), Y: (rows + 1, columns)}
        # One over the distance across each face; zero where pressure does not set the flux.
        self.reach = {axis: np.full(shapes[axis], 1 / grid.spacing(axis)) for axis in AXES}
        self.given_flux = {axis: np.zeros(shapes[axis]) for axis in AXES}
        self.given_drop = {axis: np.zeros(shapes[axis]) for axis in AXES}
        for side, condition in self.conditions.items():
            axis, outer = AXIS[side], SIDE_INDEX[side]
            is_dirichlet = side in self.dirichlet
            self.reach[axis][outer] *= 2 if is_dirichlet and not grid.on_nodes else 0
            given = self.given_drop if is_dirichlet else self.given_flux
            given[axis][outer] = INWARD[side] * np.asarray(condition.value)

    def lift(self) -> Field:
        """Pressure that has its values on the fixed nodes, and is zero elsewhere."""
        pressure = np.zeros(self.grid.shape)
        for side in self.fixed_sides:
            pressure[SIDE_INDEX[side]] = self.conditions[side].value
        return pressure

    def face_permeability(self, permeability: Field) -> Faces:
        """The arithmetic mean of two nodes, or the harmonic mean of two cells."""
        if self.grid.on_nodes:
            return {axis: face_mean(permeability, axis) for axis in AXES}
        return {axis: 1 / face_mean(1 / permeability, axis) for axis in AXES}

    def descent(self, pressure: Field, axis: int) -> Float[np.ndarray, "face_row face_column"]:
        """Minus the gradient of pressure across each face."""
        drop = self.given_drop[axis].copy()
        drop[AFTER[axis]] += pressure
        drop[BEFORE[axis]] -= pressure
        return drop * self.reach[axis]

    def surplus(self, flux: Faces) -> Field:
        """What enters each volume, sources included, less what leaves it."""
        outflow = (np.diff(flux[axis], axis=axis) * self.face_length[axis] for axis in AXES)
        return self.injection - sum(outflow)

    def matrix(self, mobility: Faces) -> FivePoint:
        """How the free points' outflow grows with pressure, if flux is mobility times descent."""
        x, y = (mobility[axis] * self.reach[axis] * self.face_length[axis] for axis in AXES)
        diagonal = x[BEFORE[X]] + x[AFTER[X]] + y[BEFORE[Y]] + y[AFTER[Y]]
        return FivePoint(
            diagonal[self.free],
            x[AFTER[X]][self.free][BEFORE[X]],
            y[AFTER[Y]][self.free][BEFORE[Y]],
        )

    def with_reactions(self, flux: Faces) -> Faces:
        """Fill in the outer faces of fixed nodes, so that their volumes balance too."""
        flux = {axis: flux[axis].copy() for axis in AXES}
        open_length = np.zeros(self.grid.shape)
        for side in self.fixed_sides:
            faces, outer = flux[AXIS[side]], SIDE_INDEX[side]
            # Balance cannot tell a corner's two sides apart, so each starts from its own edge.
            faces[outer] = faces.take(1 if INWARD[side] > 0 else -2, AXIS[side])
            open_length[outer] += self.grid.areas(AXIS[side])
        surplus = self.surplus(flux)
        for side in self.fixed_sides:
            outer = SIDE_INDEX[side]
            flux[AXIS[side]][outer] -= INWARD[side] * surplus[outer] / open_length[outer]
        return flux

    def at_points(self, flux: Faces, axis: int, *, kinked: bool) -> Field:
        """The mean of each point's two faces. A boundary node lies on its outer face.

        Flux has a kink wherever K has one, and a mean across it is only first-order accurate.
        With `kinked`, nodes extrapolate from the two faces on either side instead.
        """
        faces = np.moveaxis(flux[axis], axis, 0)
        points = (faces[:-1] + faces[1:]) / 2
        if self.grid.on_nodes:
            if kinked:
                points[1:-1] += (points[1:-1] - (faces[:-3] + faces[3:]) / 2) / 2
            points[[0, -1]] = faces[[0, -1]]
        return np.moveaxis(points, 0, axis)

    def inflow(self, flux: Faces, side: str) -> Float[np.ndarray, ""]:
        return INWARD[side] * flux[AXIS[side]][SIDE_INDEX[side]] @ self.grid.areas(AXIS[side])


def face_mean(values: Field, axis: int) -> Float[np.ndarray, "face_row face_column"]:
    """The mean of the points on both sides of each face; an outer face has only one."""
    points = values.shape[axis]
    padded = values.take(np.arange(-1, points + 1), axis, mode="clip")
    return (padded[BEFORE[axis]] + padded[AFTER[axis]]) / 2
