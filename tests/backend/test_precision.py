"""One problem serves float32 training and float64 solving, whatever NumPy arrays it holds."""

import jax
import numpy as np
import pytest

import pcdl
from pcdl.equations.reference import solve_reference
from pcdl.physics import Darcy

GRID = pcdl.Grid(4, 4, boundaries={"pressure": {"left": 1.0, "right": 0.0}})
K = np.exp(np.random.default_rng(0).normal(size=GRID.shape))
THIRDS = np.full(GRID.shape, 1 / 3)  # which float32 rounds


def weighted(fields, inputs, grid):
    return THIRDS * fields["pressure"]


def energy(*arguments):
    return (weighted(*arguments) ** 2).sum()


def derived(*arguments):
    return {"weighted": weighted(*arguments)}


def with_jit(fields, inputs, grid):
    return {"weighted": weigh(fields["pressure"])}


@jax.jit
def weigh(pressure):
    return THIRDS * pressure


def prepare(k, grid):
    return {"scaled": THIRDS * k}


PROBLEMS = {
    "steady": lambda: pcdl.Problem(GRID, energy, derived),
    "jitted": lambda: pcdl.Problem(GRID, energy, with_jit),
    "transient": lambda: pcdl.Transient(
        GRID, energy, derived, times=[1], initial=K, storage=K, rate=weighted, prepare=prepare
    ),
}


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_own_functions_may_read_numpy_arrays(name, first):
    problem = PROBLEMS[name]()
    values = np.ones((*problem.time_shape, *GRID.shape, 1))
    run = jax.jit(lambda v, k: (problem.residual(v, k), problem.outputs(v, k)["weighted"]))
    results = {}
    for x64 in (first, not first):
        with jax.enable_x64(x64):
            results[x64] = jax.device_get(run(values, K.copy()))
    np.testing.assert_allclose(results[True][1], 1 / 3, rtol=1e-14)
    np.testing.assert_allclose(results[False][0], results[True][0], rtol=1e-5)


def test_a_jitted_function_may_have_run_in_the_other_precision():
    thirds = np.full(GRID.shape, 1 / 3)
    scale = jax.jit(lambda u: thirds * u)
    scale(K)
    problem = pcdl.Problem(GRID, energy, lambda fields, *_: {"scaled": scale(fields["pressure"])})
    with jax.enable_x64():
        found = jax.device_get(problem.outputs(np.ones((*GRID.shape, 1)), K)["scaled"])
    np.testing.assert_allclose(found, 1 / 3, rtol=1e-14)


def test_one_solver_takes_a_source_among_its_inputs_in_both_precisions():
    problem, inputs = pcdl.Problem(GRID, Darcy(THIRDS)), {"K": K[None], "source": K[None]}
    exact, loose = (solve_reference(problem, inputs, tolerance=x) for x in (None, 1e-3))
    np.testing.assert_allclose(loose["pressure"], exact["pressure"], atol=1e-3)
