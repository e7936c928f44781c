"""Coupled fields of very different sizes, solved and learned."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import pcdl
from pcdl import models, priors, training

KEY = jax.random.key(0)


@pytest.mark.parametrize("size", [1.0, 1e6])
def test_a_large_field_does_not_loosen_the_steps_of_a_small_one(size):
    def rate(fields, k, grid):
        return {"p": size + 0 * fields["p"], "s": 20 * fields["s"] * (1 - fields["s"])}

    grid = pcdl.Grid(3, centring="cell", boundaries={"p": {}, "s": {}})
    problem = pcdl.Transient(grid, times=[0.25], initial={"p": 0.0, "s": 0.01}, rate=rate)
    solution = pcdl.solve(problem, np.ones(3))
    assert solution.converged
    np.testing.assert_allclose(solution["s"], 1 / (1 + 99 * np.exp(-5)), rtol=3e-3)


def test_a_chain_of_reactions_matches_the_matrix_exponential():
    """The second and third fields start at zero, and only the one before drives each."""
    matrix = np.array([[-2, 0, 0], [3e-7, -1, 0], [0, 4e9, -0.5]])

    def rate(fields, k, grid):
        return {n: sum(x * fields[m] for x, m in zip(row, "abc", strict=True)) for n, row in rows}

    rows = list(zip("abc", matrix.tolist(), strict=True))
    grid = pcdl.Grid(2, centring="cell", boundaries={name: {} for name in "abc"})
    problem = pcdl.Transient(grid, times=[1.0], initial={"a": 5.0, "b": 0.0, "c": 0.0}, rate=rate)
    solution = pcdl.solve(problem, np.ones(2))
    assert solution.converged
    found = [solution[name][0, 0] for name in "abc"]
    np.testing.assert_allclose(found, expm(matrix) @ [5, 0, 0], rtol=3e-3)


def two_layers(size):
    """Two Darcy flows, one of them nonlinear, whose pressures differ by the factor `size`."""

    def energy(fields, k, grid):
        a, b = (sum(g**2 for g in grid.gradient(fields[name], name)) for name in "ab")
        return grid.integrate(k * (a / 2 + b / 2 + b**2 / 4))

    ends = {"a": {"left": size, "right": 0.0}, "b": {"top": 1.0, "bottom": 0.0}}
    return pcdl.Problem(pcdl.Grid(8, 8, boundaries=ends), energy)


@pytest.mark.slow
def test_a_steady_tolerance_holds_for_each_field():
    k = np.exp(np.random.default_rng(0).normal(size=(8, 8)))
    with jax.enable_x64():
        exact, found = (
            pcdl.solve(two_layers(1.0), k),
            pcdl.solve(two_layers(1e6), k, tolerance=1e-4),
        )
    assert found.converged
    np.testing.assert_allclose(found["b"], exact["b"], atol=1e-4)


@pytest.mark.slow
def test_a_model_learns_a_small_field_beside_a_large_one():
    problem = two_layers(1e6)
    prior = jax.jit(jax.vmap(priors.kle(problem.grid, 8, 0.5)))
    k = prior(jax.random.split(KEY, 8))
    model = models.Regressor(scaled := problem.dimensionless(k), partial(models.UNet, widths=(32,)))
    optimiser = training.muon(training.linear_decay(1e-2, 400))
    init, step = training.trainer(training.energy(model, scaled), optimiser, pack="matrices")
    state = init(KEY, k)
    for key in jax.random.split(jax.random.key(1), 400):
        state, _ = step(state, prior(jax.random.split(key, 8)), key)
    with jax.enable_x64():
        exact = jax.device_get(pcdl.solve(problem, k))
    errors = pcdl.Surrogate(model, state.variables).evaluate(k, exact)["centred_l2"]
    assert errors["a"] < 0.05 and errors["b"] < 0.05


def brinkman(fields, k, grid):
    """Slow flow through a channel, with a penalty on the divergence."""
    u, v = fields["u"], fields["v"]
    viscous = sum(x**2 for name in "uv" for x in grid.gradient(fields[name]))
    ux, vy = (u[:, 1:] - u[:, :-1]) / grid.dx, (v[1:] - v[:-1]) / grid.dy
    divergence = (ux[1:] + ux[:-1] + vy[:, 1:] + vy[:, :-1]) / 2
    return (grid.integrate(0.01 * viscous + (u**2 + v**2) / k) + 100 * (divergence**2).mean()) / 2


WALLS = {"top": 0.0, "bottom": 0.0}
CHANNEL = pcdl.Grid(8, 8, boundaries={"u": WALLS | {"left": {"flux": 1.0}}, "v": WALLS})


@pytest.mark.slow
@pytest.mark.parametrize("uniform", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_sizes_of_stiffly_coupled_fields_are_near_their_ranges(uniform):
    problem, k = pcdl.Problem(CHANNEL, brinkman), np.exp(np.cos(5 * CHANNEL.x + 4 * CHANNEL.y))
    units = problem.dimensionless(np.ones_like(k) if uniform else k).units
    with jax.enable_x64():
        zero = np.zeros(problem.values_shape)
        residual = partial(problem.residual, inputs=k)
        matrix = np.array(jax.jit(jax.jacfwd(residual))(zero)).reshape(zero.size, -1)
        load, free = -np.ravel(jax.jit(residual)(zero)), problem.space.free.ravel()
    zero.reshape(-1)[free] = np.linalg.solve(matrix[free][:, free], load[free])
    for name, exact in zip("uv", np.ptp(zero, (0, 1)), strict=True):
        assert 0.1 < units.unit(name).size / exact < 10


@pytest.mark.slow
def test_a_user_may_set_the_sizes():
    problem, k = two_layers(1.0), np.ones((8, 8))
    measured, given = problem.dimensionless(k), problem.dimensionless(k, sizes={"b": 50})
    assert [given.units.unit(name).size for name in "ab"] == [measured.units.unit("a").size, 50]
    assert given.units.scales.weights["b"] == pytest.approx(1 / 50**2)
    for sizes, cause in (({"c": 1.0}, "among a, b"), ({"a": 0}, "positive"), ([1], "a dict")):
        with pytest.raises(pcdl.PcdlError, match=cause):
            measured.units.scales.resized(sizes, "ab")


@pytest.mark.slow
def test_fields_that_an_energy_couples_share_a_weight_whatever_their_sizes():
    sides = {"displacement_x": {"left": 0.0, "right": 0.2}, "displacement_y": WALLS}
    problem = pcdl.Problem(pcdl.Grid(8, 8, boundaries=sides), pcdl.physics.LinearElastic())
    k = np.exp(0.05 * np.cos(5 * CHANNEL.x + 4 * CHANNEL.y))
    units = problem.dimensionless(k).units
    assert units.unit("displacement_x").size > 30 * units.unit("displacement_y").size
    assert units.scales.weights["displacement_x"] == units.scales.weights["displacement_y"]
