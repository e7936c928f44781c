from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

from pcdl.errors import PcdlError
from pcdl.physics import losses
from pcdl.physics.boundary import Dirichlet, Flux, X, Y
from pcdl.physics.grid import Grid
from pcdl.physics.sobel import sobel

NAMES = ("pressure", "flux_x", "flux_y")
PAPER_SIDES = {"left": Dirichlet(1.0), "right": Dirichlet(0.0), "top": Flux(), "bottom": Flux()}

# These run once, so compiling them well would take longer than running them.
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


def stationary_point(loss, names, k, grid, source):
    """One Newton step from zero, which is exact because the losses are quadratic."""

    def unpack(vector):
        return dict(zip(names, vector.reshape(-1, *grid.shape), strict=True))

    def gradient_twice(vector):
        return (jax.grad(lambda v: loss(unpack(v), k, grid, source=source))(vector),) * 2

    newton = quick_jit(jax.jacfwd(gradient_twice, has_aux=True))
    hessian, gradient = newton(np.zeros(len(names) * k.size))
    return unpack(-spsolve(csc_array(np.asarray(hessian)), np.asarray(gradient)))


def worst_error(fields, exact):
    return max(np.linalg.norm(fields[n] - exact[n]) / np.linalg.norm(exact[n]) for n in fields)


@pytest.mark.parametrize(
    ("loss", "names", "fixed"),
    [
        (losses.primal_residual, NAMES[:1], ("left", "right")),
        (partial(losses.primal_variational, penalty=1e4), NAMES[:1], ("left", "right")),
        (losses.mixed_residual, NAMES, ("top", "bottom")),
        (losses.mixed_variational, NAMES, ("left", "bottom")),
    ],
)
def test_stationary_point_approaches_the_solution(loss, names, fixed):
    def error(points):
        grid, k, source, exact = manufactured(points, fixed)
        return worst_error(stationary_point(loss, names, k, grid, source), exact)

    coarse, fine = error(9), error(17)
    assert fine < min(coarse / 2, 0.03)


def test_primal_variational_penalty_has_the_stated_bias():
    grid = Grid(5, 5, boundaries={"pressure": PAPER_SIDES})
    k = np.ones(grid.shape)
    pressure = stationary_point(losses.primal_variational, NAMES[:1], k, grid, 0.0)["pressure"]
    left, right = pressure[:, 0].mean(), pressure[:, -1].mean()
    assert right == pytest.approx((left - right) / (2 * 10), rel=0.05)


def test_descent_ascent_reaches_the_saddle_and_descent_does_not():
    grid, k, source, _ = manufactured(7)
    saddle = stationary_point(losses.mixed_variational, NAMES, k, grid, source)
    steps = 3000
    optimiser = optax.adam(optax.linear_schedule(0.05, 0.0, steps))

    @jax.jit
    def train(pressure_sign):
        def step(carry, _):
            fields, state = carry
            gradient = jax.grad(losses.mixed_variational)(fields, k, grid, source=source)
            gradient["pressure"] *= pressure_sign
            updates, state = optimiser.update(gradient, state)
            return (optax.apply_updates(fields, updates), state), None

        start = {name: jnp.zeros(grid.shape) for name in NAMES}
        return jax.lax.scan(step, (start, optimiser.init(start)), length=steps)[0][0]

    assert worst_error(train(-1.0), saddle) < 0.005
    assert worst_error(train(1.0), saddle) > 1


def test_mixed_residual_is_the_papers_loss():
    grid = Grid(6, 8, boundaries={"pressure": PAPER_SIDES})
    u, tx, ty, log_k = np.random.default_rng(0).normal(size=(4, *grid.shape))
    k, fields = np.exp(log_k), dict(zip(NAMES, (u, tx, ty), strict=True))

    @jax.jit
    def published():
        law = (tx + k * sobel(u, grid, X)) ** 2 + (ty + k * sobel(u, grid, Y)) ** 2
        mass = (sobel(tx, grid, X) + sobel(ty, grid, Y)) ** 2
        sides = np.mean((u[:, 0] - 1) ** 2) + np.mean(u[:, -1] ** 2) + np.mean(ty[[0, -1]] ** 2)
        return jnp.mean(law + mass) + 10 * sides

    ours = jax.jit(lambda: losses.mixed_residual(fields, k, grid))()
    assert float(ours) == pytest.approx(float(published()), rel=1e-12)


def test_mixed_residual_vanishes_on_uniform_nonlinear_flow():
    grid = Grid(4, 5, boundaries={"pressure": PAPER_SIDES})
    k, alphas = 4.0, (0.1, 0.3)
    flux = np.roots([alphas[1] * k, alphas[0] * k**0.5, 1, -k]).real.max()
    ones = np.ones(grid.shape)
    fields = {"pressure": 1 - grid.x, "flux_x": flux * ones, "flux_y": 0 * ones}
    loss = jax.jit(lambda alphas: losses.mixed_residual(fields, k * ones, grid, alphas=alphas))
    assert float(loss(alphas)) < 1e-20
    assert float(loss(alphas[::-1])) > 0.1


def test_supplied_derivatives_replace_sobel():
    grid, k, source, exact = manufactured(5, fixed=("left", "right", "top", "bottom"))
    loss = jax.jit(lambda fields: losses.mixed_residual(fields, k, grid, source=source))
    assert float(loss(exact)) < 1e-20
    assert float(loss({name: exact[name] for name in NAMES})) > 1e-3


def test_refuses_a_cell_grid():
    grid = Grid(4, 4, centring="cell", boundaries={"pressure": PAPER_SIDES})
    ones = np.ones(grid.shape)
    with pytest.raises(PcdlError, match="cell grid"):
        jax.eval_shape(lambda: losses.mixed_residual(dict.fromkeys(NAMES, ones), ones, grid))
