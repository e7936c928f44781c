"""Refusing the energies for which `grid.gradient` is not consistent on cells.

`grid.half_cells` says where the gradient's normal component is taken as zero. That is harmless if
the equations do not depend on it, as with any isotropic energy. With a cross term, as in
elasticity, they do, and not even a linear solution would be exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs
from pcdl.backend.devices import compiler_options
from pcdl.errors import PcdlError
from pcdl.grid.half_cells import has_missing_slopes, with_slopes
from pcdl.grid.operators import Corners
from pcdl.grid.schedule import TIME
from pcdl.grid.space import Values
from pcdl.problems.rescaling import offsets
from pcdl.problems.semidiscrete import Semidiscrete
from pcdl.problems.system import System, term_arguments
from pcdl.problems.terms import Energy

NEGLIGIBLE = 1e-5  # of the response to any other gradient: rounding may leave such a cross term


def check_cross_terms(problem: System, inputs: Inputs) -> None:
    """Refuse an energy with such a cross term. `inputs` are one sample's, and may be traced."""
    own = problem.original or problem
    has_energy = any(isinstance(term, Energy) for term in own.terms)
    if not (has_energy and has_missing_slopes(own.grid)):
        return
    if problem.time_shape:
        inputs = Semidiscrete(problem, inputs).inputs | {TIME: 0.0}
    else:
        inputs = problem.units.physical_inputs(inputs)
    to_slope, to_field = _evaluate_now(lambda: _responses(own, inputs))
    for field, _ in np.argwhere(to_slope > NEGLIGIBLE * to_field):
        raise PcdlError(
            f"the energy couples a component of the gradient of {own.space.names[field]} to "
            "another component or field, as elasticity or a full tensor does. On a grid of cells, "
            "that gives wrong results beside inactive cells and on sides with no Dirichlet value. "
            'Use a grid of nodes: centring="node"'
        )


def _responses(problem: System, inputs: Inputs) -> Float[Array, "2 field equation"]:
    """Return how far each field's equations move with a slope where there is none, or any other."""
    space, rng = problem.space, np.random.default_rng(0)
    count, spacing = len(space.names), min(map(problem.grid.spacing, problem.grid.axes))
    rough = spacing * rng.uniform(size=space.free.shape)
    levels = offsets(problem, {})
    state = jnp.asarray([levels.get(name) or 1.0 for name in space.names]) + rough / 10

    def energy(values: Values, slopes: Float[Array, " field"]) -> Array:
        def random_slope(component: Corners, _: int, name: str) -> Corners:
            return slopes[space.names.index(name)] * rng.uniform(size=component.shape)

        fields, given, grid = term_arguments(problem, values, inputs)
        grid = with_slopes(grid, random_slope)
        terms = (term for term in problem.terms if isinstance(term, Energy))
        return sum((term.energy(fields, given, grid) for term in terms), jnp.zeros(()))

    def response(weights: Float[Array, "2 field"]) -> Float[Array, " equation"]:
        tangents = weights[1] * rough, weights[0]
        change = jax.jvp(jax.grad(energy), (state, jnp.zeros(count)), tangents)[1]
        return jnp.nanmax(abs(change).reshape(-1, count), 0)

    return jax.vmap(response)(jnp.eye(2 * count).reshape(-1, 2, count)).reshape(2, count, count)


def _evaluate_now(function: Any) -> np.ndarray:
    """Call `function`, even inside a transformation, with random numbers for any traced values."""
    traced, rng = jax.make_jaxpr(function)(), np.random.default_rng(0)
    constants = [
        rng.uniform(0.5, 1, x.shape).astype(x.dtype) if isinstance(x, jax.core.Tracer) else x
        for x in traced.consts
    ]
    with jax.core.eval_context():
        options = compiler_options(optimise=False)
        run = jax.jit(lambda x: jax.core.eval_jaxpr(traced.jaxpr, x), compiler_options=options)
        return np.asarray(run(constants)[0])
