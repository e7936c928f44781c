"""A boundary value problem: a grid, and an energy whose stationary point is the solution.

An energy is any function `energy(fields, k, grid) -> scalar` of one sample. Everything else that
pcdl knows about a problem (its residual, an estimate of a prediction's error, its natural scales)
comes from differentiating that function, so a user's energy is served like a built-in one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pcdl import devices
from pcdl.physics.boundary import SIDE_INDEX, SIDES, Flux
from pcdl.physics.grid import Grid
from pcdl.physics.space import Space

Coefficient = Float[Array, "row column"]
Fields = dict[str, Float[Array, "row column"]]
Values = Float[Array, "row column field"]
Energy = Callable[[Fields, Coefficient, Grid], Float[Array, ""]]
Derived = Callable[[Fields, Coefficient, Grid], Fields]
AnyStack = TypeVar(
    "AnyStack", Float[np.ndarray, "count row column"], Float[Array, "count row column"]
)


@dataclass(frozen=True, eq=False)
class Problem:
    """The unknown fields are the keys of `grid.boundaries`. Methods take one sample.

    Attributes:
        function: The energy; None for a loaded run whose own energy was not imported.
        derived: Further output fields, such as flux, from the unknowns.
        penalised: The energy holds its own boundary penalty. Otherwise Dirichlet values are built
            into the unknowns, and the work of the boundary fluxes is added to the energy.
        maximised: The fields in which a saddle-point energy has its maximum.
        powers: Where scaling K by c scales each output by c**power exactly, those powers.
    """

    grid: Grid
    function: Energy | None
    derived: Derived | None = None
    penalised: bool = False
    maximised: tuple[str, ...] = ()
    powers: Mapping[str, int] | None = None

    @cached_property
    def space(self) -> Space:
        if not self.penalised:
            return Space(self.grid)
        free = {name: dict.fromkeys(SIDES, Flux()) for name in self.grid.boundaries}
        return Space(replace(self.grid, boundaries=free))

    @cached_property
    def output_names(self) -> tuple[str, ...]:
        unknowns = self.space.names
        outputs = jax.eval_shape(self.outputs, self.space.lift, jnp.ones(self.grid.shape))
        return unknowns + tuple(name for name in outputs if name not in unknowns)

    @cached_property
    def pinned(self) -> dict[str, Bool[np.ndarray, "row column"]]:
        """Where a boundary condition sets each output, so that it is the same for any unknowns."""
        values = np.random.default_rng(0).normal(size=(2, *self.space.free.shape))
        k = jnp.ones(self.grid.shape)
        outputs = devices.jit(jax.vmap(lambda v: self.outputs(self.space.impose(v), k)))(values)
        return {name: np.equal(*np.asarray(pair)) for name, pair in outputs.items()}

    def normalise(self, k: AnyStack) -> tuple[AnyStack, dict[str, Any]]:
        """K over its geometric mean, if `powers` allow, and the factor that restores each output.

        It works on NumPy arrays, in their own precision, and on JAX arrays.
        """
        xp = k.__array_namespace__()
        if self.powers is None:
            return k, dict.fromkeys(self.output_names, xp.ones_like(k[:, :1, :1]))
        scale = xp.exp(xp.mean(xp.log(k), axis=(1, 2), keepdims=True))
        return k / scale, {name: scale ** self.powers[name] for name in self.output_names}

    def named(self, values: Values) -> Fields:
        """Channels by name. A model that differentiates itself appends `<name>_dx`, `<name>_dy`."""
        names = [name + suffix for suffix in ("", "_dx", "_dy") for name in self.space.names]
        return {names[i]: values[..., i] for i in range(values.shape[-1])}

    def outputs(self, values: Values, k: Coefficient) -> Fields:
        fields = self.named(values)
        unknowns = {name: fields[name] for name in self.space.names}
        return unknowns | (self.derived(fields, k, self.grid) if self.derived else {})

    def energy(self, values: Values, k: Coefficient) -> Float[Array, ""]:
        assert self.function is not None
        fields = self.named(values)
        # GPUs default to a shorter mantissa in matrix products, which a user's energy may hold.
        with jax.default_matmul_precision("highest"):
            total = self.function(fields, k, self.grid)
        for name, boundary in self.space.grid.boundaries.items():
            for side, condition in boundary.items():
                if isinstance(condition, Flux):
                    inflow = condition.value * self.grid.side_lengths(side)
                    total -= jnp.sum(inflow * fields[name][SIDE_INDEX[side]])
        return total

    def residual(self, values: Values, k: Coefficient) -> Values:
        """The energy's gradient in the free unknowns: zero at the solution."""
        return jnp.where(self.space.free, jax.grad(self.energy)(values, k), 0)

    def residual_norm(self, values: Values, k: Coefficient) -> Float[Array, ""]:
        """Its size in the norm dual to the Laplacian's, which goes with the error in the slope."""
        residual = self.residual(values, k)
        return jnp.sqrt(jnp.abs(jnp.vdot(residual, self.space.solve(residual))))

    def respond(
        self, values: Values, k: Coefficient, load: Values, iterations: int, tolerance: float = 0.0
    ) -> Values:
        """The inverse Hessian at `values` times `load`; for the residual, that is a Newton step.

        It is approximated by conjugate gradients, preconditioned by the Poisson solve. With no
        iterations it is the Poisson solve alone.
        """
        if iterations == 0:
            return self.space.solve(load)
        _, hessian = jax.linearize(lambda v: self.residual(v, k), values)
        return jax.scipy.sparse.linalg.cg(
            hessian, load, M=self.space.solve, maxiter=iterations, tol=tolerance
        )[0]
