"""The characteristic sizes of a problem, and conversion to and from dimensionless values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pcdl.arrays.stacks import (
    LONE_K,
    Inputs,
    count,
    each,
    fill_inactive,
    masked,
    per_input,
    take,
    wrap,
)
from pcdl.errors import PcdlError

FEATURE = "feature:"  # precedes the name of an input that is standardised for a network

KScale = Float[Any, " count"]  # the geometric mean of each K if scaling is relative, or else 1


class InputScale(NamedTuple):
    """The standardisation of one of several inputs: (arcsinh((x - origin) / knee) - centre) / std.

    That is like a logarithm above the knee, and linear below it, so no sign can make it NaN.
    """

    is_field: bool
    typical: float
    origin: float
    knee: float
    centre: float
    std: float

    @classmethod
    def fit(cls, examples: Float[np.ndarray, "count *point"]) -> "InputScale":
        def skewness(values: np.ndarray) -> float:
            return abs(np.mean((values - values.mean()) ** 3)) / values.std() ** 3

        x = np.asarray(examples, float)
        mean, size = float(x.mean()), float(x.std())
        if size <= 1e-9 * abs(mean):
            return cls(x.ndim > 1, mean, mean, abs(mean) or 1.0, 0.0, 1.0)
        logarithmic = x.min() > 0 and x.max() > 4 * x.min() and skewness(np.log(x)) < skewness(x)
        origin, knee = (0.0, float(x.min())) if logarithmic else (mean, 10 * size)
        x = np.arcsinh((x - origin) / knee)
        return cls(x.ndim > 1, mean, origin, knee, *map(float, (x.mean(), x.std())))

    def standardise(self, x: Any) -> Any:
        transformed = x.__array_namespace__().asinh((x - self.origin) / self.knee)
        return (transformed - self.centre) / self.std


@dataclass(frozen=True)
class Scales:
    """The sizes that are measured once and saved with a model. The paper's are the defaults."""

    coefficient: float = 1.0  # a typical K
    amplitude: float = 1.0  # the range of the unknowns for that K
    stiffness: float = 1.0  # the energy's curvature for that K, relative to the Laplacian's
    length: float = 1.0
    relative: bool = False  # whether each K is first divided by its own geometric mean
    offsets: Mapping[str, float] = field(default_factory=dict)  # by unknown
    sizes: Mapping[str, float] = field(default_factory=dict)  # of unknowns far from the amplitude
    weights: Mapping[str, float] = field(default_factory=dict)  # on each unknown's gradient
    derived: Mapping[str, float] = field(default_factory=dict)  # the sizes of a user's fields
    entries: Mapping[str, InputScale] = field(default_factory=dict)  # of several inputs

    def energy(self, ndim: int, stiffness: float | None = None) -> float:
        return (stiffness or self.stiffness) * self.amplitude**2 * self.length ** (ndim - 2)

    def unit(self, unknown: str, exponent: float = 0) -> "Unit":
        return Unit(self.sizes.get(unknown, self.amplitude), self.offsets.get(unknown, 0), exponent)

    def resized(self, given: Any, unknowns: Sequence[str]) -> "Scales":
        """Return the scales with a user's sizes for some of the unknown and derived fields."""
        names = [*unknowns, *self.derived]
        if not isinstance(given, Mapping) or set(given) - set(names):
            raise PcdlError(f"sizes must be a dict with keys among {', '.join(names)}: not {given}")
        for name, size in given.items():
            if not (isinstance(np.asarray(size).tolist(), Real) and 0 < size < np.inf):
                raise PcdlError(f"the size of {name} must be a positive number, not {size!r}")
        sizes = {name: float(given.get(name, self.unit(name).size)) for name in unknowns}
        derived = {name: float(given.get(name, size)) for name, size in self.derived.items()}
        if len(unknowns) == 1:
            return replace(self, amplitude=sizes[unknowns[0]], derived=derived)
        # The energy's curvature in a field grows as the square of its size.
        weights = {
            name: self.weights.get(name, 1) * (self.unit(name).size / size) ** 2
            for name, size in sizes.items()
        }
        return replace(self, sizes=sizes, weights=weights, derived=derived)


class Unit(NamedTuple):
    """A physical value is `offset + size * k_scale**exponent` times the dimensionless one."""

    size: Any = 1.0
    offset: Any = 0.0
    exponent: float = 0
    on_grid: bool = True

    def factor(self, like: Any, k_scale: KScale | None = None) -> Any:
        if k_scale is None or not self.exponent:
            return self.size
        return per_input(self.size * k_scale**self.exponent, like)

    def dimensionalise(self, values: Any, k_scale: KScale | None = None) -> Any:
        return self.offset + values * self.factor(values, k_scale)

    def nondimensionalise(self, values: Any, k_scale: KScale | None = None) -> Any:
        return (values - self.offset) / self.factor(values, k_scale)


@dataclass(frozen=True)
class Scaling:
    """The unit of every input and output. It converts stacks of NumPy or JAX arrays."""

    scales: Scales = field(default_factory=Scales)
    outputs: Mapping[str, Unit] = field(default_factory=dict)
    # For each input that the dimensionless problem reads: the user's name for it, and its unit.
    inputs: Mapping[str, tuple[str, Unit]] = field(default_factory=dict)
    active: Bool[np.ndarray, "*point"] | None = None

    def nondimensionalise_inputs(self, inputs: Inputs) -> tuple[Inputs, KScale]:
        inputs, k_scale = masked(inputs, self.active, 1), np.ones(count(inputs))
        if self.scales.relative and (k := inputs.get(LONE_K)) is not None:
            xp, share = k.__array_namespace__(), 1 if self.active is None else self.active.mean()
            k_scale = xp.exp(xp.mean(xp.log(k), axis=tuple(range(1, k.ndim))) / float(share))
        scaled = {
            name: unit.nondimensionalise(inputs[source], k_scale)
            for name, (source, unit) in self._input_units.items()
            if source in inputs
        }
        features = {FEATURE + n: x.standardise(inputs[n]) for n, x in self.scales.entries.items()}
        return inputs | masked(scaled, self.active, 1) | masked(features, self.active, 0), k_scale

    def typical_inputs(self, shapes: Mapping[str, tuple[int, ...]]) -> Inputs:
        """Return one uniform, dimensionless input."""
        typical = each(lambda x: x.typical, self.scales.entries) or wrap(self.scales.coefficient)
        stack = {name: np.full((1, *shape), typical[name]) for name, shape in shapes.items()}
        return take(self.nondimensionalise_inputs(stack)[0], 0)

    def physical_inputs(self, inputs: Inputs) -> Inputs:
        """Return one sample's inputs in the user's units, without those that scaling added."""
        sizes = {name: unit.size for name, (_, unit) in self._input_units.items()}
        return {name: inputs[name] * sizes.get(name, 1) for name in self.scales.entries or inputs}

    def dimensionalise(
        self, outputs: Mapping[str, Any], k_scale: KScale | None = None, offsets: bool = True
    ) -> dict[str, Any]:
        """Convert outputs to the user's units; differences and deviations take no `offsets`."""
        units = {name: self.unit(name) for name in outputs}
        units = units if offsets else {name: x._replace(offset=0) for name, x in units.items()}
        return {
            name: self._filled(units[name].dimensionalise(x, k_scale), name, np.nan)
            for name, x in outputs.items()
        }

    def nondimensionalise(
        self, outputs: Mapping[str, Any], k_scale: KScale | None = None
    ) -> dict[str, Any]:
        return {
            name: self._filled(self.unit(name).nondimensionalise(x, k_scale), name, 0)
            for name, x in outputs.items()
        }

    def unit(self, name: str) -> Unit:
        return self.outputs.get(name, Unit())

    @property
    def _input_units(self) -> dict[str, tuple[str, Unit]]:
        lone = Unit(self.scales.coefficient, exponent=int(self.scales.relative))
        return {LONE_K: (LONE_K, lone), **self.inputs}

    def _filled(self, values: Any, name: str, fill: float) -> Any:
        return fill_inactive(values, self.active if self.unit(name).on_grid else None, fill)
