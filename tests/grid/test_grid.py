import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pcdl.errors import PcdlError
from pcdl.grid.boundary import Dirichlet, Flux
from pcdl.grid.grid import Grid
from pcdl.grid.poisson import Poisson

SIDES = ("left", "right", "top", "bottom", "front", "back")
MIXED = {
    "left": Dirichlet(np.linspace(1, 2, 5)),
    "right": Flux(),
    "top": Flux(),
    "bottom": Dirichlet(0.5),
}
CLOSED = {}


def dense_laplacian(grid):
    def energy(u):
        return grid.integrate(sum(slope**2 for slope in grid.gradient(u))) / 2

    size = grid.x.size
    return np.asarray(jax.jit(jax.hessian(energy))(jnp.zeros(grid.shape))).reshape(
        size, size
    ), energy


def box(shape, centring, sides):
    sizes = dict(zip(("columns", "rows", "layers"), shape[::-1], strict=False))
    sides = {side: sides[side] for side in SIDES[: 2 * len(shape)] if side in sides}
    extents = dict([("width", 1.5), ("height", 0.7), ("depth", 0.9)][: len(shape)])
    return Grid(**sizes, **extents, centring=centring, boundaries={"u": sides})


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("centring", ["node", "cell"])
def test_integrals_of_gradients_converge_at_second_order(centring, ndim):
    def error(n):
        grid = box((n,) * ndim, centring, dict.fromkeys(SIDES, 0.0))
        extents = np.array([grid.extent(axis) for axis in grid.axes])
        u = np.prod([np.sin(np.pi * grid.coordinate(a) / grid.extent(a)) for a in grid.axes], 0)
        integral = jax.jit(lambda u: grid.integrate(sum(g**2 for g in grid.gradient(u))))(u)
        return abs(integral - np.prod(extents / 2) * np.sum((np.pi / extents) ** 2)), grid.dx

    (coarse, h1), (fine, h2) = error(9), error(18)
    assert np.log(coarse / fine) / np.log(h1 / h2) == pytest.approx(2, abs=0.15)


def test_a_cell_grid_with_two_fields_asks_which():
    grid = Grid(4, 4, centring="cell", boundaries={"u": CLOSED, "v": CLOSED})
    with pytest.raises(PcdlError, match="name the field"):
        grid.gradient(jnp.zeros((4, 4)))


@pytest.mark.parametrize("centring", ["node", "cell"])
@pytest.mark.parametrize("shape", [(6,), (5, 7), (3, 4, 3)])
def test_poisson_agrees_with_the_dense_matrix(centring, shape):
    sides = {"left": lambda *along: 1 + sum(along), "bottom": 0.5, "front": lambda x, y: x * y}
    grid, size = box(shape, centring, sides), np.prod(shape)
    poisson = Poisson(grid, "u")
    free = poisson.free.ravel()
    with jax.enable_x64():
        matrix, energy = dense_laplacian(grid)
        inverse = np.zeros_like(matrix)
        inverse[np.ix_(free, free)] = np.linalg.inv(matrix[np.ix_(free, free)])
        units = np.eye(size).reshape(size, *shape)
        solved, coloured = (
            np.reshape(f(units), (size, size)) for f in (poisson.solve, poisson.colour)
        )
        whitened = np.reshape(poisson.whiten(poisson.colour(units)), (size, size))
        solved, coloured, whitened = map(np.asarray, (solved, coloured, whitened))
        residual = jax.jit(jax.grad(energy))(poisson.lift(grid))
    np.testing.assert_allclose(solved, inverse, atol=1e-12)
    np.testing.assert_allclose(coloured.T @ coloured, inverse, atol=1e-12)
    np.testing.assert_allclose(whitened, np.diag(free), atol=1e-12)
    np.testing.assert_allclose(poisson.variance.ravel(), np.diag(inverse), atol=1e-12)
    np.testing.assert_allclose(np.asarray(residual)[poisson.free], 0, atol=1e-12)
    assert poisson.colour_log_det == pytest.approx(
        np.linalg.slogdet(coloured[np.ix_(free, free)])[1]
    )


def test_poisson_stays_finite_with_no_dirichlet_side():
    poisson = Poisson(Grid(4, 6, boundaries={"u": CLOSED}), "u")
    assert np.isfinite(poisson.solve(jnp.ones((4, 6)))).all()


def test_the_poisson_solve_asks_for_full_precision():
    poisson = Poisson(Grid(5, 7, boundaries={"u": MIXED}), "u")
    program = jax.jit(poisson.solve).lower(jnp.ones((5, 7))).as_text()
    assert program.count("dot_general") == program.count("precision = [HIGHEST, HIGHEST]") == 4


def test_a_named_value_is_that_of_the_input():
    field = np.arange(20.0).reshape(4, 5)
    grid = Grid(4, 5, boundaries={"u": {"left": "inlet", "bottom": {"flux": "rain"}}})
    sides = grid.bind({"inlet": np.float32(3), "rain": field}).boundaries["u"]
    assert sides["left"].value == 3 and list(sides["bottom"].value) == list(field[-1])
    with pytest.raises(PcdlError, match="names the input 'rain'"):
        grid.bind({"inlet": 3.0})


@pytest.mark.parametrize(
    "options, message",
    [
        ({"rows": 1, "columns": 4}, "whole numbers of nodes from 2"),
        ({"columns": 4, "layers": 3}, "layers, rows and columns"),
        ({"columns": 4, "width": -1.0}, "positive"),
        ({"columns": 4, "centring": "face"}, "node or cell"),
        ({"columns": 4, "boundaries": {"u": {"top": 1.0}}}, "the sides are left, right$"),
        ({"rows": 3, "columns": 4, "boundaries": {"u": {"top": [1, 2, 3]}}}, r"shape \(4,\)"),
    ],
)
def test_an_impossible_grid_is_refused(options, message):
    with pytest.raises(PcdlError, match=message):
        Grid(**options)
