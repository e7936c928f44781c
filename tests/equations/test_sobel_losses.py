from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

from pcdl.equations import sobel_losses as losses
from pcdl.errors import PcdlError
from pcdl.grid.boundary import Dirichlet, Flux, X, Y
from pcdl.grid.grid import Grid
from pcdl.grid.sobel import sobel_along
from pcdl.problems.steady import Problem

NAMES = ("pressure", "flux_x", "flux_y")
PAPER_SIDES = {"left": Dirichlet(1.0), "right": Dirichlet(0.0), "top": Flux(), "bottom": Flux()}

# On grids this small, optimising the compiled code costs more time than it saves.
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def manufactured(points, fixed=("left", "right")):
    """A rectangle with variable K, a source and inflow, and the exact fields with derivatives."""
    grid = Grid(points, points, width=1.2, height=0.8)
    x, y = grid.x, grid.y
    k, sin, cos = np.exp(x - y / 2), np.sin(2 * x + y), np.cos(2 * x + y)
    u, ux, uy = sin + x * y, 2 * cos + y, cos + x
    exact = {"pressure": u, "flux_x": -k * ux, "flux_y": -k * uy}
    exact |= {"pressure_dx": ux, "pressure_dy": uy}
    exact |= {"flux_x_dx": -k * (ux - 4 * sin), "flux_y_dy": k * (uy / 2 + sin)}
    values = {"left": u[:, 0], "right": u[:, -1], "top": u[0], "bottom": u[-1]}
    inflows = {"left": -(k * ux)[:, 0], "right": (k * ux)[:, -1]}
    inflows |= {"top": -(k * uy)[0], "bottom": (k * uy)[-1]}
    sides = {s: Dirichlet(values[s]) if s in fixed else Flux(inflows[s]) for s in values}
    source = exact["flux_x_dx"] + exact["flux_y_dy"]
    return replace(grid, boundaries={"pressure": sides}), k, source, exact


def gradient_of(loss, names, k, grid, source):
    """The gradient as a function of the named fields, stacked in one array."""

    def value(stack):
        return loss(source)(dict(zip(names, stack, strict=True)), k, grid)

    return quick_jit(jax.grad(value))


def stationary_point(gradient, shape):
    """The losses are quadratic, so differences of the gradient give the exact Hessian."""
    offset = np.ravel(gradient(np.zeros(shape)))
    hessian = [np.ravel(gradient(unit.reshape(shape))) - offset for unit in np.eye(offset.size)]
    return spsolve(csc_array(np.array(hessian)), -offset).reshape(shape)


def worst_error(fields, exact):
    return np.max(np.linalg.norm(fields - exact, axis=(Y, X)) / np.linalg.norm(exact, axis=(Y, X)))


@pytest.mark.parametrize(
    ("loss", "names", "fixed"),
    [
        (losses.PrimalResidual, NAMES[:1], ("left", "right")),
        (partial(losses.PrimalVariational, penalty=1e4), NAMES[:1], ("left", "right")),
        (losses.MixedResidual, NAMES, ("top", "bottom")),
        (losses.MixedVariational, NAMES, ("left", "bottom")),
    ],
)
def test_stationary_point_approaches_the_solution(loss, names, fixed):
    def error(points):
        grid, k, source, exact = manufactured(points, fixed)
        solution = np.stack([exact[name] for name in names])
        gradient = gradient_of(loss, names, k, grid, source)
        return worst_error(stationary_point(gradient, solution.shape), solution)

    coarse, fine = error(9), error(17)
    assert fine < min(coarse / 2, 0.03)


def test_primal_variational_penalty_has_the_stated_bias():
    grid = Grid(5, 5, boundaries={"pressure": PAPER_SIDES})
    gradient = gradient_of(losses.PrimalVariational, NAMES[:1], np.ones(grid.shape), grid, 0.0)
    (pressure,) = stationary_point(gradient, (1, *grid.shape))
    left, right = pressure[:, 0].mean(), pressure[:, -1].mean()
    assert right == pytest.approx((left - right) / (2 * 10), rel=0.05)


@pytest.mark.slow
def test_descent_ascent_reaches_the_saddle_and_descent_does_not():
    grid, k, source, _ = manufactured(7)
    gradient = gradient_of(losses.MixedVariational, NAMES, k, grid, source)
    saddle = stationary_point(gradient, (3, *grid.shape))
    steps = 3000
    optimiser = optax.adam(optax.linear_schedule(0.05, 0.0, steps))
    update = quick_jit(optimiser.update)

    def train(pressure_sign):
        signs = np.reshape([pressure_sign, 1, 1], (3, 1, 1))
        fields = np.zeros_like(saddle)
        state = optimiser.init(fields)
        for _ in range(steps):
            change, state = update(signs * np.asarray(gradient(fields)), state)
            fields = fields + np.asarray(change)
        return fields

    assert worst_error(train(-1.0), saddle) < 0.005
    assert worst_error(train(1.0), saddle) > 1


def test_mixed_residual_is_the_papers_loss():
    grid = Grid(6, 8, boundaries={"pressure": PAPER_SIDES})
    u, tx, ty, log_k = np.random.default_rng(0).normal(size=(4, *grid.shape))
    k, fields = np.exp(log_k), dict(zip(NAMES, (u, tx, ty), strict=True))

    @quick_jit
    def published():
        law = (tx + k * sobel_along(u, grid, X)) ** 2 + (ty + k * sobel_along(u, grid, Y)) ** 2
        mass = (sobel_along(tx, grid, X) + sobel_along(ty, grid, Y)) ** 2
        sides = np.mean((u[:, 0] - 1) ** 2) + np.mean(u[:, -1] ** 2) + np.mean(ty[[0, -1]] ** 2)
        return jnp.mean(law + mass) + 10 * sides

    ours = quick_jit(lambda: losses.MixedResidual()(fields, k, grid))()
    assert float(ours) == pytest.approx(float(published()), rel=1e-12)


def test_mixed_residual_vanishes_on_uniform_nonlinear_flow():
    grid = Grid(4, 5, boundaries={"pressure": PAPER_SIDES})
    k, alphas = 4.0, (0.1, 0.3)
    flux = np.roots([alphas[1] * k, alphas[0] * k**0.5, 1, -k]).real.max()
    ones = np.ones(grid.shape)
    fields = {"pressure": 1 - grid.x, "flux_x": flux * ones, "flux_y": 0 * ones}
    loss = quick_jit(
        lambda a: losses.MixedResidual(alphas=a)(fields, k * ones, grid), static_argnums=0
    )
    assert float(loss(alphas)) < 1e-20
    assert float(loss(alphas[::-1])) > 0.1


def test_supplied_derivatives_replace_sobel_along():
    grid, k, source, exact = manufactured(5, fixed=("left", "right", "top", "bottom"))
    loss = quick_jit(lambda fields: losses.MixedResidual(source)(fields, k, grid))
    assert float(loss(exact)) < 1e-20
    assert float(loss({name: exact[name] for name in NAMES})) > 1e-3


def test_refuses_a_cell_grid():
    grid = Grid(4, 4, centring="cell", boundaries={"pressure": PAPER_SIDES})
    with pytest.raises(PcdlError, match="cell grid"):
        Problem(grid, losses.MixedResidual())


@pytest.mark.parametrize("sizes", [{"columns": 5}, {"rows": 3, "columns": 5, "layers": 4}])
def test_uniform_flow_is_stationary_in_any_rank(sizes):
    grid = Grid(**sizes, boundaries={"pressure": {"left": 1.0, "right": 0.0}})
    k = np.full(grid.shape, 2.0)
    values = np.stack([1 - grid.x, k, *[0 * k] * (grid.ndim - 1)], -1)
    for loss in (losses.MixedResidual(), losses.MixedVariational()):
        residual = quick_jit(Problem(grid, loss).residual)
        assert (
            np.abs(residual(values, k)).max() < 1e-12 < 1e-3 < np.abs(residual(values, 2 * k)).max()
        )
