"""The structure that a built-in energy can declare. A plain function gets the defaults."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs
from pcdl.grid.grid import Field, Grid
from pcdl.grid.schedule import Schedule
from pcdl.grid.space import Values
from pcdl.grid.stencil import Stencil
from pcdl.problems.scaling import Scales, Unit

Scalar = Float[Array, ""]
Fields = Mapping[str, Field]
Energy = Callable[[Fields, Any, Grid], Scalar]
Derived = Callable[[Fields, Any, Grid], dict[str, Field]]
Rate = Callable[[Fields, Any, Grid], Field | Fields]


def no_energy(*_: Any) -> Scalar:
    return jnp.zeros(())


class Traits(NamedTuple):
    """Facts about an energy, from which its solver, error indicators and bounds are chosen."""

    # It holds a boundary penalty. Otherwise Dirichlet values are built into the unknowns.
    penalised: bool = False
    maximised: tuple[str, ...] = ()  # the fields in which a saddle point is a maximum
    convex: bool = False
    quadratic: bool = False  # its Hessian is constant, and no less than its stencil
    exact_stencil: bool = False  # its stencil is the whole of its Hessian
    refined: bool = False  # it is that of a finer grid than its unknowns'
    anisotropy: tuple[float, ...] = (1.0, 1.0, 1.0)  # typical factors on K in x, y and z
    wells: tuple[str, ...] = ()
    wells_with_rates: tuple[str, ...] = ()
    coefficients: tuple[str, ...] = ()  # the inputs that must be positive, K first
    fixed_values: tuple[float, ...] = ()  # that it holds the unknown to, besides the boundary's
    held: bool = False  # it holds the unknown to some value, which an input may give
    schedules: tuple[Schedule, ...] = ()
    own_term: bool = False  # it includes a function of the user's


@dataclass(frozen=True, eq=False)
class Scheme:
    """The discretisation that reference solutions are computed on, and the outputs they have."""

    grid: Grid
    energy: Energy | None
    outputs: Callable[[Values, Inputs], dict[str, Array]]

    single_precision: ClassVar[bool] = False  # a user's functions may hold large offsets

    def refine(self, inputs: Inputs) -> Inputs:
        return inputs

    @property
    def direct_cost(self) -> float:
        """The microseconds that `solve_directly` takes, roughly."""
        return math.inf

    def solve_directly(self, inputs: Inputs) -> tuple[Float[np.ndarray, "*point field"], float]:
        """Return the solution by sparse factorisation, and its relative error."""
        raise NotImplementedError


class Law:
    """An energy with known structure."""

    traits = Traits()

    def unknowns(self, grid: Grid) -> Grid:
        """Check `grid`, and add boundary conditions for any further fields of the energy."""
        return grid

    def general(self) -> "Law":
        """Return the law for a problem with a rate, or with periodic or Robin boundaries."""
        return self

    def with_term(self, change: Callable[[Energy], Energy]) -> "Law":
        """Return the law with `change` applied to any term of the user's."""
        return self

    def moved(self, grid: Grid) -> "Law":
        """Return the law with no reference to the numbering of this grid's points."""
        return self

    def check_inputs(self, stack: Inputs, grid: Grid) -> None:
        """Refuse a stack of inputs for which the equations have no meaning."""

    def derived(self, fields: Fields, inputs: Any, grid: Grid) -> dict[str, Field]:
        return {}

    def reference(self, grid: Grid) -> tuple[Energy, Grid] | None:
        """Return the energy and grid that solvers and bounds refer to, if they are others."""
        return None

    def stencil(self, fields: Fields | None, inputs: Inputs, grid: Grid) -> Stencil | None:
        """Return the nearest-neighbour part of the Hessian at `fields`, for one unknown."""
        return None

    def scheme(self, grid: Grid, refinement: int) -> Scheme | None:
        return None

    def uniform_solution(self, grid: Grid, k: float) -> Float[np.ndarray, "*point"] | None:
        """Solve for a uniform `k`, where the harmonic field of a box would be far from that."""
        return None

    def modes(self, grid: Grid) -> Float[np.ndarray, "mode *point"] | None:
        """Return a few orthonormal fields along which a model's error matters most."""
        return None

    def scale_exponent(self, grid: Grid) -> int | None:
        """Return n, if scaling K by c scales the unknowns, less their offsets, by c^n."""
        return None

    def dimensionless(self, grid: Grid, scales: Scales) -> tuple[Energy, dict[str, Unit]] | None:
        """Return the same law for scaled values, and the units of its inputs and outputs."""
        return None

    def error_bounds(self, problem: Any, values: Values, inputs: Inputs) -> dict[str, Scalar]:
        """Return guaranteed bounds on the error of `values`. A quadratic law must have them."""
        return {}


def law_of(energy: Any) -> Law:
    return energy if isinstance(energy, Law) else Law()
