"""Time stepping and its derivatives, against exact solutions and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from pcdl import Schedule
from tests.solvers import random_gradients

slow = pytest.mark.slow
BOX = pcdl.Grid(2, centring="cell", boundaries={"u": {}})
YEAR = 365 * 86400.0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, *(pytest.param(n, marks=slow) for n in (0, 1))])
def test_gradients_are_those_of_finite_differences(seed):
    errors = [error for error, _ in random_gradients.check(seed, 6)]
    assert np.max(errors) <= random_gradients.ALLOWED


def forced(fields, inputs, grid):
    pulse = jnp.exp(-(((grid.time - 70) / inputs["width"]) ** 2)) / (inputs["width"] * np.pi**0.5)
    cycle = 1 - jnp.cos(2 * np.pi * grid.time)
    return inputs["base"] + inputs["cycle"] * cycle + inputs["pulse"] * pulse


FORCED = pcdl.Transient(BOX, rate=forced, times=[100.0])
CALM = {"base": 0.0, "cycle": 0.0, "pulse": 0.0, "width": 3.0}


@pytest.mark.parametrize(
    ("inputs", "integral"),
    [
        ({"pulse": 1.0}, 1),
        ({"pulse": 100.0, "base": 1.0}, 200),
        ({"pulse": 100.0, "base": 1.0, "width": 0.05}, 200),
        ({"cycle": 1.0, "base": 1.0}, 200),
        ({"cycle": 1.0}, 100),
    ],
)
def test_a_smooth_forcing_is_not_stepped_over(inputs, integral):
    np.testing.assert_allclose(pcdl.solve(FORCED, CALM | inputs)["u"], integral, rtol=2e-3)


@slow
def test_a_forcing_that_is_switched_off_has_its_gradient_and_no_second_one():
    def last(inputs):
        return pcdl.solve(FORCED, inputs)["u"][0, 0]

    found = jax.grad(last)(CALM)
    np.testing.assert_allclose([found[x] for x in ("base", "cycle", "pulse")], [100, 100, 1], 5e-3)
    with pytest.raises(pcdl.PcdlError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(last), CALM)


def test_a_scheduled_pulse_of_a_second_counts_after_ten_years():
    pulse = Schedule([0, 10 * YEAR, 10 * YEAR + 1], [0, 1, 0])
    grid = pcdl.Grid(2, centring="cell", boundaries={"pressure": {}})
    problem = pcdl.Transient(grid, pcdl.physics.Darcy(pulse), times=[11 * YEAR])
    np.testing.assert_allclose(pcdl.solve(problem, 1e-9 * np.ones(2))["pressure"], 1, rtol=1e-4)
    own = pcdl.Transient(
        BOX, rate=lambda f, k, g: pulse(g.time), times=[11 * YEAR], breaks=pulse.times
    )
    with pytest.raises(pcdl.PcdlError, match="float64"):
        pcdl.solve(own, np.ones(2))


def test_given_steps_are_backward_eulers():
    steps = [0.1, 0.3, 0.3 + 0.7]
    problem = pcdl.Transient(
        BOX, rate=lambda f, k, _: -k * f["u"] ** 2, times=[0.5, 1], initial=3.0, steps=steps
    )
    u, expected = 3.0, []
    for length in (0.1, 0.2, 0.2, 0.5):
        u = (np.sqrt(1 + 8 * length * u) - 1) / (4 * length)
        expected.append(u)
    found = pcdl.solve(problem, np.full(2, 2.0))
    assert found.iterations == 4
    np.testing.assert_allclose(found["u"][:, 0], expected[2:], rtol=1e-4)


@slow
def test_a_run_far_longer_than_was_planned_for_has_its_gradient_in_a_batch(monkeypatch):
    monkeypatch.setattr("pcdl.solvers.integration.PLANNED_STEPS", 20)
    grid = pcdl.Grid(1, centring="cell", boundaries={"x": {}, "v": {}})

    def spring(fields, inputs, grid):
        return {"x": inputs["w"] * fields["v"], "v": -inputs["w"] * fields["x"]}

    problem = pcdl.Transient(grid, rate=spring, times=[1.0], initial={"x": 1.0, "v": 0.0})

    def position(w):
        solution = pcdl.solve(problem, {"w": w}, tolerance=1e-4)
        return solution["x"][0, 0], solution.iterations

    speeds = np.array([2.0, 80.0])
    slopes, steps = jax.vmap(jax.grad(position, has_aux=True))(speeds)
    assert steps[1] > 200
    np.testing.assert_allclose(slopes, -np.sin(speeds), atol=2e-3)


@slow
def test_a_gradient_passes_through_a_jump_in_storage():
    """A tank of area 0.1 drains to its brim at 1, and then at a tenth of that pace."""
    problem = pcdl.Transient(
        BOX,
        rate=lambda fields, inputs, grid: -fields["u"],
        storage=lambda fields, inputs, grid: jnp.where(fields["u"] > 1, 0.1, 1.0),
        initial="u0",
        times=[1.0],
    )
    found = jax.value_and_grad(lambda u0: pcdl.solve(problem, {"u0": u0})["u"][0, 0])(2.0)
    level = np.exp(-1) * 2**0.1
    np.testing.assert_allclose(found, [level, 0.1 * level / 2], rtol=1e-2)


@slow
def test_drawdown_after_a_steady_period_does_not_depend_on_the_first_guess():
    grid = pcdl.Grid(12, width=1200.0, centring="cell", boundaries={"h": {"left": 50.0}})
    pumping = Schedule([0, 1], [0.0, -1e-4])

    def rate(fields, inputs, grid):
        return grid.laplacian(fields["h"], k=500.0) + 1e-3 + pumping(grid.time) * (grid.x > 1100)

    given = {"times": [1, 2, 11], "breaks": [1], "storage": Schedule([0, 1], [0.0, 1e-2])}
    problem = pcdl.Transient(grid, rate=rate, initial="guess", **given)
    with jax.enable_x64():
        exact = np.asarray(pcdl.solve(problem, {"guess": 51.0}, tolerance=1e-8)["h"])
        for guess in (51.0, -1e4):
            heads = np.asarray(pcdl.solve(problem, {"guess": guess})["h"])
            np.testing.assert_allclose(heads, exact, rtol=0, atol=1e-3 * np.ptp(exact[:, -1]))


def test_a_failed_solve_is_nan_under_jit_unless_its_last_iterate_is_asked_for():
    grid = pcdl.Grid(20, 20, boundaries={"pressure": {"left": 1.0, "right": 0.0}})
    problem = pcdl.Problem(grid, pcdl.physics.darcy_energy)
    k = np.exp(np.random.default_rng(0).normal(size=grid.shape))
    stopped = jax.jit(lambda last: pcdl.solve(problem, k, max_iterations=1, last_iterate=last))
    assert not stopped(False).converged and np.isnan(stopped(False)["pressure"]).all()
    assert np.isfinite(stopped(True)["pressure"]).all()


def test_a_field_may_set_out_from_rest_as_a_high_power_of_time():
    def rate(fields, k, grid):
        return {"a": Schedule([0, 5], [0.0, 1.0])(grid.time), "b": 8 * fields["a"] ** 7}

    grid = pcdl.Grid(1, centring="cell", boundaries={"a": {}, "b": {}})
    found = pcdl.solve(pcdl.Transient(grid, rate=rate, times=[7], breaks=[5]), np.ones(1))
    np.testing.assert_allclose(found["b"], 2**8, rtol=1e-3)


def test_changes_below_the_rounding_of_a_large_value_add_up():
    times = np.arange(1, 2001)
    problem = pcdl.Transient(BOX, rate=lambda *_: 2e-5, times=times, initial=1500.0)
    np.testing.assert_allclose(pcdl.solve(problem, np.ones(2))["u"][-1], 1500.04, atol=2e-4, rtol=0)
