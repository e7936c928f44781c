"""`converged` means correct, and a failure says why."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from pcdl.physics import Darcy
from tests.solvers import random_cases

pytestmark = pytest.mark.filterwarnings("ignore::pcdl.PcdlWarning")
ENDS = {"left": 1.0, "right": 0.0}


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow), 3])
def test_a_converged_error_is_within_the_tolerance(seed):
    for method, converged, ratio, contrast in random_cases.check(seed, 20):
        # Only float32 may give up, and only where the conductances span more digits than it has.
        assert converged or (method == "solve, float32" and contrast > 1e7)
        assert ratio <= 1 or not converged


def section(active=None):
    grid = pcdl.Grid(20, 20, 2e4, 20.0, "cell", {"pressure": ENDS}, active=active)
    problem = pcdl.Problem(grid, Darcy())
    return random_cases.Case(problem, [np.full(20, 1e3), np.ones(20)], (1, 1, 1), ENDS, {})


def test_flat_cells_among_inactive_ones_meet_the_tolerance():
    case = section(np.random.default_rng(0).random((20, 20)) < 0.8)
    for barrier, tolerance in [(1.0, 1e-2), (1e-3, 1e-2), (1e-6, 1e-3)]:
        k = np.where(np.arange(20) % 7 == 6, barrier, 1) * np.ones((20, 1))
        with jax.enable_x64():
            found = pcdl.solve(case.problem, k, tolerance=tolerance)
        network = random_cases.conductances(case, k)
        exact = random_cases.eliminate(*network)
        assert found.converged
        assert (
            random_cases.relative_error(network, exact, np.asarray(found["pressure"])) < tolerance
        )


@pytest.mark.slow
def test_a_gradient_at_high_contrast_is_right_at_any_scale_of_the_loss():
    grid = pcdl.Grid(13, 14, 14.0, 13.0, "cell", {"pressure": ENDS})
    problem, rng = pcdl.Problem(grid, Darcy()), np.random.default_rng(0)
    case = random_cases.Case(problem, [np.ones(14), np.ones(13)], (1, 1, 1), ENDS, {})
    log_k = 5 * rng.normal(size=grid.shape)

    @jax.jit
    @jax.grad
    def gradient(log_k, scale):
        return scale * pcdl.solve(problem, jnp.exp(log_k), tolerance=2e-4)["pressure"][3, 7]

    def exact(log_k):
        return random_cases.eliminate(*random_cases.conductances(case, np.exp(log_k)))[3 * 14 + 7]

    for scale in (1.0, 1e-19, 1e19):
        found = np.asarray(gradient(log_k, scale), float) / scale
        direction = rng.normal(size=grid.shape)
        expected = (exact(log_k + 1e-4 * direction) - exact(log_k - 1e-4 * direction)) / 2e-4
        assert abs(np.vdot(found, direction) - expected) < 2e-3 * np.linalg.norm(found)


def diffusion(fields, k, grid):
    return grid.integrate(k * sum(g**2 for g in grid.gradient(fields["u"])) / 2)


@pytest.mark.slow
def test_newton_leaves_a_saddle():
    def double_well(fields, k, grid):
        return 0.01 * diffusion(fields, k, grid) + grid.integrate((1 - fields["u"] ** 2) ** 2 / 4)

    problem = pcdl.Problem(
        pcdl.Grid(12, boundaries={"u": {"left": 0.0, "right": 0.0}}), double_well
    )
    found = pcdl.solve(problem, np.ones(12))
    hessian = jax.hessian(problem.total)(found["u"][:, None], np.ones(12)).reshape(12, 12)
    assert found.converged and abs(found["u"]).max() > 0.99
    assert np.linalg.eigvalsh(hessian[1:-1, 1:-1]).min() > 0


@pytest.mark.parametrize("x64", [False, True])
def test_an_unbounded_energy_has_no_minimum(x64):
    def energy(fields, k, grid):
        return diffusion(fields, k, grid) - grid.integrate(fields["u"])

    k = np.exp(np.random.default_rng(0).normal(size=(8, 8)))
    with jax.enable_x64(x64), pytest.warns(pcdl.PcdlWarning, match="bounded below"):
        found = pcdl.solve(
            pcdl.Problem(pcdl.Grid(8, 8, boundaries={"u": {}}), energy), k, tolerance=1e-3
        )
    assert not found.converged and found.status == "no_minimum"


@pytest.mark.parametrize("shape, centring", [((33,), "node"), ((3, 32), "cell")])
def test_the_p_laplacian_is_solved_from_a_flat_start(shape, centring):
    def energy(fields, k, grid):
        squared = sum(g**2 for g in grid.gradient(fields["u"]))
        return grid.integrate(k * squared**1.5 / 3 - fields["u"])

    grid = pcdl.Grid(*shape, centring=centring, boundaries={"u": {"left": 0.0, "right": 0.0}})
    found = pcdl.solve(pcdl.Problem(grid, energy), np.ones(shape), tolerance=1e-4)
    exact = 2 / 3 * (0.5**1.5 - abs(grid.x - 0.5) ** 1.5)
    assert found.converged
    np.testing.assert_allclose(found["u"], exact, atol=2e-3)


@pytest.mark.slow
def test_each_cause_has_its_own_status_and_advice():
    def energy(fields, inputs, grid):
        quartic = grid.integrate(jnp.sqrt(inputs["c"]) * fields["u"] ** 4)
        return diffusion(fields, 1.0, grid) + quartic

    problem = pcdl.Problem(pcdl.Grid(9, boundaries={"u": ENDS}), energy)
    inputs = {"c": np.array([0.0, 1e4, -1.0])}
    found = pcdl.solve(problem, inputs, tolerance=1e-4, max_iterations=2)
    assert np.asarray(found.status).tolist() == ["converged", "iteration_limit", "not_finite"]
    assert "max_iterations" in found.status[1].advice and "NaN" in found.status[2].advice
    assert pcdl.solve(problem, inputs, tolerance=1e-12).status[1] == "rounding"


def test_time_integration_neither_steps_over_a_pole_nor_damps_fast_growth():
    def rate(fields, inputs, grid):
        return inputs["a"] * fields["u"] ** 2 + inputs["b"] * fields["u"]

    grid = pcdl.Grid(2, centring="cell", boundaries={"u": {}})
    problem = pcdl.Transient(grid, times=[0.5, 2.0], initial="u0", rate=rate)
    inputs = {"a": np.array([1, -1e5]), "b": np.array([0, 1e5]), "u0": np.array([1, 1e-3])}
    found = pcdl.solve(problem, inputs, last_iterate=True)
    assert np.asarray(found.status).tolist() == ["blow_up", "converged"]
    np.testing.assert_allclose(found["u"][..., 0], [[2, np.nan], [1, 1]], rtol=1e-3)


def test_growth_through_a_coupling_is_not_damped():
    def rate(fields, k, grid):
        a, b = fields["a"], fields["b"]
        return {"a": 1e5 * (b - a**3), "b": 1e5 * (a - b**3)}

    grid = pcdl.Grid(1, centring="cell", boundaries={"a": {}, "b": {}})
    found = pcdl.solve(pcdl.Transient(grid, times=[1.0], initial=1e-4, rate=rate), np.ones(1))
    assert found.converged and found["a"] == pytest.approx(1, 1e-3)


def test_growth_that_diffusion_outweighs_does_not_shorten_the_steps():
    grid = pcdl.Grid(16, centring="cell", boundaries={"u": ENDS})
    problem = pcdl.Transient(grid, diffusion, times=[1e4], rate=lambda f, *_: 5 * f["u"])
    found, root = pcdl.solve(problem, np.ones(16)), 5**0.5
    assert found.converged and found.iterations < 100
    np.testing.assert_allclose(found["u"][0], np.sin(root * (1 - grid.x)) / np.sin(root), rtol=1e-2)


@pytest.mark.slow
def test_output_times_do_not_count_against_the_limit_on_steps():
    grid, times = pcdl.Grid(2, centring="cell", boundaries={"u": {}}), np.linspace(0.001, 3, 3000)
    problem = pcdl.Transient(grid, times=times, initial=1.0, rate=lambda f, k, _: -k * f["u"])
    found = pcdl.solve(problem, np.ones(2))
    assert found.converged
    np.testing.assert_allclose(found["u"][:, 0], np.exp(-times), rtol=1e-3)


@pytest.mark.parametrize("skin, ky", [(-3.0, 1.0), (-3.3, 1.0), (-2.9, 1e-2)])
def test_a_negative_well_index_is_refused(skin, ky):
    well = {"column": 1, "row": 1, "radius": 0.1, "pressure": 1.0, "skin": skin}
    grid = pcdl.Grid(4, 4, 40.0, 40.0 if ky == 1 else 20.0, "cell", {"pressure": {"left": 0.0}})
    inputs = {"kx": np.ones((1, 4, 4)), "ky": np.full((1, 4, 4), ky)}
    with pytest.raises(pcdl.PcdlError, match="Peaceman's index is negative"):
        pcdl.solve(pcdl.Problem(grid, Darcy(wells={"w": well})), inputs)


def test_a_bore_connects_two_sands():
    active = np.ones((3, 6, 6), bool)
    active[1] = False
    wells = {
        "in": {"column": 0, "row": 0, "radius": 0.1, "rate": 100.0},
        "out": {"column": 5, "row": 5, "radius": 0.1, "pressure": 395.0, "layers": [0]},
    }
    grid = pcdl.Grid(6, 6, 60.0, 60.0, "cell", {"pressure": {}}, layers=3, depth=6.0, active=active)
    found = pcdl.solve(pcdl.Problem(grid, Darcy(wells=wells)), np.full(grid.shape, 100.0))
    assert found.converged and found["well_pressures"][0] == pytest.approx(396.658, abs=1e-3)
    np.testing.assert_allclose(found["pressure"][2], 396.658, atol=1e-3)


@pytest.mark.slow
def test_a_long_grid_is_solved_in_linear_memory():
    grid = pcdl.Grid(2, 40_000, 20_000.0, 1.0, "cell", {"pressure": ENDS})
    k = np.exp(np.sin(grid.x / 25))
    tracemalloc.start()
    with jax.enable_x64():
        found = pcdl.solve(pcdl.Problem(grid, Darcy()), k, tolerance=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.converged and peak < 1e8
    np.testing.assert_allclose(found["flux_x"], 1 / np.mean(1 / k) / 20_000, rtol=1e-4)
