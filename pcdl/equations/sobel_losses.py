"""The four Darcy losses of Zhu et al. (2019), on Sobel derivatives with a boundary penalty.

All four describe `flux = -k grad(pressure)` and `div(flux) = source` on a node grid, with the
conditions in `grid.boundaries["pressure"]`. The primal losses read the field "pressure"; the mixed
ones also read the fluxes.

Residuals are averaged over pixels, as published. The penalty is a sum of mean squares: one for each
Dirichlet boundary, and one for all flux boundaries together. The paper leaves open how to integrate
the two functionals. Sobel derivatives barely see alternating patterns, so any mismatch between the
terms grows into one. Hence the weights are those of `sobel.quadrature`, and sources and boundary
terms act on the pressure as the kernel smooths it.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs
from pcdl.equations.darcy.energy import Darcy
from pcdl.equations.darcy.flow import FLUXES, isotropic_k
from pcdl.equations.darcy.flow_law import LINEAR
from pcdl.errors import PcdlError
from pcdl.grid.boundary import LETTERS, Dirichlet, Flux, Side
from pcdl.grid.grid import Field, Grid
from pcdl.grid.sobel import quadrature, smooth, sobel_along
from pcdl.problems.terms import Fields, Traits


@dataclass(frozen=True, eq=False)
class SobelLoss(Darcy):
    penalty: float = 10.0

    mixed = False  # whether the fluxes are unknowns too
    takes_alphas = False

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        return super().traits._replace(penalised=True)

    def coefficients(self, inputs: Inputs) -> tuple[Any, Any]:
        """Return K and the whole source."""
        return isotropic_k(inputs), self.total_source(inputs)

    def domain(self, grid: Grid, has_rate: bool) -> Grid:
        if not grid.on_nodes:
            raise PcdlError(
                "the Sobel losses need points on the boundary, and a cell grid has none: "
                'use centring="node", or the five-point energy'
            )
        if self.alphas != LINEAR and not self.takes_alphas:
            raise PcdlError("alphas needs the five-point energy or the mixed residual")
        if self.wells or self.multipliers or any(np.any(factor != 1) for factor in self.anisotropy):
            raise PcdlError("multipliers, anisotropy and wells need the five-point energy")
        grid = super().domain(self.reference(grid)[1], has_rate)
        fluxes: dict = {FLUXES[axis]: {} for axis in grid.axes if self.mixed}
        return replace(grid, boundaries={**grid.boundaries, **fluxes})

    def reference(self, grid: Grid) -> tuple[Darcy, Grid]:
        sides = {name: c for name, c in grid.boundaries.items() if name not in FLUXES.values()}
        return Darcy(self.source, self.alphas), replace(grid, boundaries=sides)

    def outputs(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Field]:
        return {} if self.mixed else _darcy_flux(fields, self.coefficients(inputs)[0], grid)


@dataclass(frozen=True, eq=False)
class PrimalResidual(SobelLoss):
    """The mean of `(div(K grad(pressure)) + source)^2`, with a `penalty` on every boundary.

    Two Sobel derivatives in a row span five points and resolve a rough K poorly: on one KLE100
    field at 32 x 32 the exact minimiser is 2.6% off in pressure, and `MixedResidual`'s 0.6%.
    """

    def energy(self, fields: Fields, inputs: Inputs, grid: Grid) -> Float[Array, ""]:
        k, source = self.coefficients(inputs)
        flux = _darcy_flux(fields, k, grid)
        boundary = _pressure_penalty(fields, grid) + _flux_penalty(flux, grid)
        return jnp.mean((_divergence(flux, grid) - source) ** 2) + self.penalty * boundary


@dataclass(frozen=True, eq=False)
class PrimalVariational(SobelLoss):
    """The integral of `K |grad(pressure)|^2 / 2`, less the work of the source and the inflow.

    Flux boundaries are natural to it, so only Dirichlet ones have the `penalty`. That is biased: it
    misses their value by `flux / (2 penalty)`. For K near 1 that costs 10% in pressure at the
    paper's 10, so use 1000.
    """

    def energy(self, fields: Fields, inputs: Inputs, grid: Grid) -> Float[Array, ""]:
        k, source = self.coefficients(inputs)
        squares = sum(_derivative(fields, "pressure", grid, axis) ** 2 for axis in grid.axes)
        energy = _integral(k * squares / 2, grid) - _work(fields["pressure"], source, grid)
        return energy + self.penalty * _pressure_penalty(fields, grid)


@dataclass(frozen=True, eq=False)
class MixedResidual(SobelLoss):
    """The paper's loss: the mean squared residuals of the flow law and of conservation.

    Pressure and flux are both unknowns, and every boundary has the `penalty`.

    Sobel derivatives barely see alternating patterns, so its minimum and its Boltzmann density are
    full of them. `smoothing`, which is not in the paper, weighs the mean square of the pressure's
    fourth differences along each axis. Those are 16 times such a pattern, and next to nothing for a
    smooth field. The fluxes' have the share `flux_smoothing` of that weight: flux is as rough as K,
    and the flow law holds it already.
    """

    smoothing: float = 0.0
    flux_smoothing: float = field(default=0.05, kw_only=True)

    mixed = takes_alphas = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("smoothing", "flux_smoothing"):
            if not 0 <= (weight := getattr(self, name)) < math.inf:
                raise PcdlError(f"{name} must be a number from 0, not {weight}")

    def energy(self, fields: Fields, inputs: Inputs, grid: Grid) -> Float[Array, ""]:
        (k, source), (a1, a2) = self.coefficients(inputs), self.alphas
        squares = (_divergence(fields, grid) - source) ** 2
        for name, darcy in _darcy_flux(fields, k, grid).items():
            t = fields[name]
            squares += (t + a1 * jnp.sqrt(k) * t**2 + a2 * k * t**3 - darcy) ** 2
        boundary = _pressure_penalty(fields, grid) + _flux_penalty(fields, grid)
        loss = jnp.mean(squares) + self.penalty * boundary
        if not self.smoothing:
            return loss
        return loss + self.smoothing * _roughness(fields, grid, self.flux_smoothing)


@dataclass(frozen=True, eq=False)
class MixedVariational(SobelLoss):
    """The Hellinger-Reissner functional: a minimum in flux and a maximum in pressure.

    It has no lower bound, so the objectives descend in flux and ascend in pressure. It is the
    paper's functional with flux of the equations' sign, integrated by parts:
    `|flux|^2 / 2K + flux . grad(pressure) + source pressure`, plus boundary terms. As printed, with
    `pressure div(flux)`, its saddle on Sobel derivatives is lost in alternating patterns.

    Inside the domain it is linear in pressure, which makes descent-ascent circle. Two squared
    residuals that vanish at the solution damp that. `stabilisation`, between 0 and 1, weighs
    Darcy's law and makes it concave in pressure; `augmentation` weighs conservation. The `penalty`
    vanishes there too, so it has no bias.
    """

    stabilisation: float = 0.5
    augmentation: float = 0.1

    mixed = True

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        return super().traits._replace(maximised=("pressure",))

    def energy(self, fields: Fields, inputs: Inputs, grid: Grid) -> Float[Array, ""]:
        pressure, (k, source) = fields["pressure"], self.coefficients(inputs)
        density = self.augmentation * (_divergence(fields, grid) - source) ** 2 / 2
        for name, darcy in _darcy_flux(fields, k, grid).items():
            t = fields[name]
            density += (t**2 / 2 - t * darcy - self.stabilisation * (t - darcy) ** 2 / 2) / k
        reaction = sum(
            _side_work(pressure[side.index] - value, _inflow(fields, side), grid, side)
            for side, value in grid.conditions("pressure", Dirichlet)
        )
        boundary = self.penalty * (_flux_penalty(fields, grid) - _pressure_penalty(fields, grid))
        return _integral(density, grid) + _work(pressure, source, grid) + reaction + boundary


def _roughness(fields: Fields, grid: Grid, flux_share: float) -> Any:
    shares = {"pressure": 1.0} | {FLUXES[axis]: flux_share for axis in grid.axes}
    return sum(
        share * jnp.mean(jnp.diff(fields[name], 4, axis) ** 2)
        for name, share in shares.items()
        for axis in grid.axes
        if grid.shape[axis] > 4
    )


def _derivative(fields: Fields, name: str, grid: Grid, axis: int) -> Field:
    """Return the derivative that a model supplies, such as `<name>_dx`, or else Sobel's."""
    supplied = f"{name}_d{LETTERS[axis]}"
    return fields[supplied] if supplied in fields else sobel_along(fields[name], grid, axis)


def _darcy_flux(fields: Fields, k: Field, grid: Grid) -> dict[str, Field]:
    return {FLUXES[axis]: -k * _derivative(fields, "pressure", grid, axis) for axis in grid.axes}


def _divergence(flux: Fields, grid: Grid) -> Any:
    return sum(_derivative(flux, FLUXES[axis], grid, axis) for axis in grid.axes)


def _inflow(flux: Fields, side: Side) -> Float[Array, "*along"]:
    return side.inward * flux[FLUXES[side.axis]][side.index]


def _integral(density: Field, grid: Grid, without: int = 0) -> Float[Array, ""]:
    return jnp.sum(density * grid.product(partial(quadrature, grid), without))


def _work(pressure: Field, source: Any, grid: Grid) -> Float[Array, ""]:
    """Integrate the pressure against the source and the prescribed boundary fluxes."""
    return _integral(smooth(pressure, grid.axes) * source, grid) + sum(
        _side_work(pressure[side.index], inflow, grid, side)
        for side, inflow in grid.conditions("pressure", Flux)
    )


def _side_work(
    pressure: Float[Array, "*along"], inflow: Any, grid: Grid, side: Side
) -> Float[Array, ""]:
    return _integral(smooth(pressure, grid.axes[:-1]) * inflow, grid, without=side.axis)


def _pressure_penalty(fields: Fields, grid: Grid) -> Float[Array, ""] | float:
    given = grid.conditions("pressure", Dirichlet)
    return sum(jnp.mean((fields["pressure"][side.index] - value) ** 2) for side, value in given)


def _flux_penalty(flux: Fields, grid: Grid) -> Float[Array, ""] | float:
    given = grid.conditions("pressure", Flux)
    gaps = [jnp.ravel(_inflow(flux, side) - value) for side, value in given]
    return jnp.mean(jnp.concatenate(gaps) ** 2) if gaps else 0.0
