"""The reference for an energy that has no solver of its own: its minimum, found to convergence.

It is SciPy's trust-region Newton method in float64, with derivatives from JAX. The unknowns are
whitened by the Laplacian, which makes the number of iterations independent of the grid's size.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.optimize import minimize

from pcdl.arrays.stacks import Inputs, Stacks, cast, count, take
from pcdl.errors import PcdlError
from pcdl.physics.poisson import Poisson
from pcdl.physics.problem import Problem
from pcdl.physics.space import Values

Solver = Callable[[Inputs], Stacks]

TOLERANCE = 1e-7  # on the gradient, relative to that at the start
ACCEPTED = 1e-5  # where rounding in the energy stops the method short of TOLERANCE


def make_minimiser(problem: Problem) -> Solver:
    space = problem.space

    def values(x: Float[Array, " unknown"], k: Inputs) -> Values:
        return space.lift(k) + space.apply(Poisson.colour, x.reshape(space.free.shape))

    def energy(x: Array, k: Inputs) -> Array:
        return problem.total(values(x, k), k)

    value_and_gradient = jax.jit(jax.value_and_grad(energy))
    curvature = jax.jit(lambda x, v, k: jax.jvp(lambda x: jax.grad(energy)(x, k), (x,), (v,))[1])
    outputs = jax.jit(lambda x, k: problem.outputs(values(x, k), k))

    def minimise(k: Inputs, index: int) -> dict[str, Array]:
        start = np.zeros(space.free.size)
        gradient = np.asarray(value_and_gradient(start, k)[1])
        slope = np.linalg.norm(gradient)
        if slope == 0:
            return outputs(start, k)
        # SciPy's radii and tolerances are absolute, so measure in units of the first Newton step.
        length = slope**3 / (abs(gradient @ curvature(start, gradient, k)) or slope**3)

        def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = value_and_gradient(length * x, k)
            return float(value) / (length * slope), np.asarray(gradient) / slope

        result = minimize(
            scaled,
            start,
            jac=True,
            hessp=lambda x, v: np.asarray(curvature(length * x, v, k)) * (length / slope),
            method="trust-ncg",
            options={"gtol": TOLERANCE, "maxiter": 200},
        )
        if not np.linalg.norm(result.jac) <= ACCEPTED:
            raise PcdlError(
                f"found no minimum of the energy for input {index} (its gradient fell by a factor "
                f"of {1 / np.linalg.norm(result.jac):.3g}). Is it smooth and bounded below? Check "
                "its signs, and that a side or a term holds each field in place"
            )
        return outputs(length * result.x, k)

    def solve(stack: Inputs) -> Stacks:
        with jax.enable_x64():
            solved = [minimise(cast(take(stack, i), float), i) for i in range(count(stack))]
            names = dict.fromkeys([*space.names, *solved[0]])
            return {name: np.stack([fields[name] for fields in solved]) for name in names}

    return solve
