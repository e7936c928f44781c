"""The four Darcy losses of Zhu et al. (2019), on Sobel derivatives with a boundary penalty.

All four describe `flux = -k grad(pressure)` and `div(flux) = source` on a node grid, with the
conditions in `grid.boundaries["pressure"]`. The primal losses read the field "pressure"; the mixed
ones also read "flux_x" and "flux_y".

Residuals are averaged over pixels, as published. Functionals are integrated by the trapezoidal
rule, because their volume and boundary terms must balance. The penalty is a sum of mean squares:
one for each Dirichlet side, and one for all flux sides together.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from pcdl.errors import PcdlError
from pcdl.physics.boundary import ENDS, SIDE_INDEX, Dirichlet, Flux, X, Y
from pcdl.physics.grid import Grid
from pcdl.physics.sobel import quadrature, sobel

Field = Float[Array, "row column"]
Fields = Mapping[str, Field]
Source = Float[ArrayLike, "*#point"]  # one number, or one per point
BySide = dict[str, Float[Array, " along"]]

INWARD = {
    "left": ("flux_x", 1),
    "right": ("flux_x", -1),
    "top": ("flux_y", 1),
    "bottom": ("flux_y", -1),
}


def primal_residual(
    fields: Fields, k: Field, grid: Grid, *, source: Source = 0.0, penalty: float = 10.0
) -> Float[Array, ""]:
    """The mean of `(div(k grad(pressure)) + source)^2`, with a penalty on every side."""
    flux = sobel_flux(fields, k, grid)
    imbalance = _divergence(flux, grid) - source
    sides = _pressure_penalty(fields, grid) + _flux_penalty(flux, grid)
    return jnp.mean(imbalance**2) + penalty * sides


def primal_variational(
    fields: Fields, k: Field, grid: Grid, *, source: Source = 0.0, penalty: float = 10.0
) -> Float[Array, ""]:
    """The integral of `k |grad(pressure)|^2 / 2 - source pressure`, less the work of the inflow."""
    pressure = fields["pressure"]
    slope_x, slope_y = (derivative(fields, "pressure", grid, axis) for axis in (X, Y))
    energy = _integral(grid, k * (slope_x**2 + slope_y**2) / 2 - source * pressure)
    work = sum(
        _side_integral(pressure[SIDE_INDEX[side]] * inflow, grid, side)
        for side, inflow in _prescribed(grid, Flux).items()
    )
    return energy - work + penalty * _pressure_penalty(fields, grid)


def mixed_residual(
    fields: Fields,
    k: Field,
    grid: Grid,
    *,
    source: Source = 0.0,
    penalty: float = 10.0,
    alphas: tuple[float, float] = (0.0, 0.0),
) -> Float[Array, ""]:
    """The mean squared residual of Darcy's law and of conservation, with a penalty on every side.

    With `alphas`, each component `t` of the flux obeys the nonlinear law
    `-k grad(pressure) = t + alphas[0] sqrt(k) t^2 + alphas[1] k t^3`.
    """
    squares = (_divergence(fields, grid) - source) ** 2
    for name, darcy in sobel_flux(fields, k, grid).items():
        t = fields[name]
        squares += (t + alphas[0] * jnp.sqrt(k) * t**2 + alphas[1] * k * t**3 - darcy) ** 2
    sides = _pressure_penalty(fields, grid) + _flux_penalty(fields, grid)
    return jnp.mean(squares) + penalty * sides


def mixed_variational(
    fields: Fields,
    k: Field,
    grid: Grid,
    *,
    source: Source = 0.0,
    penalty: float = 10.0,
    stabilisation: float = 0.5,
    aug: float = 0.0,
) -> Float[Array, ""]:
    """The Hellinger-Reissner functional: a minimum in flux and a maximum in pressure."""
    pressure = fields["pressure"]
    darcy = sobel_flux(fields, k, grid)
    energy = sum(fields[name] ** 2 for name in darcy) / (2 * k)
    misfit = sum((fields[name] - darcy[name]) ** 2 for name in darcy) / (2 * k)
    imbalance = _divergence(fields, grid) - source
    volume = _integral(grid, energy - pressure * imbalance - stabilisation * misfit + aug * imbalance**2/2)
    inflow = _inflow(fields)
    driven = sum(
        _side_integral(value * inflow[side], grid, side)
        for side, value in _prescribed(grid, Dirichlet).items()
    )
    leaked = sum(
        _side_integral(pressure[SIDE_INDEX[side]] * (inflow[side] - value), grid, side)
        for side, value in _prescribed(grid, Flux).items()
    )
    sides = _flux_penalty(fields, grid) - _pressure_penalty(fields, grid)
    return volume - driven - leaked + penalty * sides


def derivative(fields: Fields, name: str, grid: Grid, axis: int) -> Field:
    """The field `<name>_dx` or `<name>_dy` where a model supplies it by autodiff, else Sobel's."""
    supplied = f"{name}_dx" if axis == X else f"{name}_dy"
    return fields[supplied] if supplied in fields else sobel(fields[name], grid, axis)


def sobel_flux(fields: Fields, k: Field, grid: Grid) -> dict[str, Field]:
    """The flux that Darcy's law gives for the pressure."""
    return {
        "flux_x": -k * derivative(fields, "pressure", grid, X),
        "flux_y": -k * derivative(fields, "pressure", grid, Y),
    }


def _divergence(flux: Fields, grid: Grid) -> Field:
    return derivative(flux, "flux_x", grid, X) + derivative(flux, "flux_y", grid, Y)


def _inflow(flux: Fields) -> BySide:
    return {side: sign * flux[name][SIDE_INDEX[side]] for side, (name, sign) in INWARD.items()}


def _prescribed(grid: Grid, kind: type[Dirichlet | Flux]) -> BySide:
    """The values on the sides whose condition is of this kind."""
    if not grid.on_nodes:
        raise PcdlError(
            "the Sobel losses need points on the boundary, and a cell grid has none: "
            'use centring="node", or the five-point energy'
        )
    return {
        side: jnp.asarray(condition.value)
        for side, condition in grid.boundaries["pressure"].items()
        if isinstance(condition, kind)
    }


def _integral(grid: Grid, density: Field) -> Float[Array, ""]:
    return quadrature(grid, Y) @ density @ quadrature(grid, X)


def _side_integral(values: Float[Array, " along"], grid: Grid, side: str) -> Float[Array, ""]:
    return jnp.sum(values * quadrature(grid, Y if side in ENDS[X] else X))


def _pressure_penalty(fields: Fields, grid: Grid) -> Float[Array, ""] | float:
    return sum(
        jnp.mean((fields["pressure"][SIDE_INDEX[side]] - value) ** 2)
        for side, value in _prescribed(grid, Dirichlet).items()
    )


def _flux_penalty(flux: Fields, grid: Grid) -> Float[Array, ""] | float:
    inflow = _inflow(flux)
    gaps = [inflow[side] - value for side, value in _prescribed(grid, Flux).items()]
    return jnp.mean(jnp.concatenate(gaps) ** 2) if gaps else 0.0
