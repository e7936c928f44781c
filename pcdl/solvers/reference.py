"""The reference solutions of any problem, for a stack of inputs on the host."""

import numpy as np

from pcdl.arrays.stacks import Inputs, Stacks, cast, count, take
from pcdl.physics.darcy import Darcy
from pcdl.physics.problem import Problem
from pcdl.solvers.darcy import effective_permeability, solve_many
from pcdl.solvers.minimise import make_minimiser


def solve_stack(problem: Problem, inputs: Inputs, refinement: int = 1) -> Stacks:
    """Finite volumes for plane Darcy flow, which add its flows; else the energy's minimum."""
    problem, inputs = problem.reference, cast(inputs, float)
    law = problem.energy
    if not isinstance(law, Darcy) or problem.grid.ndim != 2 or problem.derived:
        return make_minimiser(problem)(inputs)

    def solve(k: np.ndarray, shared: Inputs) -> Stacks:
        grid, source = problem.grid.bind(shared), law.read(shared)[1]
        solution = solve_many(k, grid, source=source, alphas=law.alphas, refinement=refinement)
        inflows = np.stack(list(solution.inflow.values()))
        # With a source, more leaves than enters.
        flows = {"total_flow": np.maximum(inflows.clip(min=0).sum(0), -inflows.clip(max=0).sum(0))}
        if law.power(problem.grid) == 0 and not np.any(source):
            permeability = effective_permeability(solution.inflow, grid)
            flows |= {} if permeability is None else {"effective_permeability": permeability}
        return solution.fields | flows | {f"inflow_{n}": q for n, q in solution.inflow.items()}

    if not isinstance(inputs, dict):
        return solve(inputs, inputs)
    k = problem.coefficient(inputs)
    parts = [solve(k[i : i + 1], take(inputs, i)) for i in range(count(inputs))]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[-1]}
