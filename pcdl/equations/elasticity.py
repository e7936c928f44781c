"""Linear and neo-Hookean elasticity in a plane, with stresses and reactions.

The unknowns are `displacement_x` and `displacement_y`, and the input is Young's modulus. The
scheme is that of bilinear finite elements, integrated at their corners.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pcdl.arrays.checks import check_coefficients
from pcdl.arrays.stacks import LONE_K, Inputs, wrap
from pcdl.backend.fusion import materialise
from pcdl.errors import PcdlError
from pcdl.grid.grid import Field, Grid
from pcdl.grid.operators import Corners
from pcdl.problems.terms import Fields, Scalar, Term, Traits
from pcdl.solvers.status import INVERTED

DISPLACEMENTS = ("displacement_x", "displacement_y")
MIN_VOLUME = 0.05  # of an element, over its volume at rest


@dataclass(frozen=True)
class Solid(Term):
    """An isotropic material. Its laws take the displacement's gradient, for a modulus of 1."""

    poisson_ratio: float = 0.3

    traits = Traits(own=True)  # it is scaled and checked as a plain function is

    def __post_init__(self) -> None:
        if not (isinstance(self.poisson_ratio, Real) and 0 <= self.poisson_ratio < 0.5):
            raise PcdlError(
                f"poisson_ratio must be a number from 0 to below 0.5, not {self.poisson_ratio!r}"
            )

    def density(self, xx: Corners, xy: Corners, yx: Corners, yy: Corners) -> Corners:
        """Return the energy for each unit of volume at rest."""
        raise NotImplementedError

    def stress(self, xx: Corners, xy: Corners, yx: Corners, yy: Corners) -> tuple[Corners, ...]:
        """Return the components xx, yy, zz and xy of the Cauchy stress."""
        raise NotImplementedError

    @property
    def lame(self) -> tuple[float, float]:
        """Lamé's lambda and mu."""
        nu = self.poisson_ratio
        return nu / ((1 + nu) * (1 - 2 * nu)), 1 / (2 * (1 + nu))

    def energy(self, fields: Fields, inputs: Inputs, grid: Grid) -> Scalar:
        return grid.integrate(_modulus(inputs) * self.density(*_gradient(fields, grid)))

    def reactions(self, fields: Fields, inputs: Any, grid: Grid) -> dict[str, Field]:
        """Return the force of the supports on each node, as `reaction_x` and `reaction_y`."""
        grid = grid.bind(wrap(inputs))
        forces = jax.grad(lambda u: self(u, inputs, grid) - grid.boundary_work(u))(
            {name: fields[name] for name in DISPLACEMENTS}
        )
        return {f"reaction_{n[-1]}": jnp.where(grid.fixed(n), forces[n], 0) for n in DISPLACEMENTS}

    def domain(self, grid: Grid, has_rate: bool) -> Grid:
        _check_grid(grid)
        return grid

    def check_inputs(self, stack: Inputs, grid: Grid) -> None:
        check_coefficients(_modulus(stack), "modulus")


@dataclass(frozen=True)
class LinearElastic(Solid):
    """Hooke's law for a small strain e, whose energy is mu e : e + lambda tr(e)^2 / 2.

    Args:
        poisson_ratio: Poisson's ratio, from 0 to below 0.5.
        plane_stress: The body is a thin plate. By default it is long, and in plane strain.
    """

    plane_stress: bool = False

    @property
    def lame(self) -> tuple[float, float]:
        lam, mu = super().lame
        return (2 * lam * mu / (lam + 2 * mu) if self.plane_stress else lam), mu

    def density(self, xx: Corners, xy: Corners, yx: Corners, yy: Corners) -> Corners:
        lam, mu = self.lame
        return mu * (xx**2 + yy**2 + (xy + yx) ** 2 / 2) + lam * (xx + yy) ** 2 / 2

    def stress(self, xx: Corners, xy: Corners, yx: Corners, yy: Corners) -> tuple[Corners, ...]:
        lam, mu = self.lame
        bulk = lam * (xx + yy)
        normal = jnp.zeros_like(bulk) if self.plane_stress else bulk
        return bulk + 2 * mu * xx, bulk + 2 * mu * yy, normal, mu * (xy + yx)


@dataclass(frozen=True)
class NeoHookean(Solid):
    """A compressible rubber at large strain, in plane strain.

    With F the deformation gradient and J its determinant, the energy is
    mu (F : F - 2) / 2 - mu ln J + lambda (ln J)^2 / 2.

    Args:
        poisson_ratio: Poisson's ratio at small strain, from 0 to below 0.5.
    """

    def density(self, xx: Corners, xy: Corners, yx: Corners, yy: Corners) -> Corners:
        lam, mu = self.lame
        # Unless it is stored, XLA repeats the logarithm's derivatives in every stencil.
        growth = materialise(_growth(xx, xy, yx, yy))
        deficit = _log_deficit(growth)
        # The terms of first order have been cancelled, so a small strain keeps its digits.
        distortion = ((xx - yy) ** 2 + (xy + yx) ** 2) / 2
        return mu * (distortion + deficit) + lam * (growth - deficit) ** 2 / 2

    def stress(self, xx: Corners, xy: Corners, yx: Corners, yy: Corners) -> tuple[Corners, ...]:
        lam, mu = self.lame
        growth = jnp.maximum(_growth(xx, xy, yx, yy), MIN_VOLUME - 1)
        bulk = lam * jnp.log1p(growth)
        kirchhoff = (
            bulk + mu * (2 * xx + xx**2 + xy**2),
            bulk + mu * (2 * yy + yy**2 + yx**2),
            bulk,
            mu * (xy + yx + xx * yx + xy * yy),
        )
        return tuple(part / (1 + growth) for part in kirchhoff)

    def diagnose(self, fields: Fields, grid: Grid, status: Array) -> Array:
        return jnp.where(_is_crushed(fields, grid), INVERTED, status)

    def __call__(self, fields: Fields, inputs: Any, grid: Grid) -> Scalar:
        """Return the energy, or NaN if an element is inverted, since a caller has no `diagnose`."""
        factor = jnp.where(_is_crushed(fields, grid), jnp.nan, 1)
        return factor * super().__call__(fields, inputs, grid)


@dataclass(frozen=True)
class Stresses:
    """The derived fields `stress_xx`, `stress_yy`, `stress_xy` and `von_mises` of a solid.

    They are Cauchy stresses, averaged over the corners around each node.
    """

    solid: Solid

    def __call__(self, fields: Fields, inputs: Any, grid: Grid) -> dict[str, Field]:
        modulus = _modulus(wrap(inputs))
        xx, yy, zz, xy = (part.mean(0) for part in self.solid.stress(*_gradient(fields, grid)))
        squared = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * xy**2
        # At zero, the root's derivative would be NaN.
        von_mises = jnp.sqrt(jnp.where(squared == 0, 1, squared)) * (squared != 0)
        stresses = {"stress_xx": xx, "stress_yy": yy, "stress_xy": xy, "von_mises": von_mises}
        return {name: modulus * stress for name, stress in stresses.items()}


def _check_grid(grid: Grid) -> None:
    if grid.ndim != 2 or not grid.on_nodes or not set(DISPLACEMENTS) <= set(grid.boundaries):
        raise PcdlError(
            "elasticity needs a two-dimensional grid of nodes, whose boundaries name the fields "
            "displacement_x and displacement_y"
        )


def _modulus(inputs: Inputs) -> Any:
    for name in (LONE_K, "modulus"):
        if name in inputs:
            return inputs[name]
    raise PcdlError(f"elasticity needs an input named modulus, but has only {', '.join(inputs)}")


def _gradient(fields: Fields, grid: Grid) -> tuple[Corners, ...]:
    """Return the derivatives of the displacement in x along x and y, then of that in y."""
    _check_grid(grid)
    return tuple(part for name in DISPLACEMENTS for part in grid.gradient(fields[name], name))


def _growth(xx: Corners, xy: Corners, yx: Corners, yy: Corners) -> Corners:
    """Return J - 1, the relative change of volume."""
    return xx + yy + xx * yy - xy * yx


def _is_crushed(fields: Fields, grid: Grid) -> Array:
    return _growth(*_gradient(fields, grid)).min() < MIN_VOLUME - 1


@jax.custom_jvp
def _log_deficit(x: Corners) -> Corners:
    """Return x - ln(1 + x), continued by a parabola where 1 + x is below `MIN_VOLUME`.

    A network or a Newton step may invert an element on its way, and needs a gradient to return.
    """
    held = jnp.where(x < MIN_VOLUME - 1, MIN_VOLUME - 1, x)
    beyond = (x - held) / MIN_VOLUME
    direct = x - jnp.log1p(held) - beyond + beyond**2 / 2
    series = x**2 * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))
    return jnp.where(abs(x) < jnp.finfo(x.dtype).eps ** 0.2, series, direct)


@_log_deficit.defjvp
def _log_deficit_jvp(primals: tuple, tangents: tuple) -> tuple[Corners, Corners]:
    """The slope x / (1 + x) needs no series, and its own derivative is several times cheaper."""
    (x,), (change,) = primals, tangents
    held = jnp.where(x < MIN_VOLUME - 1, MIN_VOLUME - 1, x)
    return _log_deficit(x), change * (held / (1 + held) + (x - held) / MIN_VOLUME**2)
