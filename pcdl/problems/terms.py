"""The terms whose sum is a problem's equations: `storage du/dt = rate - dE/du`.

A term gives an energy E or a rate, and any named outputs. Flow between cells, wells, rivers and a
user's plain functions are all terms.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import LONE_K, Inputs, each, unwrap, wrap
from pcdl.backend.precision import on_copies
from pcdl.errors import PcdlError
from pcdl.grid import half_cells
from pcdl.grid.grid import Field, Grid
from pcdl.grid.schedule import Schedule
from pcdl.grid.stencil import Stencil
from pcdl.problems.scaling import Scales, Unit

Scalar = Float[Array, ""]
Fields = Mapping[str, Field]
Function = Callable[[Fields, Any, Grid], Any]  # of a user: an energy, a rate or derived fields


class Traits(NamedTuple):
    """Facts about equations, from which their solver, error indicators and bounds are chosen."""

    # These hold for a sum if they hold for all its terms.
    convex: bool = False
    quadratic: bool = False  # the Hessian is constant, and no less than the stencil
    exact_stencil: bool = False  # the stencil is the whole of the Hessian
    # These hold if they hold for any term.
    has_rate: bool = False
    own: bool = False  # a function of the user's is called
    held: bool = False  # the unknown is held to some value, as by a well with a pressure
    penalised: bool = False  # Dirichlet values are a penalty, and not built into the unknowns
    refined: bool = False  # the energy is that of a finer grid than the unknowns'
    # These are joined.
    maximised: tuple[str, ...] = ()  # the fields in which a saddle point is a maximum
    anisotropy: tuple[float, ...] = ()  # typical factors on K in x, y and z
    coefficients: tuple[str, ...] = ()  # the inputs that must be positive, K first
    wells: tuple[str, ...] = ()
    wells_with_rates: tuple[str, ...] = ()
    fixed_values: tuple[float, ...] = ()  # that the unknown is held to, besides the boundary's
    schedules: tuple[Schedule, ...] = ()

    @classmethod
    def of_sum(cls, terms: Iterable["Term"]) -> "Traits":
        combined: dict[str, Any] = {}
        for name, default in cls._field_defaults.items():
            values = [getattr(term.traits, name) for term in terms]
            if name in ("convex", "quadratic", "exact_stencil"):
                combined[name] = bool(values) and all(values)
            else:
                combined[name] = sum(values, ()) if default == () else any(values)
        return cls(**combined)

    def coefficient(self, inputs: Inputs) -> Any:
        """Return K, or None if no input is known to be K."""
        return next((inputs[n] for n in (LONE_K, *self.coefficients) if n in inputs), None)


class UniformMedium:
    """What a term knows of its solution for a uniform K. A plain function knows nothing."""

    @property
    def solution(self) -> Float[np.ndarray, "*point"] | None:
        """The solution, where the harmonic field of a box would be far from it."""
        return None

    @property
    def modes(self) -> Float[np.ndarray, "mode *point"] | None:
        """A few orthonormal fields along which a model's error matters most."""
        return None


class Term:
    """One part of the equations. It defines any of `energy`, `rate` and `outputs`.

    Those take one sample: its fields and its inputs by name, and the grid. The other methods let a
    built-in term share what it knows of itself, and their defaults are right for any term.
    """

    traits = Traits()

    def energy(self, fields: Fields, inputs: Inputs, grid: Grid) -> Scalar:
        return jnp.zeros(())

    def rate(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Field]:
        """Return what each field gains, per unit of volume and of time."""
        return {}

    def outputs(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Array]:
        return {}

    def __call__(self, fields: Fields, inputs: Any, grid: Grid) -> Scalar:
        """Return the energy of all its parts, so that it serves as a plain function too."""
        return sum((x.energy(fields, wrap(inputs), grid) for x in self.parts), jnp.zeros(()))

    @property
    def parts(self) -> tuple["Term", ...]:
        """The terms that this one stands for."""
        return (self,)

    # For setting up a problem

    def domain(self, grid: Grid, has_rate: bool) -> Grid:
        """Check a steady problem's grid, and return it with the fields and cells to solve for."""
        return grid

    def check_inputs(self, stack: Inputs, grid: Grid) -> None:
        """Refuse a stack of inputs for which the equations have no meaning."""

    def moved(self, grid: Grid) -> "Term":
        """Return the term with no reference to the numbering of this grid's points."""
        return self

    # For solving it

    def reference(self, grid: Grid) -> tuple["Term", Grid]:
        """Return the term and the grid that solvers and bounds refer to."""
        return self, grid

    def first_guess(self, grid: Grid) -> dict[str, Any]:
        return {}

    def stencil(self, fields: Fields, inputs: Inputs, grid: Grid) -> Stencil:
        """Return the nearest-neighbour part of the Hessian, or else its row sums, for one field."""
        gradient = jax.grad(lambda fields: self.energy(fields, inputs, grid))
        (row_sums,) = jax.jvp(gradient, (fields,), (each(jnp.ones_like, fields),))[1].values()
        return Stencil({}, jnp.fmax(row_sums, 0))

    def diagnose(self, fields: Fields, grid: Grid, status: Array) -> Array:
        """Return the status of a solve that ended at `fields`, which this term may know better."""
        return status

    # For scaling it, and learning its solution

    def scale_exponent(self, grid: Grid) -> int | None:
        """Return n, if scaling K by c scales the unknowns, less their offsets, by c^n."""
        return None

    def units(self, grid: Grid, scales: Scales, exponent: int) -> dict[str, Unit]:
        """Return the units of its inputs and outputs, if it can be rewritten without them."""
        return {}

    def scaled(self, rescaling: Any) -> "Term":
        """Return the term as a function of dimensionless values."""
        return rescaling.converting(self)

    def uniform_medium(self, grid: Grid, k: float) -> UniformMedium:
        return UniformMedium()


@dataclass(frozen=True, eq=False)
class Sum(Term):
    """Several terms, to be given where a problem takes one."""

    terms: tuple[Term, ...]

    @property
    def parts(self) -> tuple[Term, ...]:
        return tuple(part for term in self.terms for part in term.parts)

    def scaled(self, rescaling: Any) -> "Sum":
        return Sum(tuple(term.scaled(rescaling) for term in self.terms))


@dataclass(frozen=True, eq=False)
class Energy(Term):
    """A function that returns the energy, as one number."""

    function: Function

    traits = Traits(own=True)

    def energy(self, fields: Fields, inputs: Inputs, grid: Grid) -> Scalar:
        return on_copies(self.function, fields, unwrap(inputs), grid)


@dataclass(frozen=True, eq=False)
class Rate(Term):
    """A function that returns the rate of the only field, or a dict of one for each."""

    function: Function

    traits = Traits(own=True, has_rate=True)

    def rate(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Field]:
        return by_unknown("rate", on_copies(self.function, fields, unwrap(inputs), grid), grid)


@dataclass(frozen=True, eq=False)
class Derived(Term):
    """A function that returns a dict of further outputs. It leaves the equations as they are."""

    function: Function
    of: Term  # the problem's energy, which decides the slopes on the sides of a grid of cells

    traits = Traits(convex=True, quadratic=True, exact_stencil=True, own=True)

    def outputs(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Array]:
        grid = half_cells.for_outputs(grid, lambda changed: self.of(fields, inputs, changed))
        return on_copies(self.function, fields, unwrap(inputs), grid)


def no_energy(*_: Any) -> Scalar:
    return jnp.zeros(())


def as_term(given: Any, kind: Callable[[Function], Term] = Energy) -> Term:
    """Return a term as it is, a function as a term of this `kind`, and nothing as an empty sum."""
    if given is None or given is no_energy:
        return Sum(())
    return given if isinstance(given, Term) else kind(given)


def by_unknown(what: str, result: Any, grid: Grid) -> dict[str, Field]:
    """Check that a user's function gave a field for each unknown, or for the only one."""
    names = list(grid.boundaries)
    given = result if isinstance(result, Mapping) else {names[0]: result}
    if set(given) != set(names):
        found = ", ".join(map(str, given)) if given is result else "one array"
        raise PcdlError(f"the {what} must return a dict of {', '.join(names)}, not {found}")
    try:
        return {
            name: jnp.broadcast_to(jnp.asarray(given[name], float), grid.shape) for name in names
        }
    except (TypeError, ValueError):
        found = ", ".join(f"{getattr(x, 'shape', type(x).__name__)}" for x in given.values())
        raise PcdlError(
            f"the {what} must return a value for each point, of shape {grid.shape}, not {found}. "
            "A gradient has several corners at each point: take .mean(0)"
        ) from None
