"""The patch test: a linear solution is exact, or else the energy is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from pcdl import models, training
from pcdl.arrays.stacks import wrap
from pcdl.problems.cross_terms import check_cross_terms

SIDES = ("left", "right", "top", "bottom")
PULLED = {"u": {"left": 0.0, "right": {"flux": 1.0}}, "v": {"top": 0.0}}
HELD = dict.fromkeys(SIDES, 0.0)
K = np.ones((4, 4), "float32")


def elastic(fields, modulus, grid):
    """Plane stress, with a Poisson's ratio of 0.3."""
    (xx, xy), (yx, yy) = (grid.gradient(fields[name], name) for name in "uv")
    density = xx**2 + yy**2 + 0.6 * xx * yy + 0.35 * (xy + yx) ** 2
    return grid.integrate(modulus / 0.91 * density / 2)


def tensor(fields, k, grid):
    ux, uy = grid.gradient(fields["u"], "u")
    return grid.integrate(k * (ux**2 + ux * uy + uy**2) / 2)


def thermal(fields, k, grid):
    (ux, uy), (vx, vy) = (grid.gradient(fields[name], name) for name in "uv")
    return grid.integrate(1e11 * (ux**2 + uy**2) + vx**2 + vy**2 - 1e-3 * fields["v"] * ux)


def isotropic(fields, k, grid):
    u, v = (sum(x**2 for x in grid.gradient(fields[name], name)) for name in "uv")
    return grid.integrate(k * jnp.sqrt(1 + u) + fields["u"] ** 2 * v + fields["u"] * fields["v"])


def gravity(fields, k, grid):
    ux, uy = grid.gradient(fields["u"])
    return grid.integrate(k * (5 * ux**2 + (uy + 9.8) ** 2) / 2)


def cells(boundaries, **options):
    return pcdl.Grid(4, 4, centring="cell", boundaries=boundaries, **options)


@pytest.mark.parametrize(
    ("energy", "grid"),
    [
        (elastic, cells(PULLED)),
        (thermal, cells(PULLED)),
        (tensor, cells({"u": HELD | {"top": {"coefficient": 1.0, "value": 0.0}}})),
        (tensor, cells({"u": HELD}, active=np.arange(16).reshape(4, 4) != 5)),
    ],
)
def test_a_cross_term_beside_a_closed_side_is_refused(energy, grid):
    with pytest.raises(pcdl.PcdlError, match="grid of nodes"):
        pcdl.Problem(grid, energy).dimensionless(K)


def test_it_is_refused_under_a_transformation_in_time_and_in_training():
    grid = cells(PULLED)
    steady = pcdl.Problem(grid, elastic)
    transient = pcdl.Transient(grid, elastic, times=[1.0], initial={"u": 0.0, "v": 0.0})
    objective, key = training.energy(models.Regressor(steady, patch=1), steady), jax.random.key(0)
    variables = jax.eval_shape(objective.init, key, K[None])
    for job in (
        lambda: jax.jit(jax.grad(lambda k: pcdl.solve(steady, k)["u"].sum()))(K),
        lambda: pcdl.solve(transient, K),
        lambda: jax.eval_shape(objective.loss, variables, K[None], key),
    ):
        with pytest.raises(pcdl.PcdlError, match="grid of nodes"):
            job()


@pytest.mark.parametrize(
    ("energy", "grid"),
    [
        (isotropic, cells(PULLED)),
        (gravity, cells({"u": {"top": 0.0}})),
        (tensor, cells({"u": {"left": 1.0, "right": 0.0}}, periodic="y")),
    ],
)
def test_a_consistent_energy_is_accepted(energy, grid):
    assert check_cross_terms(pcdl.Problem(grid, energy), wrap(K)) is None


@pytest.mark.slow
def test_a_bar_in_tension_is_exact_on_nodes():
    grid = pcdl.Grid(4, 4, boundaries=PULLED)
    found = pcdl.solve(pcdl.Problem(grid, elastic), K)
    np.testing.assert_allclose([found["u"], found["v"]], [grid.x, -0.3 * grid.y], atol=1e-5)


def test_a_full_tensor_is_exact_on_cells_whose_sides_are_all_held():
    sides = [lambda y: 2 * y, lambda y: 1 + 2 * y, lambda x: x, lambda x: x + 2]
    grid = cells({"u": dict(zip(SIDES, sides, strict=True))})
    found = pcdl.solve(pcdl.Problem(grid, tensor), K)
    np.testing.assert_allclose(found["u"], grid.x + 2 * grid.y, atol=1e-5)


def conduction(fields, k, grid):
    return grid.integrate(k * sum(x**2 for x in grid.gradient(fields["u"])) / 2)


def slopes(fields, k, grid):
    ux, uy = grid.gradient(fields["u"])
    return {"ux": ux.mean(0), "uy": uy.mean(0)}


@pytest.mark.parametrize(
    ("energy", "sides", "active", "exact"),
    [
        (conduction, {"left": 0.0, "right": {"flux": 2.0}}, None, (2, 0)),
        (conduction, {"top": 0.0, "bottom": {"coefficient": 1.0, "value": 6.0}}, None, (0, 3)),
        (gravity, {"top": 0.0}, np.arange(16).reshape(4, 4) != 15, (0, -9.8)),
    ],
)
def test_a_derived_gradient_is_exact_for_a_linear_solution(energy, sides, active, exact):
    grid = cells({"u": sides}, active=active)
    problem, u = pcdl.Problem(grid, energy, slopes), exact[0] * grid.x + exact[1] * grid.y
    values = u[..., None].astype("float32")
    residual, found = jax.jit(lambda x: (problem.residual(x, K), problem.outputs(x, K)))(values)
    np.testing.assert_allclose(residual, 0, atol=1e-5)
    for name, slope in zip(("ux", "uy"), exact, strict=True):
        np.testing.assert_allclose(found[name][grid.active_mask], slope, atol=1e-5)


def test_a_derived_gradient_stays_zero_on_a_sealed_side():
    grid = cells({"u": {"left": 0.0}})
    u = (grid.x - grid.x**2 / 2)[..., None]  # whose slope is zero on the right
    found = jax.jit(pcdl.Problem(grid, conduction, slopes).outputs)(u, K)
    np.testing.assert_allclose(found["ux"][:, -1], 1 - grid.x[:, -1], atol=1e-6)
