"""The reference solver against exact solutions, and its refusals."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from pcdl.errors import PcdlError
from pcdl.physics import Darcy
from pcdl.physics.boundary import Dirichlet, Flux, Y
from pcdl.physics.grid import Grid
from pcdl.priors import channels
from pcdl.solvers import newton
from pcdl.solvers.darcy import effective_permeability, solve_darcy, solve_many
from pcdl.solvers.five_point import banded_cholesky, sparse_lu

SIDES = ("left", "right", "top", "bottom")
CLOSED = dict.fromkeys(SIDES, Flux())
ALONG_X = CLOSED | {"left": Dirichlet(1.0), "right": Dirichlet(0.0)}
ALONG_Y = CLOSED | {"top": Dirichlet(-1.0), "bottom": Dirichlet(2.0)}

both_centrings = pytest.mark.parametrize("centring", ["node", "cell"])


def make_grid(rows, columns, sides=ALONG_X, centring="node"):
    return Grid(rows, columns, 1.5, 0.8, centring, {"pressure": sides})


def rough(*shape):
    return np.exp(np.random.default_rng(0).normal(size=shape))


def exact(x, y):
    """K, the source and the fields for the pressure sin(2 x + y)."""
    k, phase = np.exp(x - y / 2), 2 * x + y
    flux = -k * np.cos(phase)
    fields = {"pressure": np.sin(phase), "flux_x": 2 * flux, "flux_y": flux}
    return k, 1.5 * flux + 5 * k * np.sin(phase), fields


def manufactured(rows, columns, centring, dirichlet):
    grid = make_grid(rows, columns, centring=centring)
    x, y = grid.x[0], grid.y[:, 0]
    on_sides = {
        "left": (0.0, y, "flux_x", 1),
        "right": (grid.width, y, "flux_x", -1),
        "top": (x, 0.0, "flux_y", 1),
        "bottom": (x, grid.height, "flux_y", -1),
    }
    sides = {}
    for side, (side_x, side_y, normal, inward) in on_sides.items():
        *_, fields = exact(side_x, side_y)
        given = Dirichlet(fields["pressure"]), Flux(inward * fields[normal])
        sides[side] = given[side not in dirichlet]
    return replace(grid, boundaries={"pressure": sides}), *exact(grid.x, grid.y)


@both_centrings
@pytest.mark.parametrize("dirichlet", [SIDES, ("left", "bottom"), ("right",), ("top",)])
@pytest.mark.parametrize("refinement", [1, 2])
def test_manufactured_solution_converges_at_second_order(centring, dirichlet, refinement):
    def errors(intervals):
        extra = centring == "node"
        grid, k, source, expected = manufactured(
            intervals + extra, 3 * intervals // 2 + extra, centring, dirichlet
        )
        found = solve_darcy(k, grid, source=source, refinement=refinement).fields
        return np.array([np.abs(found[name] - expected[name]).mean() for name in expected])

    coarse, fine = errors(16), errors(32)
    pressure_order, *flux_orders = np.log2(coarse / fine)
    assert pressure_order > 1.8
    # Refined cells resolve the steps in K and in the sides' values, where flux is singular.
    assert min(flux_orders) > (1.5 if centring == "cell" and refinement > 1 else 1.7)
    assert fine.max() < 5e-3


@both_centrings
@pytest.mark.parametrize("alphas", [(0.0, 0.0), (1.0, 1.0)])
def test_unrefined_solution_is_that_of_the_training_energy(centring, alphas):
    sides = CLOSED | {"left": Dirichlet(np.linspace(1, 2, 6)), "top": Dirichlet(0.0)}
    grid, (k, source) = make_grid(6, 8, sides, centring), rough(2, 6, 8)
    fields = solve_darcy(k, grid, source=source, alphas=alphas).fields

    def energy(pressure):
        return Darcy(source, alphas)({"pressure": pressure}, k, grid)

    residual = jax.jit(jax.grad(energy))(fields["pressure"])
    np.testing.assert_allclose(np.asarray(residual)[~grid.fixed("pressure")], 0, atol=1e-5)


@both_centrings
@pytest.mark.parametrize("alphas", [(0.0, 0.0), (0.5, 1.0)])
def test_inflows_balance_the_source(centring, alphas):
    grid, _, source, _ = manufactured(7, 9, centring, ("left", "top", "bottom"))
    inflow = solve_darcy(rough(7, 9), grid, source=source, alphas=alphas).inflow
    assert sum(inflow.values()) == pytest.approx(-np.sum(source * grid.volumes()), rel=1e-10)
    given = grid.boundaries["pressure"]["right"].value
    assert inflow["right"] == pytest.approx(given @ grid.lengths(Y))


def test_the_later_side_sets_a_corner():
    sides = {side: Dirichlet(float(index)) for index, side in enumerate(SIDES)}
    pressure = solve_darcy(rough(4, 5), make_grid(4, 5, sides), refinement=2).fields["pressure"]
    assert (pressure[0] == 2).all()
    assert (pressure[-1] == 3).all()


@pytest.mark.parametrize("solver", [banded_cholesky, sparse_lu])
@pytest.mark.parametrize(("columns", "refinement"), [(1, 1), (7, 1), (2, 3)])
@pytest.mark.parametrize("unit", [1.0, 1e-13])
def test_layers_add_in_parallel_and_in_series(solver, columns, refinement, unit):
    layers = unit * np.array([1e3, 1e-3, 5.0, 1e3, 0.2])
    k = np.tile(layers[:, None], columns)
    for sides, expected in [(ALONG_X, layers.mean()), (ALONG_Y, 1 / np.mean(1 / layers))]:
        grid = make_grid(5, columns, sides, "cell")
        inflow = solve_darcy(k, grid, refinement=refinement, linear_solver=solver).inflow
        assert effective_permeability(inflow, grid) / expected == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        {"right": Dirichlet(1.0)},
        {"right": Flux(-1.0)},
        {"left": Dirichlet(np.arange(4.0))},
        {"top": Flux(0.1)},
        {"top": Dirichlet(0.0)},
    ],
)
def test_effective_permeability_needs_a_plain_pressure_drop(change):
    grid = make_grid(4, 4, ALONG_X | change)
    assert effective_permeability(solve_darcy(rough(4, 4), grid).inflow, grid) is None


@pytest.mark.parametrize("drop", [3.0, -3.0])
def test_nonlinear_flow_in_series_obeys_the_law_on_each_edge(drop):
    grid, k = make_grid(3, 9, ALONG_X | {"left": Dirichlet(drop)}), rough(9)
    edges = (k[1:] + k[:-1]) / 2

    def total_drop(t):
        return grid.dx * np.sum((t + 0.7 * np.sqrt(edges) * t**2 + 0.4 * edges * t**3) / edges)

    fields = solve_darcy(np.tile(k, (3, 1)), grid, alphas=(0.7, 0.4)).fields
    np.testing.assert_allclose(fields["flux_x"], brentq(lambda t: total_drop(t) - drop, -9, 9))


@pytest.mark.parametrize("values", [(0.01, 1.0), (1e-3, 1e3)])
def test_newton_converges_on_channels(values):
    grid = make_grid(16, 16)
    k = channels(grid, values).draw(np.random.default_rng(0), 4)
    solution = solve_many(k, grid, alphas=(1.0, 1.0))
    assert np.abs(solution.fields["pressure"] - 0.5).max() <= 0.5  # the maximum principle
    np.testing.assert_allclose(solution.inflow["left"], -solution.inflow["right"], rtol=1e-6)


def test_worker_processes_give_the_single_solves_in_order():
    grid, k = make_grid(5, 6), rough(5, 5, 6)
    stacked = solve_many(k, grid, source=1.0, refinement=2, workers=2)
    for index, field in enumerate(k):
        single = solve_darcy(field, grid, source=1.0, refinement=2)
        for name, values in single.fields.items():
            np.testing.assert_array_equal(stacked.fields[name][index], values)
        assert {side: flow[index] for side, flow in stacked.inflow.items()} == single.inflow


def test_running_out_of_newton_steps_is_reported(monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 1)
    with pytest.raises(PcdlError, match="did not converge"):
        solve_darcy(rough(4, 4), make_grid(4, 4), alphas=(1.0, 1.0))


@pytest.mark.parametrize(
    ("k", "sides", "options", "message"),
    [
        (np.ones((4, 4)), CLOSED, {}, "one side Dirichlet"),
        (np.ones((4, 4)), ALONG_X | {"top": Flux(np.ones(3))}, {}, "top side's value"),
        (np.ones((4, 5)), ALONG_X, {}, "grid's shape"),
        (np.tri(4), ALONG_X, {}, "0 at row 0, column 1"),
        (np.ones((4, 4)), ALONG_X, {"source": np.nan}, "source must be finite"),
        (np.ones((4, 4)), ALONG_X, {"refinement": 0}, "refinement"),
        (np.ones((4, 4)), ALONG_X, {"alphas": (1.0,)}, "two finite numbers"),
        (np.ones((4, 4)), ALONG_Y, {"alphas": (1.0, 0.0)}, "not monotone"),
    ],
)
def test_ill_posed_problems_are_refused(k, sides, options, message):
    with pytest.raises(PcdlError, match=message):
        solve_darcy(k, make_grid(4, 4, sides), **options)
