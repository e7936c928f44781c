"""Wells at their limits and pores with no path, by `pcdl.solve`."""

import itertools

import jax
import numpy as np
import pytest

import pcdl
from pcdl.physics import Darcy
from tests.solvers import direct

GRID = pcdl.Grid(4, 5, 100.0, 80.0, "cell", {"pressure": {}}, layers=2, depth=8.0)
PLACES = {"I1": (0, 0), "I2": (3, 1), "P1": (0, 4), "P2": (3, 4)}


def well(name, **control):
    return dict(zip(("row", "column"), PLACES[name], strict=True), radius=0.1, **control)


def by_enumeration(k, targets, limits):
    """Try every well at its rate, at its limit and stopped, until all keep within both."""
    for states in itertools.product(range(3), repeat=len(PLACES)):
        if 1 not in states:
            continue
        controls = [
            [{"rate": q}, {"pressure": p}, {"rate": 0.0}][state]
            for state, q, p in zip(states, targets, limits, strict=True)
        ]
        darcy = Darcy(wells={n: well(n, **x) for n, x in zip(PLACES, controls, strict=True)})
        pressure = direct.solve(darcy, GRID, {"K": k})[0]
        bores = darcy.well_term.bores(pressure, {"K": k}, GRID)
        share, room = bores.rate / targets, np.sign(targets) * (limits - bores.pressure)
        allowed = np.choose(states, [room >= 0, (share >= 0) & (share <= 1), room <= 0])
        if allowed.all():
            return pressure, bores.rate, states
    raise AssertionError("no state is consistent")


@pytest.mark.slow
def test_limited_wells_find_the_controls_that_enumeration_does():
    rng, seen = np.random.default_rng(0), set()
    limits = np.array([300.0, 215.0, 100.0, 190.0])
    ranges = [(-np.inf, 300.0), (-np.inf, 215.0), (100.0, np.inf), (190.0, np.inf)]
    wells = {n: well(n, rate=n, pressure_range=x) for n, x in zip(PLACES, ranges, strict=True)}
    problem = pcdl.Problem(GRID, Darcy(wells=wells))
    with jax.enable_x64():
        for _ in range(8):
            k = 50 * np.exp(rng.normal(size=GRID.shape))
            targets = np.array([1, 1, -1, -1]) * 10 ** rng.uniform(3, 4.5, 4)
            found = pcdl.solve(problem, {"K": k} | dict(zip(PLACES, targets, strict=True)))
            pressure, rates, states = by_enumeration(k, targets, limits)
            seen |= set(states)
            np.testing.assert_allclose(found["pressure"], pressure, rtol=1e-7)
            np.testing.assert_allclose(found["well_rates"], rates, rtol=1e-6, atol=1e-6)
    assert seen == {0, 1, 2}


@pytest.mark.slow
def test_balanced_rates_keep_the_initial_pressure_in_pascals():
    wells = {
        "I1": well("I1", rate=1e-7, pressure_range=(-np.inf, 7e8)),
        "P2": well("P2", rate=-1e-7, pressure_range=(1e5, np.inf)),
    }
    k = 1e-13 * np.exp(np.random.default_rng(0).normal(size=GRID.shape))
    pinned = wells | {"P2": well("P2", pressure=0.0)}
    exact = direct.solve(Darcy(wells=pinned), GRID, {"K": k})[0]
    with jax.enable_x64():
        found = pcdl.solve(pcdl.Problem(GRID, Darcy(wells=wells, initial_pressure=2.5e7)), k)
    expected = exact - exact.mean() + 2.5e7
    np.testing.assert_allclose(found["pressure"], expected, rtol=0, atol=1e-4 * np.ptp(exact))


def test_pores_with_no_path_rest_at_the_pressure_of_their_side():
    active = np.tile([1, 1, 0, 1, 0, 1], (3, 1))
    sides = {"pressure": {"left": 3e5, "right": 1e5}}
    with pytest.warns(pcdl.PcdlWarning, match="1 of 3 compartments"):
        problem = pcdl.Problem(pcdl.Grid(3, 6, 6.0, 3.0, "cell", sides, active=active), Darcy())
    found = pcdl.solve(problem, 1e-13 * np.exp(np.random.default_rng(0).normal(size=(3, 6))))
    assert found.converged and np.nanmax(abs(found["flux_x"])) == 0
    np.testing.assert_array_equal(found["pressure"][1], [3e5, 3e5, np.nan, np.nan, np.nan, 1e5])
