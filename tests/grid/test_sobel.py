import jax
import numpy as np
import pytest
from scipy.ndimage import correlate

from pcdl.errors import PcdlError
from pcdl.grid.boundary import X, Y
from pcdl.grid.grid import Grid
from pcdl.grid.sobel import quadrature, sobel, sobel_along

jitted_sobel = jax.jit(sobel_along, static_argnums=(1, 2))


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def along_x(values, axis):
    return values if axis == X else values.T


@pytest.mark.parametrize("axis", [X, Y])
def test_equals_the_published_kernel_and_correction_matrix(axis):
    grid = Grid(5, 7, width=3.0, height=0.5)
    u = np.random.default_rng(0).normal(size=grid.shape)
    kernel = np.outer([1, 2, 1], [-1, 0, 1]) / (8 * grid.spacing(axis))
    correction = np.eye(grid.shape[axis])
    correction[:2, 0], correction[-2:, -1] = (4, -1), (-1, 4)
    published = correlate(along_x(u, axis), kernel, mode="nearest") @ correction
    np.testing.assert_allclose(along_x(jitted_sobel(u, grid, axis), axis), published, atol=1e-12)


@pytest.mark.parametrize("axis", [X, Y])
def test_order_is_two_except_on_the_sides_along_the_axis(axis):
    def error(points):
        grid = Grid(points, 2 * points - 1, width=1.5)
        u = np.exp(0.7 * grid.x - 0.9 * grid.y)
        exact = (0.7 if axis == X else -0.9) * u
        return along_x(np.abs(np.asarray(jitted_sobel(u, grid, axis)) - exact), axis)

    coarse, fine = error(65), error(129)

    def order(rows, columns):
        return np.log2(coarse[rows][:, columns].max() / fine[rows][:, columns].max())

    inner, ends = slice(1, -1), [0, -1]
    orders = [order(inner, inner), order(inner, ends), order(ends, inner), order(ends, ends)]
    assert orders == pytest.approx([2, 2, 1, 1], abs=0.1)


@pytest.mark.parametrize("columns", [3, 4, 9])
def test_quadrature_undoes_the_derivative(columns):
    grid = Grid(3, columns, width=2.0)
    u = np.random.default_rng(0).normal(size=columns)
    slope = jitted_sobel(np.tile(u, (3, 1)), grid, X)
    np.testing.assert_allclose(np.asarray(slope) @ quadrature(grid, X), u[-1] - u[0])


def test_refuses_a_grid_smaller_than_the_kernel():
    with pytest.raises(PcdlError, match="at least 3 points"):
        sobel(np.zeros((2, 5)), Grid(2, 5))


def test_a_line_and_a_volume_differentiate_a_quadratic_exactly():
    line, volume = Grid(6, width=2.0), Grid(4, 5, 2.0, layers=6, depth=0.5)
    np.testing.assert_allclose(sobel(line.x**2, line), [2 * line.x], atol=1e-12)
    slopes = jax.jit(sobel, static_argnums=1)(volume.x**2 - volume.y + 3 * volume.z**2, volume)
    np.testing.assert_allclose(
        slopes, [2 * volume.x, -np.ones(volume.shape), 6 * volume.z], atol=1e-12
    )
