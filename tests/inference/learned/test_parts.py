"""The parts of a learned posterior, each against an answer that is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import pcdl
from pcdl.errors import PcdlWarning
from pcdl.inference.coverage import covered
from pcdl.inference.design import expected_std_ratios
from pcdl.inference.learned import scores
from pcdl.inference.learned.kriging import ABSENT, NUGGET, Scattered, krige
from pcdl.inference.learned.summary import Encoding
from pcdl.models.denoiser import NOISE, Categorical, Denoiser, Normal, integrate
from pcdl.priors.prior import Prior


def test_kriging_is_the_conditional_gaussian():
    rng, lengths = np.random.default_rng(0), np.array([2.0, 5.0])
    data = Scattered(rng.uniform(0, 6, (4, 2)), rng.normal(size=4), np.array([0, 0.1, 0.5, ABSENT]))
    points = np.indices((6, 7)).reshape(2, -1).T

    def matern(a, b):
        r = np.sqrt(3) * np.linalg.norm((a[:, None] - b) / lengths, axis=2)
        return (1 + r) * np.exp(-r)

    present = data.places[:3]
    cross = matern(present, points)
    weights = np.linalg.solve(
        matern(present, present) + np.diag(data.variances[:3] + NUGGET), cross
    )
    mean, std = krige(data, lengths, (6, 7))
    np.testing.assert_allclose(mean.ravel(), data.values[:3] @ weights, atol=1e-4)
    np.testing.assert_allclose(std.ravel() ** 2, 1 - (weights * cross).sum(0), atol=1e-4)


def test_the_scores_of_few_exact_samples_have_no_bias():
    rng = np.random.default_rng(0)
    samples, truth = rng.normal(size=(32, 40_000)), rng.normal(size=40_000)
    assert scores.mean_squared_error(samples[:4], truth) == pytest.approx(1, abs=0.03)
    assert scores.crps(samples[:4], truth) == pytest.approx(1 / np.sqrt(np.pi), abs=0.01)
    assert covered(samples, truth) == pytest.approx(0.9, abs=0.01)
    assert scores.boundary_share(np.array([[[0, 1], [0, 1]]], bool)) == 0.5


@pytest.mark.parametrize("values", [[1e-15, 3e-14, 2e-12], np.geomspace(1e-16, 1e-13, 12)])
def test_k_in_square_metres_survives_its_encoding(values):
    k = np.random.default_rng(0).choice(values, (20, 5, 5))
    encoding = Encoding.of(k, np.ones((5, 5), bool))
    assert len(encoding.facies) == (3 if len(values) == 3 else 0)
    np.testing.assert_allclose(encoding.log_k(encoding.encode(k)), np.log(k), atol=1e-5)
    np.testing.assert_allclose(encoding.k(encoding.encode(k)), k, rtol=1e-4)


def test_a_measurement_narrows_a_forecast_as_linear_theory_says():
    rng = np.random.default_rng(0)
    forecast, other = rng.normal(size=(2, 1500))
    correlations = np.array([0, 0.6, 0.9])[:, None]
    measured = correlations * forecast + np.sqrt(1 - correlations**2) * other
    ratios = expected_std_ratios(
        forecast[:, None], measured[:, None], np.full((len(measured), 1), 0.3), rng
    )
    np.testing.assert_allclose(ratios, np.sqrt(1 - correlations[:, 0] ** 2 / 1.09), atol=0.04)


def independent_normals(state, time):
    noise = (NOISE * (1 - time)) ** 2
    return Normal(time * state / (time**2 + noise), noise / (time**2 + noise) + 0 * state)


def test_the_flow_of_an_exact_denoiser_gives_its_distribution():
    def marginals(state, time):
        x = jnp.array([-1.0, 1.0])
        likelihood = -((state[..., None] - time * x) ** 2) / (2 * (NOISE * (1 - time)) ** 2)
        return Categorical(jnp.log(jnp.array([0.7, 0.3])) + likelihood)

    noise = stats.norm.ppf((np.arange(1000) + 0.5) / 1000).astype(np.float32)
    assert np.mean(integrate(marginals, noise) == 1) == pytest.approx(0.3, abs=0.03)


def test_guidance_finds_the_posterior_of_a_linear_gaussian_model():
    examples = np.random.default_rng(0).normal(size=(64, 3, 4))
    denoiser = Denoiser(jax.jit(independent_normals), Partial(jnp.asarray), examples)
    prior = Prior(lambda rng, count: rng.standard_normal((count, 3, 4)), denoiser=denoiser)
    with pytest.warns(PcdlWarning, match="On 10 known truths"):  # its spread is too narrow
        posterior = pcdl.infer(lambda x: x[0], prior, [1.5, -1.0, 0.0, 0.5], 0.1, samples=256)
    assert posterior.method == "guided" and len(posterior.failures) == 1
    np.testing.assert_allclose(posterior.samples[:, 0].mean(0), [1.5, -1, 0, 0.5], atol=0.1)
    assert 0.04 < posterior.samples[:, 0].std(0).mean() < 0.11  # exactly 0.1: see the docs
    assert 0.94 < posterior.samples[:, 1:].std() < 1.06  # what is not observed keeps its prior


def test_an_untrained_model_is_the_one_for_independent_points():
    problem = pcdl.Problem(
        pcdl.Grid(5, 6, boundaries={"pressure": {"left": 1.0}}), pcdl.physics.Darcy()
    )
    model = pcdl.models.FlowMatching(problem, 0, lambda n: pcdl.models.UNet(n, widths=(4,)))
    condition, noise = (
        jnp.zeros((2, 5, 6, 1)),
        jax.random.normal(jax.random.key(0), (3, 2, 5, 6, 1)),
    )
    (fields, _), _ = jax.jit(model.init_with_output)(jax.random.key(0), condition, noise)
    np.testing.assert_allclose(fields, integrate(independent_normals, noise), atol=1e-4)
