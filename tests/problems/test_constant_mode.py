"""Fields that only a term holds in place, however weakly or far from the start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from pcdl.problems.constant_mode import WEIGHTS, with_weights

BOX = pcdl.Grid(8, 8, centring="cell", boundaries={"u": {}})
WAVE = np.cos(np.pi * BOX.x)


def test_a_weak_anchor_sets_the_mean():
    def rate(fields, x, grid):
        return grid.laplacian(fields["u"]) + WAVE - x["leak"] * (fields["u"] - 20)

    with jax.enable_x64():
        leaks = {"leak": np.array([1e-3, 1e-6, 1e-10, 0])}
        found = jax.device_get(pcdl.solve(pcdl.Problem(BOX, rate=rate), leaks, tolerance=1e-3))
    assert found.converged.all()
    np.testing.assert_allclose(found["u"].mean((1, 2)), [20, 20, 20, 0], atol=1e-3)


@pytest.mark.slow
def test_equations_that_are_singular_only_at_the_start_are_solved():
    def rate(fields, x, grid):
        u = fields["u"]
        sinks = [jnp.maximum(u - 5, 0), jnp.minimum(u + 300, 0) + 2, jnp.clip(u - 5, 0, 2), u**3]
        return grid.laplacian(u) + 1 + WAVE / 100 - jnp.stack(sinks)[x["sink"].astype(int)]

    found = pcdl.solve(pcdl.Problem(BOX, rate=rate), {"sink": np.arange(4.0)})
    assert found.converged.all()
    np.testing.assert_allclose(found["u"].mean((1, 2)), [6, -301, 6, 1], rtol=1e-4)


@pytest.mark.slow
def test_a_periodic_energy_that_is_flat_at_the_start_is_minimised():
    def energy(fields, k, grid):
        u, squared = fields["u"], sum(x**2 for x in grid.gradient(fields["u"]))
        return grid.integrate(squared / 2 + jnp.maximum(u - 5, 0) ** 2 / 2 - k * u)

    grid = pcdl.Grid(8, 8, centring="cell", boundaries={"u": {}}, periodic=("x", "y"))
    found = pcdl.solve(pcdl.Problem(grid, energy), 1 + WAVE / 2)
    assert found["u"].mean() == pytest.approx(6, rel=1e-4)


def test_rounding_is_not_taken_for_an_anchor():
    grid = pcdl.Grid(16, 16, centring="cell", boundaries={"u": {}}, periodic=("x", "y"))
    stream = np.pad(np.random.default_rng(0).normal(size=(16, 16)), (0, 1), "wrap")
    velocity = np.diff(stream, axis=0), -np.diff(stream, axis=1)  # with no divergence

    def rate(fields, x, grid):
        u = fields["u"]
        return grid.laplacian(u) - grid.advection(u, velocity) - x["leak"] * u

    weights = jax.jit(lambda leak: with_weights(pcdl.Problem(grid, rate=rate), {"leak": leak}))
    assert weights(0.0)[WEIGHTS] > 0 and weights(1e-5)[WEIGHTS] == 0
