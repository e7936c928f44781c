"""The reference solver against solutions from other solvers."""

import h5py
import numpy as np
import pytest

from pcdl.grid.boundary import Dirichlet, Flux
from pcdl.grid.grid import Grid
from tests.solvers.solving import solve

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]

HIGH, LOW, WALL = Dirichlet(1.0), Dirichlet(0.0), Flux()
ALONG_X = {"pressure": {"left": HIGH, "right": LOW, "top": WALL, "bottom": WALL}}
ALONG_Y = {"pressure": {"left": WALL, "right": WALL, "top": HIGH, "bottom": LOW}}


def relative_l2(found, expected):
    error, size = (np.linalg.norm(values, axis=(-2, -1)) for values in (found - expected, expected))
    return np.mean(error / size, axis=0)


def fenics_errors(path, **options):
    with h5py.File(path) as file:
        k, expected = file["input"][:, 0], file["output"][:]
    fields = solve(k, Grid(*k.shape[1:], boundaries=ALONG_X), **options)
    found = np.stack([fields[name] for name in ("pressure", "flux_x", "flux_y")], axis=1)
    return relative_l2(found, expected)


def test_refined_solve_matches_the_whole_fenics_file(fixtures):
    errors = fenics_errors(fixtures / "fenics" / "kle100_32_all.h5", refinement=2)
    assert (errors < [0.001, 0.015, 0.045]).all()


@pytest.mark.parametrize("name", ["kle100_32_all", "channels_32_all"])
def test_refinement_converges_to_fenics(fixtures, name):
    path = fixtures / "fenics" / f"{name}.h5"
    one, two, four = (fenics_errors(path, refinement=r) for r in (1, 2, 4))
    assert (four < two).all()
    assert (two < one).all()
    assert four[0] < one[0] / 4


def test_nonlinear_solve_matches_fenics(fixtures):
    errors = fenics_errors(fixtures / "fenics" / "nonlinear_64.h5", alphas=(0.1, 0.1), refinement=2)
    assert (errors < [0.001, 0.015, 0.045]).all()


def test_notre_dame_pressures(shared):
    pairs = np.load(shared / "notre_dame" / "test.npz")
    solution = solve(pairs["input"][:8], Grid(65, 65, boundaries=ALONG_Y))
    assert relative_l2(solution["pressure"], pairs["output"][:8]) < 0.001


@pytest.mark.parametrize(("boundaries", "expected"), [(ALONG_X, 119.6456), (ALONG_Y, 2.85001)])
def test_spe10_model_1_effective_permeability(shared, boundaries, expected):
    text = (shared / "reservoir" / "PERM_SPE10MODEL1.INC").read_text()
    k = np.array(text.split("PERMX")[1].split()[:2000], float).reshape(20, 100)
    grid = Grid(20, 100, 2500.0, 50.0, "cell", boundaries)
    found = solve(k, grid)["effective_permeability"]
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("refinement", "expected"), [(1, 0.13818243), (8, 0.14956955)])
def test_spe10_layer_outflow(shared, refinement, expected):
    table = np.loadtxt(shared / "reservoir" / "spe10_model2_layer36.csv.gz", delimiter=",")
    grid = Grid(220, 60, 1200.0, 2200.0, "cell", ALONG_Y)
    inflow = solve(table[:, 0].reshape(220, 60), grid, refinement, tolerance=9e-5)
    assert -inflow["inflow_bottom"] == pytest.approx(expected, rel=1e-6)
