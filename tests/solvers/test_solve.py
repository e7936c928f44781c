"""`pcdl.solve` against the direct solver, and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from pcdl.arrays.stacks import wrap
from pcdl.physics import Darcy
from tests.solvers import direct

SIDES = {"pressure": {"left": 4.05e7, "right": 3.95e7}}


def rough(*shape):
    return 1e-15 * np.exp(np.random.default_rng(0).normal(size=shape))


@pytest.fixture(scope="module")
def problem():
    return pcdl.Problem(pcdl.Grid(5, 7, 900.0, 400.0, boundaries=SIDES), Darcy())


@pytest.mark.parametrize(
    "grid",
    [
        pcdl.Grid(11, boundaries=SIDES),
        pcdl.Grid(3, 4, [1, 2, 4, 1], 30.0, "cell", SIDES, layers=3, depth=[0.1, 0.3, 0.1]),
        pcdl.Grid(2, 4, layers=3, boundaries={"pressure": {"front": 1.0, "top": {"flux": 1e-15}}}),
    ],
    ids=["line", "uneven cells", "volume of nodes"],
)
def test_multigrid_agrees_with_the_direct_solver_in_any_rank(grid):
    k, law = rough(*grid.shape), Darcy(anisotropy=(1, 2, 0.1))
    with jax.enable_x64():
        solution = pcdl.solve(pcdl.Problem(grid, law), k)
    exact, _ = direct.solve(law, grid, wrap(k))
    assert solution.converged
    np.testing.assert_allclose(solution["pressure"], exact, rtol=0, atol=1e-8 * np.ptp(exact))


@pytest.mark.slow
def test_a_tolerance_and_a_guess_save_iterations_and_failure_is_reported(problem):
    k = rough(3, 5, 7)
    loose, tight = (pcdl.solve(problem, k, tolerance=x) for x in (1e-1, 1e-4))
    assert (loose.iterations < tight.iterations).all() and tight.converged.all()
    guessed = pcdl.solve(problem, k, tolerance=1e-4, guess=loose)
    assert (guessed.iterations < tight.iterations).all()
    with pytest.warns(pcdl.PcdlWarning, match="3 of 3 solves did not converge"):
        assert not pcdl.solve(problem, k, tolerance=1e-4, max_iterations=1).converged.any()
    with pytest.raises(pcdl.PcdlError, match="tolerance must be a positive"):
        pcdl.solve(problem, k, tolerance=-1)


@pytest.mark.slow
def test_a_wells_rate_has_the_gradient_of_finite_differences():
    wells = {
        "in": {"column": 0, "row": 0, "radius": 0.1, "rate": 3e-9},
        "near": {"column": 1, "row": 2, "radius": 0.1, "pressure": 3.95e7},
        "far": {"column": 3, "row": 2, "radius": 0.1, "pressure": 3.95e7, "layers": [1]},
    }
    grid = pcdl.Grid(3, 4, 40.0, 30.0, "cell", {"pressure": {}}, layers=2, depth=4.0)
    problem, k = pcdl.Problem(grid, Darcy(wells=wells)), rough(2, 2, 3, 4)
    direction = np.random.default_rng(1).normal(size=grid.shape)

    def rate(k):
        return pcdl.solve(problem, k)["well_rates"][2]

    def direct_rate(k):
        pressure, _ = direct.solve(problem.energy, grid, wrap(k))
        return float(problem.energy.well_term.bores(pressure, wrap(k), grid).rate[2])

    with jax.enable_x64():
        rates, gradients = jax.jit(jax.vmap(jax.value_and_grad(rate)))(jnp.asarray(k))
        for one, value, gradient in zip(k, rates, np.asarray(gradients), strict=True):
            up, down = (direct_rate(one * (1 + step * direction)) for step in (1e-4, -1e-4))
            assert float(value) / direct_rate(one) == pytest.approx(1)
            assert np.vdot(gradient, one * direction) / ((up - down) / 2e-4) == pytest.approx(
                1, 1e-4
            )


def test_an_own_energy_is_differentiated_through_its_boundary_value():
    """The p-Laplacian in series: the flux K u'^3 is the same on every edge."""

    def energy(fields, inputs, grid):
        (slope,) = grid.gradient(fields["u"])
        return grid.integrate(inputs["K"] * slope**4 / 4)

    problem = pcdl.Problem(pcdl.Grid(5, boundaries={"u": {"left": 0.0, "right": "end"}}), energy)
    k = np.array([1.0, 4.0, 2.0, 8.0, 3.0])
    steps = ((k[1:] + k[:-1]) / 2) ** (-1 / 3)
    shape = np.r_[0, np.cumsum(steps)] / steps.sum()

    def solved(end):
        return pcdl.solve(problem, {"K": k[None], "end": end[None]})["u"][0]

    u, response = jax.jvp(solved, (jnp.array(2.0),), (jnp.array(1.0),))
    np.testing.assert_allclose(u, 2 * shape, atol=1e-4)
    np.testing.assert_allclose(response, shape, atol=1e-4)


def test_equal_problems_share_a_program_and_a_changed_value_does_not():
    source, traces = {"value": 1.0}, []

    def energy(fields, k, grid):
        traces.append(grid)
        (slope,) = grid.gradient(fields["u"])
        return grid.integrate(k * slope**2 / 2 - source["value"] * fields["u"])

    def tip():
        problem = pcdl.Problem(pcdl.Grid(5, boundaries={"u": {"left": 0.0}}), energy)
        traces.clear()
        return pcdl.solve(problem, np.ones(5))["u"][-1]

    assert tip() == pytest.approx(0.5) and len(traces) > 1
    assert tip() == pytest.approx(0.5) and len(traces) == 1
    source["value"] = 2.0
    assert tip() == pytest.approx(1.0)
