"""The reference solver against exact solutions, and its refusals."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import pcdl
from pcdl.equations.reference import solve_reference
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.boundary import Dirichlet, Flux, Y
from pcdl.grid.grid import Grid
from pcdl.grid.refinement import Refinement
from pcdl.physics import Darcy
from pcdl.priors import channels
from pcdl.problems.steady import Problem
from tests.solvers import direct
from tests.solvers.solving import solve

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
@pytest.mark.slow
@pytest.mark.parametrize("dirichlet", [SIDES, ("left", "bottom"), ("right",), ("top",)])
@pytest.mark.parametrize("refinement", [1, 2])
def test_manufactured_solution_converges_at_second_order(centring, dirichlet, refinement):
    def errors(intervals):
        extra = centring == "node"
        grid, k, source, expected = manufactured(
            intervals + extra, 3 * intervals // 2 + extra, centring, dirichlet
        )
        found = solve(k, grid, source=source, refinement=refinement)
        return np.array([np.abs(found[name] - expected[name]).mean() for name in expected])

    coarse, fine = errors(16), errors(32)
    pressure_order, *flux_orders = np.log2(coarse / fine)
    assert pressure_order > 1.8
    # Refined cells resolve the steps in K and in the sides' values, where flux is singular.
    assert min(flux_orders) > (1.5 if centring == "cell" and refinement > 1 else 1.7)
    assert fine.max() < 5e-3


@both_centrings
@pytest.mark.parametrize("alphas", [(0.0, 0.0), (1.0, 1.0)])
@pytest.mark.slow
def test_unrefined_solution_is_that_of_the_training_energy(centring, alphas):
    sides = CLOSED | {"left": Dirichlet(np.linspace(1, 2, 6)), "top": Dirichlet(0.0)}
    sides |= {"right": Flux(np.linspace(0, 1, 6))}
    grid, (k, source) = make_grid(6, 8, sides, centring), rough(2, 6, 8)
    found = solve(k, grid, source=source, alphas=alphas)
    residual = jax.jit(Problem(grid, Darcy(source, alphas)).residual)(
        found["pressure"][..., None], k
    )
    np.testing.assert_allclose(residual, 0, atol=1e-5)
    inflows = [found[f"inflow_{side}"] for side in SIDES]
    assert sum(inflows) == pytest.approx(-np.sum(source * grid.volumes()), rel=1e-9)
    assert found["inflow_right"] == pytest.approx(sides["right"].value @ grid.lengths(Y))


def test_the_later_side_sets_a_corner():
    sides = {side: Dirichlet(float(index)) for index, side in enumerate(SIDES)}
    pressure = solve(rough(4, 5), make_grid(4, 5, sides), refinement=2)["pressure"]
    assert (pressure[0] == 2).all()
    assert (pressure[-1] == 3).all()


@pytest.mark.parametrize(("columns", "refinement"), [(1, 1), (7, 1), (2, 3)])
@pytest.mark.parametrize("unit", [1.0, 1e-13])
def test_layers_add_in_parallel_and_in_series(columns, refinement, unit):
    layers = unit * np.array([1e3, 1e-3, 5.0, 1e3, 0.2])
    k = np.tile(layers[:, None], columns)
    for sides, expected in [(ALONG_X, layers.mean()), (ALONG_Y, 1 / np.mean(1 / layers))]:
        grid = make_grid(5, columns, sides, "cell")
        found = solve(k, grid, refinement)["effective_permeability"]
        assert found / expected == pytest.approx(1, rel=1e-6)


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
    assert "effective_permeability" not in solve(rough(4, 4), grid)


@pytest.mark.parametrize("drop", [3.0, -3.0])
@pytest.mark.slow
def test_nonlinear_flow_in_series_obeys_the_law_on_each_edge(drop):
    grid, k = make_grid(3, 9, ALONG_X | {"left": Dirichlet(drop)}), rough(9)
    edges = (k[1:] + k[:-1]) / 2

    def total_drop(t):
        return grid.dx * np.sum((t + 0.7 * np.sqrt(edges) * t**2 + 0.4 * edges * t**3) / edges)

    fields = solve(np.tile(k, (3, 1)), grid, alphas=(0.7, 0.4))
    np.testing.assert_allclose(fields["flux_x"], brentq(lambda t: total_drop(t) - drop, -9, 9))


@pytest.mark.slow
def test_newton_converges_on_channels():
    grid, rng = make_grid(16, 16), np.random.default_rng(0)
    k = np.concatenate([channels(grid, x).draw(rng, 4) for x in [(0.01, 1.0), (1e-3, 1e3)]])
    found = solve(k, grid, alphas=(1.0, 1.0))
    assert np.abs(found["pressure"] - 0.5).max() <= 0.5  # the maximum principle
    np.testing.assert_allclose(found["inflow_left"], -found["inflow_right"], rtol=1e-6)


@pytest.mark.slow
def test_a_long_stack_gives_the_direct_solves_in_order_and_to_the_tolerance():
    grid, k = make_grid(5, 6), 1e-3 * rough(150, 5, 6)
    found, exact = (solve(k, grid, 2, tolerance, source=1.0) for tolerance in (1e-4, None))
    assert list(found) == list(exact)
    for name, values in exact.items():
        np.testing.assert_allclose(found[name], values, atol=3e-4 * abs(values).max())
    split = Refinement(grid, 2)
    for i in (0, 77, 149):
        pressure = direct.solve(Darcy(1.0), split.fine, {"K": split.refine(k[i])})[0]
        np.testing.assert_allclose(exact["pressure"][i], split.coarsen(pressure), rtol=1e-9)


def test_extreme_contrast_is_right_and_its_lost_fluxes_are_said():
    k = np.ones((3, 12, 14))
    k[0, :, 0], k[1, :, 7], k[2, :, 7] = 1e20, 1e-13, 1e-60
    solver = partial(solve_reference, Problem(make_grid(12, 14, centring="cell"), Darcy()))
    with pytest.warns(PcdlWarning, match="lost to rounding: K has a contrast of 1.0e"):
        found = solver(k)["effective_permeability"]
    np.testing.assert_allclose(found, 1 / np.mean(1 / k, (1, 2)), rtol=1e-6)


@pytest.mark.slow
def test_running_out_of_iterations_is_reported(monkeypatch):
    monkeypatch.setattr("pcdl.solvers.solve.MAX_ITERATIONS", 1)
    with pytest.raises(PcdlError, match=r"did not converge.*K has a contrast"):
        solve(rough(2, 4), make_grid(2, 4), alphas=(1.0, 1.25))


@pytest.mark.parametrize(
    ("k", "settings", "message"),
    [
        (np.ones((4, 4)), {"physics.boundary": {"pressure": {}}}, "must fix the pressure"),
        (np.ones((4, 4)), {"physics.boundary.pressure.top": [1, 2, 3]}, "pressure.top"),
        (np.tri(4), {}, "0 at field 0, row 0, column 1"),
        (np.ones((4, 4)), {"physics.source": np.nan}, "source must be a finite"),
        (np.ones((4, 4)), {"reference.refinement": 0}, "refinement"),
        (np.ones((1024, 1024)), {"reference.refinement": 64}, "needs about .* GB"),
        (np.ones((4, 4)), {"physics.alphas": (1.0,)}, "a list of 2"),
        (np.ones((4, 4)), {"physics.alphas": (1.0, 0.0)}, "several roots"),
    ],
)
def test_ill_posed_problems_are_refused(k, settings, message):
    with pytest.raises(PcdlError, match=message):
        pcdl.simulate(k, pcdl.get_config(None, settings))
