"""Aquifers against analytic solutions, and their gradients against finite differences."""

from datetime import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfc

import pcdl
from pcdl.equations.aquifers.streams import Reach
from pcdl.solvers.upwind import Upwind, UpwindMultigrid

slow = pytest.mark.slow


def strip(k, rate=0.0):
    """An unconfined strip 1,500 m up, between heads 20 m and 10 m above its base."""
    ends, well = [(0, 0, 1520.0), (0, 80, 1510.0)], [(0, 40, rate)]
    period = pcdl.StressPeriod(steady=True, fixed_heads=ends, wells=well)
    grid = pcdl.Grid(1, 81, 810.0, 10.0, "cell")
    return pcdl.Aquifer(grid, 1530.0, 1500.0, k, [period], unconfined=True)


def test_simulate_gives_dupuits_water_table():
    k = np.array([1e-9, 1e-4])[:, None, None] * np.ones((1, 81))
    result = pcdl.simulate(k, pcdl.get_config(None, {"physics.aquifer": strip(1e-5)}))
    exact = 1500 + np.sqrt(np.linspace(20**2, 10**2, 81))
    np.testing.assert_allclose(result["head"][:, 0], [exact] * 2, atol=1e-3, rtol=0)
    np.testing.assert_allclose(result["flow_x"][:, 0, 40], k[:, 0, 0] * 10 * 150 / 800, rtol=1e-3)


@slow
def test_simulate_names_the_input_that_goes_dry():
    config = pcdl.get_config(None, {"physics.aquifer": strip(1e-4, -2e-4)})
    with pytest.raises(pcdl.PcdlError, match=r"input 1 .* dry"):
        pcdl.simulate(np.array([1e-4, 1e-6])[:, None, None] * np.ones((1, 81)), config)


@slow
def test_the_default_steps_follow_a_sudden_rise_in_si_units():
    grid = pcdl.Grid(1, 120, 600.0, 10.0, "cell")
    period = pcdl.StressPeriod(1e4, fixed_heads=[(0, 0, 501.0)])
    aquifer = pcdl.Aquifer(grid, 480.0, 470.0, 1e-5, [period], specific_storage=1e-5, initial=500.0)
    head = pcdl.solve(aquifer.problem, aquifer.k)["head"][0, 0]
    np.testing.assert_allclose(head - 500, erfc((grid.x[0] - 2.5) / 200), atol=0.005)


@slow
def test_a_well_that_nothing_can_feed_is_not_converged():
    period = pcdl.StressPeriod(steady=True, drains=[(0, 0, 5.0, 10.0)], wells=[(0, 3, -1.0)])
    grid = pcdl.Grid(1, 5, 50.0, 10.0, "cell")
    aquifer = pcdl.Aquifer(grid, 10.0, 0.0, 1.0, [period], unconfined=True, upstream=True)
    with pytest.warns(pcdl.PcdlWarning, match="balance the water"):
        assert np.isnan(pcdl.solve(aquifer.problem, aquifer.k)["head"]).all()


@slow
def test_a_basin_that_drains_only_by_evaporation_settles_in_the_root_zone():
    land = np.linspace(300.0, 320.0, 12)[None]
    roots = [(0, column, height - 1, 6e-3, 0.5) for column, height in enumerate(land[0])]
    period = pcdl.StressPeriod(steady=True, recharge=1e-3, evapotranspiration=roots)
    grid = pcdl.Grid(1, 12, 1200.0, 100.0, "cell")
    aquifer = pcdl.Aquifer(grid, land, 250.0, 1e-4, [period], unconfined=True, initial=land)
    # So little flows sideways that each cell loses its own recharge, a sixth of the greatest loss.
    head = pcdl.solve(aquifer.problem, aquifer.k)["head"]
    np.testing.assert_allclose(head, land - 1 - 0.5 * 5 / 6, atol=1e-3, rtol=0)


def valley():
    """Two layers, the upper one partly dry, with a stream, wells and every other boundary."""
    reach = Reach(100.0, 3.0, 1e-3, 11.5, 1.0, 0.2, 0.03 / 86_400)
    streams = [(0, row, 4, *reach._replace(inflow=60.0 * (row == 0))) for row in range(4)]
    lists = {
        "streams": streams,
        "general_heads": [(1, 3, 0, 9.0, 40.0)],
        "rivers": [(1, 0, 0, 10.0, 5.0, 8.0)],
        "evapotranspiration": [(0, 1, 3, 14.0, 2e-3, 5.0)],
        "recharge": 4e-4,
    }
    periods = [
        pcdl.StressPeriod(1.0, steady=True, **lists),
        pcdl.StressPeriod(60.0, steps=3, multiplier=1.5, wells=[(1, 1, 1, -50.0)], **lists),
        pcdl.StressPeriod(30.0, steps=2, wells=[(1, 1, 1, -20.0), (1, 2, 2, -9.0)], **lists),
    ]
    return pcdl.Aquifer(
        pcdl.Grid(4, 5, 500.0, 400.0, "cell", layers=2),
        20.0,
        [10.5, 0.0],
        np.random.default_rng(0).lognormal(0, 0.5, (2, 4, 5)),
        periods,
        k33=0.1,
        unconfined=[True, False],
        upstream=True,
        specific_storage=1e-4,
        specific_yield=0.05,
        downstream=[[1], [2], [3], []],
        start=datetime(2020, 1, 1),
        time_unit="days",
    )


@slow
def test_derivatives_match_finite_differences_in_every_input():
    aquifer, rng = valley(), np.random.default_rng(1)
    shapes = aquifer.problem.input_names
    names = [*(f"{x}_factor" for x in ("K", "K33", "specific_yield", "specific_storage"))]
    names += ["streams_by_entry", "wells_by_period_and_entry", "recharge_by_period"]
    directions = {name: rng.normal(size=shapes[name] or aquifer.grid.shape) for name in names}

    def loss(steps):
        inputs = {name: jnp.exp(steps[i] * directions[name]) for i, name in enumerate(names)}
        solution = pcdl.solve(aquifer.problem, inputs)
        return (solution["head"][1:, 1] ** 2).mean() + solution["stream_downstream_flow"][-1, -1]

    with jax.enable_x64():
        value, zero = jax.jit(jax.value_and_grad(loss)), np.zeros(len(names))
        expected = [(value(x)[0] - value(-x)[0]) / 2e-5 for x in 1e-5 * np.eye(len(names))]
        np.testing.assert_allclose(value(zero)[1], expected, rtol=1e-4, atol=1e-6)
        forward = jax.jit(lambda x: jax.jvp(loss, (x,), (x + 1,))[1])(zero)
        assert float(forward) == pytest.approx(float(sum(expected)), rel=1e-4)
        assert np.abs(expected).min() > 1e-4


@slow
def test_a_scenario_starts_on_its_date_and_no_factor_applies_to_it():
    aquifer, inputs = valley(), {"wells_by_entry": np.array([2.0, 1.0])}
    pumped = aquifer.with_well((1, 3, 3), -30.0, "2020-03-24")  # day 83, within the last step
    before, after = (pcdl.solve(x.problem, inputs) for x in (aquifer, pumped))
    assert aquifer.is_dry(np.asarray(before["head"])).any()
    np.testing.assert_allclose(after["head"][:2], before["head"][:2], atol=1e-4)
    np.testing.assert_allclose(after["wells_out"], [0, 100, 49 + 30 * 8 / 15], rtol=1e-5)
    budget = aquifer.budget(after)
    net = sum(x * (1 if name.endswith("_in") else -1) for name, x in budget.items())
    np.testing.assert_allclose(net, 0, atol=0.1)


@pytest.mark.parametrize(
    ("start", "message"), [("2021-01-01", "before 91"), ("first of May", "ISO date")]
)
def test_a_scenario_outside_the_model_is_refused(start, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        valley().with_well((1, 0, 0), -1.0, start)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("shape", [(2, 3, 4), (7, 1, 1)])
def test_a_small_upwind_matrix_is_inverted_exactly(shape, transposed, monkeypatch):
    monkeypatch.setattr("pcdl.solvers.multigrid.SMALL", 128 if shape[1] > 1 else 0)
    rng, axes = np.random.default_rng(0), [axis for axis in (-1, -2, -3) if shape[axis] > 1]
    sides = [{a: rng.random(np.diff(np.ones(shape), axis=a).shape) for a in axes} for _ in "ab"]
    matrix = jax.tree.map(jnp.asarray, Upwind(*sides, rng.random(shape)))
    dense = jax.jit(jax.vmap(matrix))(np.eye(matrix.leak.size).reshape(-1, *shape))
    dense, load = dense.reshape(len(dense), -1), rng.random(shape)
    found = jax.jit(lambda x: UpwindMultigrid(matrix, transposed)(x))(load)
    expected = np.linalg.solve(dense if transposed else dense.T, load.ravel())
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-4)
