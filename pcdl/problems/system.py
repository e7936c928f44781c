"""A system of discrete equations, steady or transient."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pcdl.arrays.checks import as_inputs, check_coefficients, shapes_in
from pcdl.arrays.resample import check_shape, resample
from pcdl.arrays.stacks import LONE_K, Inputs, each, fill_inactive, masked, take, unwrap, wrap
from pcdl.backend import devices
from pcdl.backend.precision import on_copies
from pcdl.errors import PcdlError
from pcdl.grid.boundary import LETTERS
from pcdl.grid.grid import Field, Grid
from pcdl.grid.resolution import same_domain
from pcdl.grid.robin import exchange_energy
from pcdl.grid.schedule import TIME, alternatives
from pcdl.grid.space import Space, Values
from pcdl.problems.law import Derived, Energy, Fields, Law, Rate, Scalar, Scheme, Traits, law_of
from pcdl.problems.scaling import Scales, Scaling

Operator = Callable[[Values], Values]

# A predictive variance is a weighted sum of these error indicators.
COMPONENTS = (
    "model",  # the model's own variance
    "residual",  # the distance to the discrete solution
    "coefficient",  # the response to the detail of K that the stencil misses
    "curvature",  # the field's second differences, which averaging onto points smears
)


class Iterate(NamedTuple):
    """A solver's answer for one input."""

    values: Values
    error: Scalar  # an estimate, relative to the solution
    iterations: Scalar
    cause: Scalar  # the code of its status, should `error` be above the tolerance


class Indicators(NamedTuple):
    """A posteriori error indicators of one prediction, which need no labels."""

    components: dict[str, Float[Any, "component *point"]]  # by output
    residual: Scalar  # the estimated size of the whole error
    diagnostics: dict[str, Any]  # further results for the user


@dataclass(frozen=True, eq=False)
class System(abc.ABC):
    """The equations `residual(values, inputs) = 0`, for the fields named in `grid.boundaries`.

    Models, training, solvers and uncertainty quantification are written against this class alone.
    Its methods take one sample, whose `values` are the unknown fields stacked on a last axis.
    """

    grid: Grid
    energy: Energy | None  # None in a loaded run whose own energy was not imported
    derived: Derived | None = None
    _: KW_ONLY
    rate: Rate | None = None
    units: Scaling = field(default_factory=Scaling)
    unscaled: Grid | None = None  # the grid in the user's units, once the system is dimensionless
    weight: float = 1.0  # on the energy, to give it a curvature near the Laplacian's
    original: "System | None" = field(default=None, repr=False)  # before it was dimensionless

    default_tolerance: ClassVar[float | None] = None
    vectorises: ClassVar[bool] = True  # whether a CPU gains by solving several inputs in step

    # The equations

    @abc.abstractmethod
    def residual(self, values: Values, inputs: Any) -> Values:
        """Return the residual of the equations, which is zero at the solution."""

    @abc.abstractmethod
    def loss(self, values: Values, inputs: Any) -> Scalar:
        """Return a number that the solution minimises."""

    @abc.abstractmethod
    def outputs(self, values: Values, inputs: Any) -> dict[str, Array]:
        """Return the unknown and the derived fields, by name."""

    @abc.abstractmethod
    def preconditioner(self, values: Values, inputs: Inputs) -> Operator:
        """Return an approximate inverse of the residual's Jacobian at `values`."""

    @abc.abstractmethod
    def residual_norm(self, values: Values, inputs: Inputs) -> Scalar:
        """Return the size of the residual, in a norm that follows the error."""

    @abc.abstractmethod
    def solve(self, inputs: Inputs, guess: Values | None, tolerance: Any, limit: Any) -> Iterate:
        """Solve the equations differentiably, in at most `limit` iterations."""

    @abc.abstractmethod
    def error_indicators(
        self, values: Values, mean: Fields, variance: Fields, inputs: Inputs
    ) -> Indicators:
        """Estimate the error of the predicted `values`, whose outputs are `mean`."""

    def total(self, values: Values, inputs: Any) -> Scalar:
        """Return the training loss: the energy, or a preconditioned residual if that is all."""
        return self.loss(values, inputs)

    def error_bounds(self, fields: Fields, inputs: Inputs) -> dict[str, Scalar]:
        """Return guaranteed bounds on the error of `fields`, if the energy is quadratic."""
        reference = self.reference
        return reference.law.error_bounds(reference, reference.stacked(fields), inputs)

    def energy_value(self, values: Values, inputs: Inputs) -> Scalar:
        """Return the energy of one state, with that of its flux and Robin boundaries."""
        fields, grid = self.named(values), self.space.grid.bind(masked(inputs, self.grid.active, 1))

        def outflow(changed: Grid) -> Fields:
            gradient = jax.grad(self._interior_energy)(values, inputs, changed)
            return self.named(gradient - self._supply(values, inputs, changed))

        boundary = exchange_energy(grid, fields, outflow) - grid.boundary_work(fields)
        return self.weight * (self._interior_energy(values, inputs) + boundary)

    def outflow(self, values: Values, inputs: Inputs) -> Values:
        """Return what each point of one state loses: dE/du less the rate, times its volume."""
        gradient = jax.grad(self.energy_value)(values, inputs)
        return gradient - self.weight * self._supply(values, inputs) if self.rate else gradient

    def call(self, function: Any, fields: Fields, inputs: Inputs, grid: Grid | None = None) -> Any:
        """Call a user's `function(fields, inputs, grid)`."""
        inputs = masked(inputs, self.grid.active, 1)
        given = {name: x for name, x in inputs.items() if name != TIME}
        return on_copies(function, fields, unwrap(given), grid or self.grid.bind(inputs))

    def _interior_energy(self, values: Values, inputs: Inputs, grid: Grid | None = None) -> Scalar:
        # GPUs default to a shorter mantissa in matrix products, which a user's energy may hold.
        with jax.default_matmul_precision("highest"):
            return self.call(self.energy, self.named(values), inputs, grid)

    def _supply(self, values: Values, inputs: Inputs, grid: Grid | None = None) -> Any:
        if not self.rate:
            return 0.0
        rates = by_unknown(
            "rate", self.call(self.rate, self.named(values), inputs, grid), self.grid
        )
        return self.stacked(rates) * self.grid.volumes()[..., None]

    @property
    def law(self) -> Law:
        return Law()

    @property
    def traits(self) -> Traits:
        return self.law.traits

    @cached_property
    def reference(self) -> Self:
        """The system that solvers and bounds refer to."""
        return self

    def scheme(self, refinement: int) -> Scheme:
        own = not self.derived and self.law.scheme(self.grid, refinement)
        return own or Scheme(self.grid, self.energy, self.outputs)

    def on(self, grid: Grid) -> Self:
        """Return the same problem, in the same scales, on another resolution of its domain."""
        own: Any = self.original or self
        energy = own.energy.moved(own.grid) if isinstance(own.energy, Law) else own.energy
        moved = replace(own, grid=same_domain(own.grid, grid), energy=energy)
        return moved.scaled(self.units.scales) if self.original else moved

    # Time

    @property
    def time_shape(self) -> tuple[int, ...]:
        """The axes of `values` that come before those of the grid."""
        return ()

    @property
    def values_shape(self) -> tuple[int, ...]:
        return (*self.time_shape, *self.space.free.shape)

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """The arrays, such as the times, that label the outputs' axes."""
        return {}

    def at_times(self, times: Any) -> Self:
        raise PcdlError("times needs a transient problem, and this one is steady")

    # Models

    @abc.abstractmethod
    def constrain(self, output: Values, inputs: Inputs) -> Values:
        """Turn a network's output into unknowns that satisfy the Dirichlet conditions."""

    @abc.abstractmethod
    def extra_features(self, inputs: Inputs) -> list[Any]:
        """Return the fields that a network should see besides the inputs and the coordinates."""

    @property
    def unanchored(self) -> Bool[np.ndarray, " field"]:
        """The fields whose mean a model has to predict, since no Dirichlet value sets it."""
        return np.zeros(len(self.space.names), bool)

    def clip(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Clip physical fields to the range that the unknowns can take."""
        return dict(fields)

    @property
    def gradient_weights(self) -> Float[np.ndarray, " field"]:
        """The factor that training puts on the gradient of the loss in each field."""
        return self.field_weights

    @property
    def field_weights(self) -> Float[np.ndarray, " field"]:
        """The factor on each field's residual: negative where a saddle point is a maximum."""
        weights, maximised = self.units.scales.weights, self.traits.maximised
        return np.array([weights.get(n, 1.0) * (-1) ** (n in maximised) for n in self.space.names])

    # Units

    def dimensionless(self, examples: Any, *, relative: bool = True) -> Self:
        """Return this problem with lengths, K and unknowns near 1, measured from `examples`.

        Build models on the result, and one recipe trains in any units. Objectives and surrogates
        convert for themselves, so they take and give your units. Only the problem's own methods,
        and a bare model, see dimensionless values. Faults in your functions are explained here.

        Args:
            examples: A stack of inputs. With several inputs, give a hundred or more.
            relative: Divide each K by its own geometric mean, if the equation has that symmetry.
                One model then serves K of any magnitude.
        """
        if self.unscaled:
            raise PcdlError("this problem is dimensionless already")
        examples = masked(self.checked(examples)[0], self.grid.active, 1)
        return self.scaled(self.measure(examples, relative))

    @abc.abstractmethod
    def measure(self, examples: Inputs, relative: bool) -> Scales:
        """Measure the characteristic sizes from a stack of inputs."""

    @abc.abstractmethod
    def scaled(self, scales: Scales) -> Self:
        """Return the same equations in these scales."""

    def shifted(self, relative: bool = True) -> Self:
        """Remove the offsets, which need no examples. A user's function would form them again."""
        if self.unscaled or self.derived or self.law is not self.energy:
            return self
        relative = relative and self.law.scale_exponent(self.grid) is not None
        return self.scaled(Scales(relative=relative, offsets=self.offsets({})))

    @cached_property
    def solver_system(self) -> Self:
        """The reference, as near dimensionless as it can be made without examples."""
        return self.reference.shifted()

    def offsets(self, examples: Inputs) -> dict[str, float]:
        """Return the least Dirichlet or Robin value of each field that has any."""
        offsets: dict[str, float] = {}
        for name in self.grid.boundaries:
            found = list(self.traits.fixed_values)
            for value in (x for given in self.grid.anchors(name) for x in alternatives(given)):
                if not isinstance(value, str):
                    found.append(float(np.min(value)))
                elif value in examples:
                    found.append(float(np.mean(examples[value])))
            offsets |= {name: min(found)} if found else {}
        return offsets

    @property
    def physical_grid(self) -> Grid:
        return self.unscaled or self.grid

    # Inputs and outputs

    def checked(
        self, given: Any, values: bool = True, shapes: Any = None, resampled: bool = False
    ) -> tuple[Inputs, bool]:
        """Return a user's inputs as a checked stack, and whether they were a single one.

        Unless `shapes` are given, a system with no measured scales accepts inputs of any name.
        """
        grid = self.grid
        shapes = shapes or (self.input_shapes if self.unscaled else shapes_in(given, grid.shape))
        stack, single = as_inputs(given, shapes, values, grid.active)
        if resampled and LONE_K in stack:
            stack = {LONE_K: resample(stack[LONE_K], grid.shape, grid.centring)}
        for name, array in stack.items():
            check_shape(array.shape[1:], shapes[name])
            if values and name != LONE_K and name in self.traits.coefficients:
                check_coefficients(fill_inactive(array, grid.active, 1), name)
        if values:
            law_of(self.energy).check_inputs(stack, grid)
        return stack, single

    def coefficient(self, inputs: Inputs) -> Any:
        """Return K, or None if no input is known to be K."""
        return next((inputs[n] for n in (LONE_K, *self.traits.coefficients) if n in inputs), None)

    @property
    def input_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {n: self.grid.shape * x.is_field for n, x in self.units.scales.entries.items()}
        return shapes or wrap(self.grid.shape)

    @cached_property
    def example(self) -> Inputs:
        """A uniform, dimensionless input."""
        scales = self.units.scales
        typical = each(lambda x: x.typical, scales.entries) or wrap(scales.coefficient)
        stack = {n: np.full((1, *shape), typical[n]) for n, shape in self.input_shapes.items()}
        return take(self.units.nondimensionalise_inputs(stack)[0], 0)

    @cached_property
    def space(self) -> Space:
        if not self.traits.penalised:
            return Space(self.grid)
        return Space(replace(self.grid, boundaries={name: {} for name in self.grid.boundaries}))

    @property
    def is_box(self) -> bool:
        """Whether all cells are active and there are no wells, as the Poisson solve assumes."""
        return self.grid.active is None and not self.traits.wells

    @cached_property
    def output_shapes(self) -> dict[str, tuple[int, ...]]:
        outputs = jax.eval_shape(self.outputs, np.zeros(self.values_shape), self.example)
        return {name: outputs[name].shape for name in (*self.space.names, *outputs)}

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.output_shapes)

    @cached_property
    def prescribed(self) -> dict[str, Bool[np.ndarray, "*point"]]:
        """The points of each output that a boundary condition sets, whatever the unknowns are."""

        def outputs(values: Values, inputs: Inputs) -> dict[str, Field]:
            return self.outputs(self.constrain(values, inputs), inputs)

        values = np.random.default_rng(0).normal(0, 0.1, (2, *self.values_shape))
        pairs = devices.jit(jax.vmap(outputs, (0, None)), optimise=False)(values, self.example)
        return {name: np.equal(*np.asarray(pair)) for name, pair in pairs.items()}

    def named(self, values: Values) -> dict[str, Field]:
        """Split `values` into fields. A model that differentiates itself appends `<name>_dx`."""
        suffixes = ["", *(f"_d{LETTERS[axis]}" for axis in self.grid.axes)]
        names = [name + suffix for suffix in suffixes for name in self.space.names]
        return {names[i]: values[..., i] for i in range(values.shape[-1])}

    def stacked(self, fields: Any) -> Values:
        return jnp.stack([fields[name] for name in self.space.names], -1)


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
