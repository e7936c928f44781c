"""One step of a diagonally implicit Runge-Kutta method, and the same step again for derivatives.

Every stage solves `masses (x - base) / (gamma length) + outflow(state + x) = 0` for the change x
within the step. The last stage is the result. So a point with no mass satisfies its algebraic
equation after every step, whatever it began with.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from pcdl.grid.schedule import Instant
from pcdl.grid.space import Operator, Values
from pcdl.problems.semidiscrete import Semidiscrete
from pcdl.problems.terms import Scalar, Traits
from pcdl.solvers.gmres import gmres, or_one
from pcdl.solvers.linear import BlockMultigrid, ByField
from pcdl.solvers.probing import probe_stencils

Stages = Float[Array, "stage *point field"]

BASIS = 24  # vectors of GMRES
RESTARTS = 20  # of a derivative's linear solve
JUMP = 2.0  # a mass that changes by this factor within a step has jumped


class Tableau(NamedTuple):
    """Butcher's matrix, whose diagonal is constant, and the weights of any lower-order result."""

    matrix: Float[np.ndarray, "stage stage"]
    embedded: Float[np.ndarray, " stage"] | None = None


BACKWARD_EULER = Tableau(np.ones((1, 1)))
# Hairer and Wanner's L-stable method of order 4, with an embedded one of order 3.
SDIRK4 = Tableau(
    np.array(
        [
            [1 / 4, 0, 0, 0, 0],
            [1 / 2, 1 / 4, 0, 0, 0],
            [17 / 50, -1 / 25, 1 / 4, 0, 0],
            [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
            [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
        ]
    ),
    np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0]),
)


class Span(NamedTuple):
    """Where a step lies. Time counts from the start of its interval, and so keeps its digits."""

    interval: Int[Array, ""]
    offset: Scalar
    length: Scalar


def rms(values: Values) -> ByField:
    """Return each field's root mean square, with no underflow."""
    values = abs(lax.stop_gradient(values)).reshape(-1, values.shape[-1])
    unit = or_one(values.max(0))
    return unit * jnp.sqrt(jnp.mean((values / unit) ** 2, 0))


class TimeStep:
    """The equations of one step from `state`, with a preconditioner that serves all its stages.

    Attributes:
        jacobian: That of the outflow as the step begins.
        stored: The points that have a mass.
    """

    def __init__(self, ode: Semidiscrete, method: Tableau, span: Span, state: Values) -> None:
        self.ode, self.method, self.span, self.state = ode, method, span, state
        self.free, self.lag = ode.space.free, method.matrix[0, 0] * span.length
        frozen = ode.with_inputs(lax.stop_gradient(ode.inputs))
        begun = lax.stop_gradient(state)
        self.masses = frozen.masses(begun, self.instant(0.0))
        self.stored = (self.masses > 0) & self.free
        self.jacobian = jax.linearize(lambda u: frozen.outflow(u, self.instant(0.0)), begun)[1]

        def shifted(x: Values) -> Values:
            return self.masses / self.lag * x + self.jacobian(x)

        grid = ode.space.grid
        self.cycle = BlockMultigrid(grid, probe_stencils(grid, shifted, state.dtype), Traits())
        # A residual over this weight is about the most error that it can stand for.
        diagonal = self.cycle.diagonal(state)
        algebraic = jnp.where(diagonal > 0, diagonal / max(grid.shape), 1)
        self.weight = jnp.where(self.stored, self.masses / self.lag, algebraic)

    def instant(self, share: Any) -> Instant:
        return self.ode.instant(self.span.interval, self.span.offset + share * self.span.length)

    def jump(self, x: Values, share: Any = 1.0) -> tuple[Values, Bool[Array, "*point field"]]:
        """Return the masses at `x`, and where they have jumped, if the step can adapt to that."""
        masses = self.ode.masses(self.state + x, self.instant(share))
        jumped = (masses > JUMP * self.masses) | (self.masses > JUMP * masses)
        return masses, jumped & self.stored & (masses > 0) & (self.method.embedded is not None)

    def equations(self, x: Values, base: Values, share: Scalar) -> Values:
        """Return a stage's residual. Across a jump it might have no root, so the mass lags."""
        masses, jumped = self.jump(x, share)
        gain = jnp.where(jumped, self.masses, masses) * ((x - base) / self.lag)
        outflow = self.ode.outflow(self.state + x, self.instant(share))
        return jnp.where(self.free, gain + outflow, 0)

    def solve(
        self, remainder: Values, aim: Callable[[Values], ByField], limit: int, nudge: Values
    ) -> tuple[Stages, ByField]:
        """Return the stages, and the error that Newton's method leaves in them.

        `remainder` is the part of the last step's change that rounding kept out of the state.
        With an embedded method, the last stage is solved twice more, which damps what is stiff in
        both: from the lower-order result, and from its own base plus `nudge`.
        """
        matrix, count = self.method.matrix, len(self.method.matrix)
        weights, shares = np.tril(matrix, -1) / matrix[0, 0], matrix.sum(1)
        if self.method.embedded is not None:
            lower = self.method.embedded / matrix[0, 0] - np.eye(count)[-1]
            weights, shares = np.vstack([weights, lower, weights[-1]]), np.r_[shares, 1, 1]

        def stage(carry: tuple, row: tuple) -> tuple[tuple, Values]:
            (x, gains, unsolved), (number, weights, share, stretch) = carry, row
            base = remainder + jnp.tensordot(weights, gains, 1, precision="highest")
            is_nudged = number > count
            base += jnp.where(is_nudged, nudge, 0)
            # One stage that fails condemns the step.
            is_wanted = (unsolved <= 100 * aim(x)).all() & (~is_nudged | nudge.any())
            equations = partial(self.equations, base=base, share=share)
            guess = jnp.where(self.stored, stretch * x, x)  # as if it moved at a steady pace
            x, left = self._newton(equations, guess, aim, limit * is_wanted)
            gains = gains.at[number].set(x - base, mode="drop")
            return (x, gains, jnp.where(is_wanted & ~is_nudged, unsolved + left, unsolved)), x

        first = remainder, jnp.stack([0 * self.state] * count), 0 * rms(self.state)
        tables = weights, shares, np.r_[1, shares[1:] / shares[:-1]]
        rows = np.arange(len(shares)), *(jnp.asarray(x, self.state.dtype) for x in tables)
        (*_, unsolved), stages = lax.scan(stage, first, rows)
        return stages, unsolved

    def replay(self, stages: Stages, rtol: Any) -> Values:
        """Return the state that the solved `stages` lead to, as a differentiable function."""
        matrix = self.method.matrix

        def solve_linear(operator: Operator, load: Values) -> Values:
            return self._restarted(operator, load, rtol)

        def solve_tangent(jacobian: Operator, load: Values) -> Values:
            def within(x: Values) -> Values:
                return jacobian(jnp.where(self.free, x, 0))

            return lax.custom_linear_solve(within, load, solve_linear, solve_linear)

        def stage(gains: Stages, row: tuple) -> tuple[Stages, Values]:
            number, weights, share, known = row
            base = jnp.tensordot(weights, gains, 1, precision="highest")
            equations = partial(self.equations, base=base, share=share)
            x = lax.custom_root(equations, known, lambda _, x: x, solve_tangent)
            return gains.at[number].set(x - base), x

        tables = np.tril(matrix, -1) / matrix[0, 0], matrix.sum(1)
        rows = np.arange(len(matrix)), *(jnp.asarray(x, stages.dtype) for x in tables), stages
        state = self.state + lax.scan(stage, 0 * stages, rows)[1][-1]
        # Where the mass jumps, it is a perturbation's amount that carries over, and not its height.
        masses, jumped = lax.stop_gradient(self.jump(stages[-1]))
        factor = jnp.where(jumped, self.masses / jnp.where(jumped, masses, 1) - 1, 0)
        return state + factor * (state - lax.stop_gradient(state))

    def _newton(
        self, equations: Operator, guess: Values, aim: Callable[[Values], ByField], limit: Any
    ) -> tuple[Values, ByField]:
        """Solve until the residual or the last step is within the aim, after one step at least."""

        def iterate(carry: tuple) -> tuple:
            x, step, before, _, count, _ = carry
            load, jacobian = jax.linearize(equations, x)
            size = rms(load / self.weight)
            is_solved = (size <= jnp.where(count > 0, aim(x), 0)).all()
            is_worse = (count > 0) & ~is_solved & ~(size < before).any()

            def solved() -> tuple[Values, ByField]:
                rtol = jnp.clip(jnp.nan_to_num(aim(x) / size / 2, nan=1).min(), 1e-4, 1e-3)
                step, left = self._gmres(jacobian, load, rtol)
                return step, jnp.where(left < 0.1, jnp.minimum(rms(step), size), size)

            def halved() -> tuple[Values, ByField]:
                return jnp.where(is_solved, 0, -step / 2), size

            change, error = lax.cond(is_solved | is_worse, halved, solved)
            step = jnp.where(is_worse, step / 2, change)
            is_done = is_solved | (~is_worse & (error <= aim(x)).all()) | (count + 1 >= limit)
            return x - change, step, jnp.where(is_worse, before, size), error, count + 1, is_done

        zeros = 0 * rms(guess)
        count = zeros[0].astype(jnp.int32)
        first = guess, 0 * guess, zeros, zeros, count, count >= limit
        x, _, _, error, *_ = lax.while_loop(lambda carry: ~carry[-1], iterate, first)
        return x, error

    def _gmres(self, operator: Operator, load: Values, rtol: Any) -> tuple[Values, Scalar]:
        """Return one cycle's solution, and the share of the weighted residual that it leaves."""

        def precondition(x: Values) -> Values:
            return jnp.where(self.free, self.cycle(x * self.weight), 0)

        load, units = load / self.weight, rms(load / self.weight)
        if len(units) > 1:  # each field has its own units, and may move only as another drives it
            units += rms(operator(precondition(load)) / self.weight)
        units = jnp.where(units > 0, units, or_one(units.max()))

        def preconditioned(x: Values) -> Values:
            return operator(precondition(x * units)) / self.weight / units

        solution, left, _ = gmres(preconditioned, load / units, BASIS, BASIS, rtol)
        return precondition(solution * units), left

    def _restarted(self, operator: Operator, load: Values, rtol: Any) -> Values:
        """Solve until the residual or the last correction is within `rtol`. Failure is NaN."""
        # An adjoint decays without limit, so the load is first brought to the weights' size.
        is_zero = abs(load).max() < 1e4 * jnp.finfo(load.dtype).tiny
        unit = jnp.where(is_zero, 1, abs(load).max())
        load = jnp.where(self.free & ~is_zero, load / unit, 0) * self.weight.max()

        def cycle(carry: tuple) -> tuple:
            x, _, count = carry
            step, left = self._gmres(operator, load - operator(x), rtol)
            correction = jnp.nan_to_num(rms(step) / rms(x + step)).max() + (left > 0.1)
            return x + step, jnp.where(count > 0, correction, left), count + 1

        def going(carry: tuple) -> Array:
            return (carry[1] > 2 * rtol) & (carry[2] < RESTARTS)

        zero = 0 * rms(load)[0]
        x, error, _ = lax.while_loop(going, cycle, (0 * load, zero + 1, zero.astype(jnp.int32)))
        return jnp.where(error <= 100 * rtol, x / self.weight.max() * unit, jnp.nan)
