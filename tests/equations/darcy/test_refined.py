"""The energy of a finer grid, against the solver on that grid."""

import jax
import numpy as np
import pytest

import pcdl
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.arrays.stacks import take
from pcdl.equations.reference import solve_reference
from pcdl.physics import Darcy, RefinedDarcy

PASCALS = {"left": 4.05e7, "right": 3.95e7}
FED = {"left": np.linspace(1, 2, 7), "right": 0.3, "top": {"flux": np.linspace(-1, 2, 8)}}
HOLED = np.arange(56).reshape(7, 8) % 23 != 11
CASES = {
    "nodes, fed": ({}, FED, {"source": 1.5}, 1.0),
    "cells, fed": ({"centring": "cell"}, FED, {"source": 1.5, "anisotropy": (1, 0.5)}, 1.0),
    "inactive cells": ({"centring": "cell", "active": HOLED}, PASCALS, {}, 1e-15),
    "a volume": ({"layers": 3, "depth": 0.4, "width": 1.2}, PASCALS, {}, 1e-15),
}


def minimum(problem, k):
    """By one Newton step with the dense Hessian, which is exact for a quadratic."""
    free, start = problem.space.free, problem.space.lift({})
    both = jax.jit(lambda u: (problem.residual(u, k), jax.jacfwd(problem.residual)(u, k)))
    residual, hessian = map(np.asarray, both(start))
    values = np.array(start)
    values[free] -= np.linalg.solve(hessian[free][:, free], residual[free])
    return jax.jit(problem.outputs)(values, k)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_its_minimum_is_the_finer_grids_solution(case):
    shape, sides, law, unit = CASES[case]
    grid = pcdl.Grid(7, 8, **shape, boundaries={"pressure": sides})
    k = unit * np.exp(np.random.default_rng(0).normal(0, 0.8, grid.shape))
    plain = pcdl.Problem(grid, Darcy(**law))
    coarse, fine = (take(solve_reference(plain, k[None], factor), 0) for factor in (1, 2))
    with jax.enable_x64():
        found = minimum(pcdl.Problem(grid, RefinedDarcy(**law)), k)
    for name, values in found.items():
        missed, stencil = ((x - fine[name])[grid.active_mask] for x in (values, coarse[name]))
        assert np.linalg.norm(missed) < 0.15 * np.linalg.norm(stencil), name


@pytest.mark.parametrize(
    "options, message",
    [({"factor": 1}, "from 2"), ({"factor": 2.5}, "whole"), ({"alphas": (1, 1)}, "linear law")],
)
def test_what_it_cannot_refine_is_refused(options, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        RefinedDarcy(**options)


@pytest.mark.parametrize(
    "changes, factor",
    [({}, 3), ({"reference.refinement": 2}, 2), ({"physics.alphas": (1, 1)}, 1)],
)
def test_a_config_that_gets_another_factor_is_told(changes, factor):
    experiment = Experiment(resolve(pcdl.get_config(None, {"model.refinement": 3} | changes)))
    assert getattr(experiment.problem.energy, "factor", 1) == factor
    assert experiment.refinement_note.startswith(f"model.refinement is {factor}") == (factor < 3)


@pytest.mark.slow
def test_a_model_trained_on_it_passes_the_stencil(staged, tmp_path):
    changes = {"model.flow": False, "inputs.count": 1, "inputs.augment": "none"}
    stages = staged(changes | {"training.batch_size": 1}, "cglow_kle100")
    k = stages.experiment.data.take("train", 1)
    found = stages.train(tmp_path).predict(k, mean_only=True)
    coarse, fine = (solve_reference(stages.experiment.problem, k, factor) for factor in (1, 2))
    for name, values in found.items():
        missed, stencil = (np.linalg.norm(x - fine[name]) for x in (values, coarse[name]))
        assert missed < 0.3 * stencil, name
