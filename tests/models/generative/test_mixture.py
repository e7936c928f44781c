"""A mixture on a tilted double well, against minima that SciPy finds on an energy in NumPy."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import pcdl
from pcdl import models
from pcdl.backend import devices
from pcdl.models.generative.mixture import directions

SMALL = {
    "inputs.std": 0.3,
    "model.glow.encoder_blocks": (1,),
    "training.steps": 300,
    "training.learning_rate": 1e-2,
}


def tilted_well(inside, k):
    """u is 0 on the sides, so the edges along them hold no energy."""
    u, h = np.pad(inside.reshape(6, 6), 1), 1 / 7
    slopes = sum(np.sum(np.diff(u, axis=axis) ** 2) for axis in (0, 1))
    return 0.01 * slopes / 2 + h**2 * np.sum(k * ((1 - u**2) ** 2 / 4 + 0.05 * u))


def minimum(k, sign):
    found = minimize(tilted_well, np.full(36, float(sign)), (k,), tol=1e-9)
    return np.pad(found.x.reshape(6, 6), 1)


def distance(u, exact):
    return np.linalg.norm(u - exact, axis=(-2, -1)) / np.linalg.norm(exact)


@pytest.fixture(scope="module")
def well(staged, tmp_path_factory):
    surrogate = staged(SMALL, "double_well:tilted").train(tmp_path_factory.mktemp("well"))
    k = surrogate.draw_inputs(1)[0]
    return surrogate, k, surrogate.sample(k, 0, 64, spread="raw")["u"]


def test_samples_lie_at_both_minima(well):
    _, k, samples = well
    positive = samples.mean((1, 2)) > 0
    assert 0.3 < positive.mean() < 0.7  # three deviations of 64 fair choices
    assert distance(-minimum(k, -1), minimum(k, 1)) > 0.05  # no mirror image would pass
    assert distance(samples[positive], minimum(k, 1)).max() < 0.02
    assert distance(samples[~positive], minimum(k, -1)).max() < 0.02


def test_the_prediction_is_the_deeper_minimum_and_not_the_average(well):
    surrogate, k, _ = well
    mean, std = surrogate.moments(k)
    assert distance(mean["u"], minimum(k, -1)) < 0.02 and std["u"].max() < 0.02


def test_each_mode_holds_half_of_the_density(well):
    surrogate, k, _ = well
    model, inputs = surrogate.model, k[None] / surrogate.model.problem.units.scales.coefficient

    def densities(mixture, noise):
        samples, own = mixture.by_mode(inputs, noise)
        return own[:, 0], mixture.log_prob(inputs, samples[:, 0])

    noise = np.random.default_rng(0).normal(size=(1, 1, 8, 8, 1))
    run = devices.jit(lambda variables: model.apply(variables, noise, method=densities))
    own, whole = run(surrogate.variables)
    np.testing.assert_allclose(whole, own - np.log(2), atol=0.1)


def test_samples_are_not_stretched_about_one_mode(well):
    surrogate, k, _ = well
    with pytest.raises(pcdl.PcdlError, match="a mixture's samples are raw"):
        surrogate.sample(k, 0, 2, spread="temperature")


def test_any_number_of_modes_start_apart_and_keep_the_sides():
    grid = pcdl.Grid(5, 6, boundaries={"u": {"left": 1.0}, "v": {"top": 0.0}})
    space = pcdl.Problem(grid, lambda *_: 0.0).space
    starts = np.asarray(jax.jit(lambda: directions(space, 5))())
    gaps = np.abs(starts[:, None] - starts).max((2, 3, 4))
    assert len(starts) == 5 and not starts[:, ~space.free].any()
    assert gaps[~np.eye(5, dtype=bool)].min() > 0.3


def test_a_mixture_needs_a_mode():
    problem = pcdl.Problem(pcdl.Grid(8, 8, boundaries={"u": {}}), lambda *_: 0.0)
    model = models.Mixture(problem, models.Glow(1), modes=0)
    with pytest.raises(pcdl.PcdlError, match="1 or more modes"):
        model.init(jax.random.key(0), np.ones((1, 8, 8)), method="centre")
