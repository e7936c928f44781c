"""The four Darcy losses of Zhu et al. (2019), on Sobel derivatives with a boundary penalty.

All four describe `flux = -k grad(pressure)` and `div(flux) = source` on a node grid, with the
conditions in `grid.boundaries["pressure"]`. The primal losses read the field "pressure"; the mixed
ones also read "flux_x" and "flux_y".

Residuals are averaged over pixels, as published. The penalty is a sum of mean squares: one for each
Dirichlet side, and one for all flux sides together. The paper leaves open how to integrate the two
functionals. Sobel derivatives barely see alternating patterns, so any mismatch between the terms
grows into one. Hence the weights are those of `sobel.quadrature`, and sources and boundary terms
act on the pressure as the kernel smooths it.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from pcdl.errors import PcdlError
from pcdl.physics.boundary import ENDS, SIDE_INDEX, Dirichlet, Flux, X, Y
from pcdl.physics.grid import Grid
from pcdl.physics.sobel import quadrature, smooth, sobel

Field = Float[Array, "row column"]
Fields = Mapping[str, Field]
Source = Float[ArrayLike, "*#point"]  # one number, or one per point
BySide = dict[str, Float[Array, "*#along"]]

INWARD = {
    "left": ("flux_x", 1),
    "right": ("flux_x", -1),
    "top": ("flux_y", 1),
    "bottom": ("flux_y", -1),
}


def primal_residual(
    fields: Fields, k: Field, grid: Grid, *, source: Source = 0.0, penalty: float = 10.0
) -> Float[Array, ""]:
    """The mean of `(div(k grad(pressure)) + source)^2`, with a penalty on every side.

    Two Sobel derivatives in a row span five points and resolve a rough `k` poorly: on one KLE100
    field at 32 x 32 the exact minimiser is 2.6% off in pressure, and `mixed_residual`'s 0.6%.
    """
    flux = sobel_flux(fields, k, grid)
    imbalance = _divergence(flux, grid) - source
    sides = _pressure_penalty(fields, grid) + _flux_penalty(flux, grid)
    return jnp.mean(imbalance**2) + penalty * sides


def primal_variational(
    fields: Fields, k: Field, grid: Grid, *, source: Source = 0.0, penalty: float = 10.0
) -> Float[Array, ""]:
    """The integral of `k |grad(pressure)|^2 / 2`, less the work of the source and the inflow.

    Flux sides are natural to it, so only Dirichlet sides are penalised. The penalty is biased:
    it misses their value by `flux / (2 penalty)`. For `k` near 1 that costs 10% in pressure at
    the paper's 10, so use 1000, or build the values into the model's output.
    """
    slope_x, slope_y = (derivative(fields, "pressure", grid, axis) for axis in (X, Y))
    energy = _integral(k * (slope_x**2 + slope_y**2) / 2, grid)
    work = _work(fields["pressure"], source, grid)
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
    augmentation: float = 0.1,
) -> Float[Array, ""]:
    """The Hellinger-Reissner functional: a minimum in flux and a maximum in pressure.

    It has no lower bound, so descend in flux and ascend in pressure. It is the paper's functional
    with flux of the equations' sign, integrated by parts:
    `|flux|^2 / 2k + flux . grad(pressure) + source pressure`, plus boundary terms. As printed, with
    `pressure div(flux)`, its saddle on Sobel derivatives is lost in alternating patterns.

    Inside the domain it is linear in pressure, which makes descent-ascent circle. Two squared
    residuals that vanish at the solution damp that. `stabilisation`, between 0 and 1, weighs
    Darcy's law and makes it concave in pressure; `augmentation` weighs conservation. The penalty
    vanishes there too, so it has no bias.
    """
    pressure = fields["pressure"]
    density = augmentation * (_divergence(fields, grid) - source) ** 2 / 2
    for name, darcy in sobel_flux(fields, k, grid).items():
        flux = fields[name]
        density += (flux**2 / 2 - flux * darcy - stabilisation * (flux - darcy) ** 2 / 2) / k
    inflow = _inflow(fields)
    reaction = sum(
        _side_work(pressure[SIDE_INDEX[side]] - value, inflow[side], grid, side)
        for side, value in _prescribed(grid, Dirichlet).items()
    )
    sides = _flux_penalty(fields, grid) - _pressure_penalty(fields, grid)
    return _integral(density, grid) + _work(pressure, source, grid) + reaction + penalty * sides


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


def _integral(density: Field, grid: Grid) -> Float[Array, ""]:
    return jnp.sum(density * quadrature(grid, Y)[:, None] * quadrature(grid, X)[None])


def _work(pressure: Field, source: Source, grid: Grid) -> Float[Array, ""]:
    """The integral of pressure times all that is prescribed to enter, inside and at the sides."""
    return _integral(smooth(smooth(pressure, X), Y) * source, grid) + sum(
        _side_work(pressure[SIDE_INDEX[side]], inflow, grid, side)
        for side, inflow in _prescribed(grid, Flux).items()
    )


def _side_work(
    pressure: Float[Array, " along"], inflow: Float[Array, "*#along"], grid: Grid, side: str
) -> Float[Array, ""]:
    return jnp.sum(smooth(pressure, X) * inflow * quadrature(grid, Y if side in ENDS[X] else X))


def _pressure_penalty(fields: Fields, grid: Grid) -> Float[Array, ""] | float:
    return sum(
        jnp.mean((fields["pressure"][SIDE_INDEX[side]] - value) ** 2)
        for side, value in _prescribed(grid, Dirichlet).items()
    )


def _flux_penalty(flux: Fields, grid: Grid) -> Float[Array, ""] | float:
    inflow = _inflow(flux)
    gaps = [inflow[side] - value for side, value in _prescribed(grid, Flux).items()]
    return jnp.mean(jnp.concatenate(gaps) ** 2) if gaps else 0.0
