"""Schedules, time in users' functions, and storage that varies or is zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from pcdl import Schedule

ONE = np.ones(3)


def line(**sides):
    return pcdl.Grid(3, centring="cell", boundaries={"u": sides})


@pytest.mark.slow
def test_a_short_pulse_is_not_stepped_over_and_its_size_has_a_gradient():
    pulse = Schedule([0, 40, 40.01], [0, "q", 0])

    def decay(fields, inputs, grid):
        return -0.02 * fields["u"]

    problem = pcdl.Transient(line(left={"flux": pulse}), rate=decay, times=[40, 100])
    assert problem.breaks == (40, 40.01)

    def stored(q):
        return pcdl.solve(problem, {"q": q})["u"].mean(1)

    for found in jax.jvp(stored, (300.0,), (300.0,)):
        np.testing.assert_allclose(found, [0, 3 * np.exp(-1.2)], rtol=2e-3)


def test_a_rate_that_reads_the_time_keeps_its_order():
    def forced(fields, k, grid):
        return jnp.cos(grid.time) - 50 * (fields["u"] - jnp.sin(grid.time))

    with jax.enable_x64():
        problem = pcdl.Transient(line(), rate=forced, times=[1, 2, 6])
        found = pcdl.solve(problem, ONE, tolerance=1e-4)
        np.testing.assert_allclose(found["u"][:, 0], np.sin([1, 2, 6]), atol=1e-4)
    assert found.iterations < 250


def test_a_scheduled_dirichlet_node_belongs_to_the_period_that_ends():
    sides = {"u": {"left": Schedule([0, 5], [2e7, 2.1e7])}}
    problem = pcdl.Transient(
        pcdl.Grid(3, boundaries=sides),
        rate=lambda fields, k, grid: grid.laplacian(fields["u"], k=k),
        times=[5, 15],
        initial=2e7,
        storage=1e-15,
    )
    found = pcdl.solve(problem, 1e-15 * ONE)
    np.testing.assert_allclose(found["u"], [2e7 * ONE, 2.1e7 * ONE], atol=1e3)


def test_storage_may_depend_on_the_state():
    def storage(fields, k, grid):
        return 2 * fields["u"]

    given = {"times": [3, 8], "initial": 1.0, "storage": storage}
    found = pcdl.solve(pcdl.Transient(line(), rate=lambda *_: 1.0, **given), ONE)
    np.testing.assert_allclose(found["u"][:, 0], [2, 3], rtol=1e-3)  # u^2 = 1 + t


@pytest.mark.slow
def test_a_field_with_no_storage_follows_its_constraint_at_once():
    grid = pcdl.Grid(3, centring="cell", boundaries={"u": {}, "v": {}})
    gain = Schedule([0, 1], [1.0, 8.0])

    def rate(fields, k, grid):
        u, v = fields["u"], fields["v"]
        return {"u": -k * v, "v": gain(grid.time) * u**3 - v**3}

    given = {"times": [0, 1, 2], "initial": {"u": 1.0, "v": 5.0}, "storage": {"u": 1.0, "v": 0.0}}
    problem = pcdl.Transient(grid, rate=rate, breaks=gain.times, **given)
    found, exact = pcdl.solve(problem, ONE, tolerance=1e-4), np.exp([0, -1, -3])
    np.testing.assert_allclose(found["u"][:, 0], exact, rtol=2e-3)
    np.testing.assert_allclose(found["v"][:, 0], exact * [1, 1, 2], rtol=2e-3)
    slope = jax.grad(lambda k: pcdl.solve(problem, k, tolerance=1e-4)["u"][-1, 0])(ONE)
    assert slope[0] == pytest.approx(-3 * exact[-1], rel=5e-3)


@pytest.mark.slow
def test_one_fields_function_may_give_a_storage_of_zero():
    given = {"times": [1], "storage": {"u": lambda fields, k, grid: 0 * fields["u"]}}
    problem = pcdl.Transient(line(), rate=lambda fields, k, grid: 2 - fields["u"], **given)
    np.testing.assert_allclose(pcdl.solve(problem, ONE)["u"], 2, rtol=1e-4)


def test_a_models_time_levels_begin_again_at_each_jump():
    inflow = Schedule([0, 1], [1.0, -2.0])
    problem = pcdl.Transient(
        line(left={"flux": inflow}), rate=lambda *_: 0.0, times=[2], substeps=8
    )
    levels = problem.time_levels
    assert 1 in levels and levels[levels > 1][0] == 1 + 1 / 16
    exact = np.zeros(problem.values_shape)
    exact[:, 0, 0] = 3 * np.where(levels <= 1, levels, 3 - 2 * levels)
    residual = abs(jax.jit(problem.residual)(exact, ONE)).max((1, 2))
    assert np.sum(residual > 1e-3) == 1  # the one step whose formula spans the kink


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Schedule([0, 2, 1], [1, 2, 3]), "sorted and distinct, but 1 follows 2"),
        (lambda: Schedule([1, 2], [1, 2]), "the first is 0"),
        (lambda: Schedule([0, 1], [1]), "one for each of its 2 times"),
        (lambda: Schedule([0, 1], [1, np.nan]), "finite"),
        (lambda: pcdl.Problem(line(left=Schedule([0], [1])), lambda *_: 0.0), "needs a transient"),
        (lambda: pcdl.Transient(line(), rate=abs, times=[1], storage=-1), "positive, or zero"),
    ],
)
def test_an_ill_posed_schedule_is_named(build, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        build()


def test_a_step_does_not_pass_over_a_jump_in_storage():
    """A tank drains in no time to its brim at 1, and from there at the rate of its whole area."""
    problem = pcdl.Transient(
        pcdl.Grid(1, 2, centring="cell", boundaries={"u": {}}),
        rate=lambda fields, k, grid: -k * fields["u"],
        storage=lambda fields, k, grid: jnp.where(fields["u"] > 1, 1e-6, 1.0),
        initial=2.0,
        times=[1.0],
    )
    solution = pcdl.solve(problem, np.ones((1, 2)))
    assert solution.converged
    np.testing.assert_allclose(solution["u"], np.exp(-1), atol=5e-3)
