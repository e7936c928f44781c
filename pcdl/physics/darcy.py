"""Darcy flow on the five-point stencil: -div(K grad u) = f, with flux -K grad u.

The nonlinear law holds for each component t of the flux,

    -K du = t + a1 sqrt(K) t^2 + a2 K t^3,

and the linear law is a1 = a2 = 0. It has one root, and the energy one minimum, if a1^2 < 3 a2.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from pcdl.arrays.stacks import Inputs
from pcdl.errors import PcdlError
from pcdl.physics.boundary import ENDS, LETTERS, Dirichlet, Flux, at_positions
from pcdl.physics.bounds import darcy_bounds
from pcdl.physics.grid import Edges, Field, Grid, lying, midpoints, repeat_ends
from pcdl.physics.law import Energy, Fields, Law
from pcdl.physics.units import Scales, Unit

Alphas = tuple[float, float]
LINEAR: Alphas = (0.0, 0.0)
FLUXES = {axis: f"flux_{letter}" for axis, letter in LETTERS.items()}


@dataclass(frozen=True, eq=False)
class Darcy(Law):
    """The variational energy of the field `pressure`: the integral of K |grad u|^2 / 2 - f u.

    It derives `flux_x`, `flux_y` and `flux_z`, and under the linear law it offers guaranteed
    bounds. Of several inputs, it reads `K` and, if there is one, `source`.

    Args:
        source: The f that is the same for all inputs: a number, or a field.
        alphas: a1 and a2 of the nonlinear law `-K du = t + a1 sqrt(K) t^2 + a2 K t^3`, which holds
            for each component t of the flux. They need a1^2 < 3 a2.
    """

    source: Float[ArrayLike, "..."] = 0.0
    alphas: Alphas = LINEAR

    def __post_init__(self) -> None:
        if np.shape(self.alphas) != (2,) or not np.isfinite(self.alphas).all():
            raise PcdlError(f"alphas must be two finite numbers, not {self.alphas}")
        a1, a2 = vars(self)["alphas"] = tuple(map(float, self.alphas))
        if (a1 or a2) and a1**2 >= 3 * a2:
            raise PcdlError("alphas (a1, a2) must have a1^2 < 3 a2, or the law has several roots")

    def __call__(self, fields: Fields, inputs: Inputs, grid: Grid) -> Float[Array, ""]:
        u, (k, source) = fields["pressure"], self.read(inputs)
        total = -grid.integrate(source * u)
        for axis in grid.axes:
            slope = grid.edge_gradient(u, axis, "pressure")
            density = _potential(slope, grid.edge_mean(k, axis), self.alphas)
            total += jnp.sum(grid.edge_volumes(axis) * density)
        return total

    def read(self, inputs: Inputs) -> tuple[Any, Any]:
        """K and the whole source."""
        if not isinstance(inputs, Mapping):
            return inputs, self.source
        return inputs[self.coefficient_name(inputs)], self.source + inputs.get("source", 0.0)

    def coefficient_name(self, inputs: Mapping[str, Any]) -> str:
        for name in ("K", "k"):
            if name in inputs:
                return name
        raise PcdlError(f"Darcy flow needs K among its inputs, but they are {', '.join(inputs)}")

    def unknowns(self, grid: Grid) -> Grid:
        if list(grid.boundaries) != ["pressure"]:
            raise PcdlError("boundaries must name the one field 'pressure' for Darcy flow")
        if not any(grid.conditions("pressure", Dirichlet)):
            raise PcdlError(
                "boundaries must fix the pressure on a side, or the solution is not unique"
            )
        at_positions("the source", self.source, [grid.x])
        return grid

    def derived(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Field]:
        """Flux at the grid's points: found on edges, where it is conservative, then averaged."""
        u, (k, source) = fields["pressure"], self.read(inputs)
        faces = {axis: _face_flux(u, k, grid, axis, self.alphas) for axis in grid.axes}
        return {FLUXES[axis]: _at_points(faces, source, grid, axis) for axis in grid.axes}

    def power(self, grid: Grid) -> int | None:
        """The linear law scales with K if it is driven by pressures alone, or by inflows alone."""
        if self.alphas != LINEAR or grid.input_names:
            return None
        pressures, inflows = (
            np.hstack([[], *(np.ravel(value) for _, value in grid.conditions("pressure", kind))])
            for kind in (Dirichlet, Flux)
        )
        if not np.ptp(pressures):
            return -1
        return None if inflows.any() or np.any(self.source) else 0

    def dimensionless(self, grid: Grid, scales: Scales) -> tuple[Energy, dict[str, Unit]]:
        k, power = scales.coefficient, self.power(grid) or 0
        flux = k * scales.amplitude / scales.length
        units = dict.fromkeys(FLUXES.values(), Unit(flux, power=power + 1)) | {
            "K": Unit(k),
            "k": Unit(k),
            "source": Unit(flux / scales.length),
            "error_bound": Unit(scales.energy(grid.ndim, k) ** 0.5, power=power + 0.5),
            "effective_permeability_lower": Unit(k, power=1),
            "effective_permeability_upper": Unit(k, power=1),
        }
        alphas = self.alphas[0] * k**0.5 * flux, self.alphas[1] * k * flux**2
        return replace(self, source=self.source / units["source"].size, alphas=alphas), units

    @property
    def bounded(self) -> bool:
        return self.alphas == LINEAR

    def bounds(self, problem: Any, values: Array, inputs: Inputs) -> dict[str, Float[Array, ""]]:
        bounds = darcy_bounds(problem, values, inputs)
        results = {
            "error_bound": bounds.error,
            "relative_error_bound": bounds.error / jnp.maximum(bounds.norm, np.finfo(float).tiny),
        }
        if self.power(problem.grid) == 0 and "source" not in problem.units.entries:
            results["effective_permeability_lower"] = bounds.permeability_lower
            results["effective_permeability_upper"] = bounds.permeability_upper
        return results


darcy_energy = Darcy()
"""Linear Darcy flow with no source: `Darcy()`."""


def _law(slope: Edges, k: Edges, alphas: Alphas) -> Edges:
    """The flux that a slope of pressure drives."""
    if alphas == LINEAR:
        return -k * slope
    a1, a2 = alphas
    drive = -k * jnp.sqrt(k) * slope  # s = sqrt(K) t solves s + a1 s^2 + a2 s^3 = drive
    root = a2**0.5  # root * s solves a cubic whose coefficients are near 1 in any units
    offset = a1 / (3 * root)
    p, q = 1 - 3 * offset**2, 2 * offset**3 - offset - root * drive
    radius = 2 * (p / 3) ** 0.5
    s = (-radius * _third_sinh(3 * q / (p * radius)) - offset) / root
    s = jax.lax.stop_gradient(jnp.where(abs(root * drive) < 1e-5, drive, s))
    # One Newton step mends the closed form's cancellation, and carries the root's derivative.
    s -= (s + a1 * s**2 + a2 * s**3 - drive) / (1 + 2 * a1 * s + 3 * a2 * s**2)
    return s / jnp.sqrt(k)


def _third_sinh(z: Edges) -> Edges:
    """sinh(arcsinh(z) / 3), from the few functions that XLA vectorises on a CPU."""
    w = jnp.exp(jnp.log(jnp.abs(z) + jnp.hypot(z, 1)) / 3)
    return jnp.sign(z) * (w - 1 / w) / 2


def _potential(slope: Edges, k: Edges, alphas: Alphas) -> Edges:
    """The energy density, whose derivative by the slope is minus the flux."""
    if alphas == LINEAR:
        return k * slope**2 / 2
    a1, a2 = alphas
    t = _law(slope, k, alphas)
    return -t * slope - (t**2 / 2 + a1 * jnp.sqrt(k) * t**3 / 3 + a2 * k * t**4 / 4) / k


def _face_flux(u: Field, k: Field, grid: Grid, axis: int, alphas: Alphas) -> Edges:
    """One value on either side of every point; those on a Dirichlet side of nodes are copies."""
    faces = _law(grid.edge_gradient(u, axis, "pressure"), grid.edge_mean(k, axis), alphas)
    if grid.on_nodes:
        # Without the barrier XLA evaluates the law inside the padding, one number at a time.
        faces = repeat_ends(jax.lax.optimization_barrier(faces), axis)
    for side, inflow in grid.conditions("pressure", Flux):
        if side.axis == axis:
            faces = faces.at[side.index].set(jnp.asarray(side.inward * inflow, faces.dtype))
    return faces


def _at_points(faces: Mapping[int, Edges], source: ArrayLike, grid: Grid, axis: int) -> Field:
    points = midpoints(faces[axis], axis)
    if not grid.on_nodes:
        return points
    # A boundary node lies half an edge beyond its neighbour's flux: continuity bridges the gap.
    others = (other for other in grid.axes if other != axis)
    sideways = sum(jnp.diff(faces[a], axis=a) / lying(grid.lengths(a), a) for a in others)
    gain = jnp.broadcast_to((source - sideways) * lying(grid.lengths(axis), axis), grid.shape)
    for side in ENDS[axis]:
        on_side = faces[axis][side.index]
        if isinstance(grid.boundaries["pressure"][side.name], Dirichlet):
            on_side -= side.inward * gain[side.index]
        points = points.at[side.index].set(on_side.astype(points.dtype))
    return points
