import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pcdl.errors import PcdlError
from pcdl.physics.boundary import SIDES, Dirichlet, Flux
from pcdl.physics.grid import Grid
from pcdl.physics.poisson import Poisson

MIXED = {
    "left": Dirichlet(np.linspace(1, 2, 5)),
    "right": Flux(),
    "top": Flux(),
    "bottom": Dirichlet(0.5),
}
CLOSED = dict.fromkeys(SIDES, Flux())


def dense_laplacian(grid):
    def energy(u):
        return grid.integrate(sum(slope**2 for slope in grid.gradient(u))) / 2

    size = grid.rows * grid.columns
    return np.asarray(jax.jit(jax.hessian(energy))(jnp.zeros(grid.shape))).reshape(
        size, size
    ), energy


@pytest.mark.parametrize("centring", ["node", "cell"])
def test_integrals_of_gradients_converge_at_second_order(centring):
    def error(n):
        sides = dict.fromkeys(SIDES, Dirichlet(0.0))
        grid = Grid(n, 2 * n, 2.0, 1.0, centring, {"u": sides})
        u = np.sin(np.pi * grid.x / 2) * np.sin(np.pi * grid.y)
        integral = jax.jit(lambda u: grid.integrate(sum(g**2 for g in grid.gradient(u))))(u)
        return abs(integral - 5 * np.pi**2 / 8), grid.dy

    (coarse, h1), (fine, h2) = error(9), error(18)
    assert np.log(coarse / fine) / np.log(h1 / h2) == pytest.approx(2, abs=0.15)


def test_a_cell_grid_with_two_fields_asks_which():
    grid = Grid(4, 4, centring="cell", boundaries={"u": CLOSED, "v": CLOSED})
    with pytest.raises(PcdlError, match="name the field"):
        grid.gradient(jnp.zeros((4, 4)))


@pytest.mark.parametrize("centring", ["node", "cell"])
def test_poisson_agrees_with_the_dense_matrix(centring):
    grid = Grid(5, 7, 1.5, 0.7, centring, {"u": MIXED})
    poisson = Poisson(grid, "u")
    free = poisson.free.ravel()
    with jax.enable_x64():
        matrix, energy = dense_laplacian(grid)
        inverse = np.zeros_like(matrix)
        inverse[np.ix_(free, free)] = np.linalg.inv(matrix[np.ix_(free, free)])
        units = jnp.eye(35).reshape(35, 5, 7)
        solved, coloured = (np.reshape(f(units), (35, 35)) for f in (poisson.solve, poisson.colour))
        whitened = np.reshape(poisson.whiten(poisson.colour(units)), (35, 35))
        solved, coloured, whitened = map(np.asarray, (solved, coloured, whitened))
        residual = jax.jit(jax.grad(energy))(poisson.lift)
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
