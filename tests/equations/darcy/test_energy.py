"""The training energy, its flux and its bounds, against the independent NumPy solver."""

from functools import partial

import jax
import numpy as np
import pytest

from pcdl.arrays.stacks import take, wrap
from pcdl.equations.darcy import bounds as darcy_bounds
from pcdl.equations.reference import solve_reference
from pcdl.grid.boundary import Dirichlet, Flux
from pcdl.grid.grid import Grid
from pcdl.physics import Darcy, darcy_energy
from pcdl.problems.scaling import Scales
from pcdl.problems.steady import Problem

ROWS, COLUMNS = 7, 10
DRIVEN = {"left": Dirichlet(1.0), "right": Dirichlet(0.0), "top": Flux(), "bottom": Flux()}
GENERAL = {
    "left": Dirichlet(np.linspace(1, 2, ROWS)),
    "right": Dirichlet(0.3),
    "top": Flux(np.linspace(-1, 2, COLUMNS)),
    "bottom": Flux(0.4),
}
SOURCE = np.random.default_rng(0).normal(size=(ROWS, COLUMNS))
CENTRINGS = pytest.mark.parametrize("centring", ["node", "cell"])


def problem_for(sides, centring="node", width=1.5, height=0.8, **law):
    grid = Grid(ROWS, COLUMNS, width, height, centring, {"pressure": sides})
    return Problem(grid, Darcy(**law))


@CENTRINGS
@pytest.mark.parametrize("alphas", [(0.0, 0.0), (1.0, 1.0)])
def test_the_solver_finds_the_energys_minimum_and_the_same_flux(centring, alphas):
    law = {"source": SOURCE, "alphas": alphas}
    problem = problem_for(GENERAL, centring, **law)
    k = np.exp(np.random.default_rng(1).normal(size=(ROWS, COLUMNS)))
    solution = take(solve_reference(problem, k[None]), 0)
    with jax.enable_x64():
        u = solution["pressure"][..., None]
        residual, outputs = jax.jit(lambda u: (problem.residual(u, k), problem.outputs(u, k)))(u)
    np.testing.assert_allclose(residual, 0, atol=1e-9)
    for name in ("flux_x", "flux_y"):
        np.testing.assert_allclose(outputs[name], solution[name], atol=1e-8)


def test_the_energy_as_users_write_it_is_the_five_point_energy():
    grid = problem_for(DRIVEN).grid
    u, k = np.random.default_rng(2).uniform(0.5, 2, (2, ROWS, COLUMNS)).astype("float32")
    ux, uy = grid.gradient(u)
    by_hand = float(grid.integrate(k * (ux**2 + uy**2) / 2))
    assert float(darcy_energy({"pressure": u}, k, grid)) == pytest.approx(by_hand, rel=1e-5)


def energy_norm(grid, k, error):
    """Edge by edge, from the definition of the discretisation."""
    dx, dy = grid.dx, grid.dy
    if grid.on_nodes:
        tx, ty = (k[:, 1:] + k[:, :-1]) / 2 * dy / dx, (k[1:] + k[:-1]) / 2 * dx / dy
        tx[[0, -1]] /= 2
        ty[:, [0, -1]] /= 2
        sides = 0
    else:
        tx, ty = (
            2 / (1 / k[:, 1:] + 1 / k[:, :-1]) * dy / dx,
            2 / (1 / k[1:] + 1 / k[:-1]) * dx / dy,
        )
        sides = np.sum((2 * dy / dx * k * error**2)[:, [0, -1]])
    inner = np.sum(tx * np.diff(error, axis=1) ** 2) + np.sum(ty * np.diff(error, axis=0) ** 2)
    return np.sqrt(inner + sides)


@CENTRINGS
@pytest.mark.parametrize("sides, source", [(DRIVEN, 0.0), (GENERAL, SOURCE)], ids=["driven", "any"])
def test_bounds_hold_for_arbitrary_predictions(centring, sides, source):
    problem, rng = problem_for(sides, centring, source=source), np.random.default_rng(3)
    bound, ratios = jax.jit(partial(darcy_bounds.error_bounds, problem)), []
    stack = np.exp(rng.choice([0, 0.3, 1, 3], (200, 1, 1)) * rng.normal(size=(200, ROWS, COLUMNS)))
    solutions = solve_reference(problem, stack)
    for i, k in enumerate(stack):
        solution = take(solutions, i)
        error = 10 ** rng.uniform(-6, 2) * rng.normal(size=k.shape).cumsum(rng.integers(2))
        error *= problem.space.free[..., 0] | (rng.random() < 0.3)  # some miss the boundary values
        with jax.enable_x64():
            found = jax.device_get(bound({"pressure": solution["pressure"] + error}, wrap(k)))
        ratios.append(found["error_bound"] / energy_norm(problem.grid, k, error))
        if sides is DRIVEN:
            lower, upper = (found[f"effective_permeability_{end}"] for end in ("lower", "upper"))
            assert 0 <= lower <= solution["effective_permeability"] <= upper
    assert min(ratios) >= 1
    assert np.median(ratios) < 2


def test_natural_scales_follow_the_units():
    def scales(sides, k):
        problem, examples = problem_for(sides, width=40.0, height=10.0), np.full((ROWS, COLUMNS), k)
        return problem.dimensionless(examples, relative=False).units.scales

    assert scales(DRIVEN, 1.0) == Scales(1.0, 1.0, 1.0, 20.0, offsets={"pressure": 0.0})
    pascals = DRIVEN | {"left": 3e5, "right": 1e5}
    assert scales(pascals, 1e-13) == Scales(1e-13, 2e5, 1e-13, 20.0, offsets={"pressure": 1e5})


@CENTRINGS
@pytest.mark.parametrize("shape", [{"columns": 5}, {"rows": 3, "columns": 4, "layers": 5}])
def test_layers_in_series_carry_one_flux_in_any_rank(centring, shape):
    """Along the first axis of the array, which is x on a line and z in a volume."""
    ends, flux = (("left", "right"), "flux_x") if len(shape) == 1 else (("front", "back"), "flux_z")
    grid = Grid(
        **shape,
        centring=centring,
        boundaries={"pressure": dict(zip(ends, (1.0, 0.0), strict=True))},
    )
    k = np.array([1.0, 4.0, 2.0, 8.0, 3.0])
    if centring == "node":
        resistance = np.r_[0, np.cumsum(2 / (k[1:] + k[:-1])) / 4]
        total = resistance[-1]
    else:
        resistance, total = (np.cumsum(1 / k) - 0.5 / k) / 5, np.mean(1 / k)
    u, k = (np.broadcast_to(x, grid.shape[::-1]).T for x in (1 - resistance / total, k))
    problem = Problem(grid, darcy_energy)
    residual, outputs = jax.jit(lambda u: (problem.residual(u, k), problem.outputs(u, k)))(
        u[..., None]
    )
    np.testing.assert_allclose(residual, 0, atol=1e-5)
    np.testing.assert_allclose(outputs.pop(flux), 1 / total, rtol=1e-5)
    assert all(np.abs(x).max() < 1e-5 for name, x in outputs.items() if name != "pressure")
