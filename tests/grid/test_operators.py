"""The public operators, against analytic derivatives and against one another."""

import jax
import numpy as np
import pytest

import pcdl
from pcdl.grid.poisson import Poisson

TAU = 2 * np.pi
CENTRINGS = pytest.mark.parametrize("centring", ["node", "cell"])


def torus(n, centring):
    return pcdl.Grid(n, 2 * n, 2.0, 1.0, centring, {"u": {}}, periodic=("x", "y"))


@CENTRINGS
def test_the_periodic_operators_converge_at_their_orders(centring):
    def errors(n):
        grid = torus(n, centring)
        u = np.sin(np.pi * grid.x + 1) * np.cos(TAU * grid.y)
        ux = np.pi * np.cos(np.pi * grid.x + 1) * np.cos(TAU * grid.y)
        found = jax.jit(lambda u: (grid.laplacian(u, "u"), grid.advection(u, (-2.0, 0.0))))(u)
        return np.array([abs(found[0] + 5 * np.pi**2 * u).max(), abs(found[1] + 2 * ux).max()])

    np.testing.assert_allclose(np.log2(errors(16) / errors(32)), [2, 1], atol=0.05)


@CENTRINGS
@pytest.mark.parametrize("periodic", [(), ("y",)])
def test_the_laplacian_is_the_derivative_of_the_energy(centring, periodic):
    sides = {"u": {"left": lambda y: y, "right": {"flux": 3.0}}}
    width = 2.0 if centring == "node" else [1, 2, 3, 2, 1]
    grid = pcdl.Grid(4, 5, width, 3.0, centring, sides, periodic=periodic)
    u, k = np.random.default_rng(0).uniform(1, 2, (2, 4, 5))

    def energy(u):
        pairs = zip(grid.face_mean(k), grid.face_gradient(u), strict=True)
        return sum(grid.integrate(conductivity * du**2 / 2) for conductivity, du in pairs)

    derivative, found = jax.jit(lambda u: (jax.grad(energy)(u), grid.laplacian(u, k=k)))(u)
    np.testing.assert_allclose(found * grid.volumes(), -derivative, atol=1e-5)


@CENTRINGS
def test_the_divergence_theorem_holds(centring):
    grid, rng = pcdl.Grid(4, 5, 2.0, 3.0, centring), np.random.default_rng(0)
    qx, qy = rng.normal(size=(4, 6)), rng.normal(size=(5, 5))
    sides = [(qx, "right", "left"), (qy, "bottom", "top")]
    net = sum(grid.integrate_boundary(q, a) - grid.integrate_boundary(q, b) for q, a, b in sides)
    assert grid.integrate(grid.divergence((qx, qy))) == pytest.approx(float(net), abs=1e-5)
    assert grid.integrate_boundary(grid.y, "left") == pytest.approx(4.5)


def test_an_inflow_carries_the_dirichlet_value():
    grid = pcdl.Grid(3, centring="cell", boundaries={"u": {"left": 7.0, "right": 9.0}})
    np.testing.assert_array_equal(grid.upwind(np.arange(3.0), (1.0,))[0], [7, 0, 1, 2])
    np.testing.assert_array_equal(grid.upwind(np.arange(3.0), (-1.0,), "")[0], [0, 1, 2, 2])


@CENTRINGS
def test_the_poisson_solve_and_interpolation_wrap_around(centring):
    grid = torus(5, centring)
    u = np.random.default_rng(0).normal(size=grid.shape)
    load = -np.asarray(grid.laplacian(u)) * grid.volumes()
    np.testing.assert_allclose(Poisson(grid, "u").solve(load), u - u.mean(), atol=1e-4)
    between = (grid.x[0, -1] + grid.dx / 2, grid.y[0, 0])
    assert pcdl.observe(grid, u, [between])[0] == pytest.approx((u[0, 0] + u[0, -1]) / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periodic": ("x",), "boundaries": {"u": {"left": 1.0}}}, "left: the axis x is periodic"),
        ({"periodic": ("z",)}, "periodic must list axes among x, y"),
        ({"periodic": True}, "periodic must list axes"),
        ({"boundaries": {"u": {"left": {"coefficient": -1, "value": 0}}}}, "must not be negative"),
        ({"boundaries": {"u": {"left": {"coefficient": 1}}}}, "for a Robin condition"),
    ],
)
def test_an_ill_posed_grid_is_named(options, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.Grid(4, 4, **options)
