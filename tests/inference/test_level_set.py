import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from pcdl import priors
from pcdl.errors import PcdlWarning, UntrustedResultWarning
from pcdl.inference.samplers import level_set

GRID = pcdl.Grid(16, 16)
PRIOR = priors.thresholded(GRID, (3e-15, 12e-15))
TRUTH = PRIOR.draw(np.random.default_rng(0), 1)[0]


def averages(k):
    weights = np.exp(-((np.arange(16) - np.linspace(0, 15, 6)[:, None]) ** 2) / 16)
    weights /= weights.sum(1, keepdims=True)
    return weights @ (k * 1e15) @ weights.T


@pytest.mark.parametrize("make", [priors.thresholded, priors.channels])
def test_a_smoothed_prior_tends_to_the_prior(make):
    prior = make(GRID, (3, 12))
    sharp, narrow, wide = (
        p.draw(np.random.default_rng(0), 20) for p in (prior, *map(prior.smoothed, (1e-4, 0.4)))
    )
    assert np.abs(narrow - sharp).mean() < 0.01 < 0.3 < np.abs(wide - sharp).mean()
    assert prior.smoothed(0.4).size == prior.size


def test_the_mode_recovers_two_facies_and_reports_their_own_misfit():
    posterior = pcdl.infer(averages, PRIOR, averages(TRUTH), 1.0, "level_set", 1)
    assert posterior.converged and set(posterior.samples.flat) == set(TRUTH.flat)
    assert np.mean(posterior.samples != TRUTH) < 0.2  # a guess gets half wrong
    np.testing.assert_allclose(posterior.simulated[0], averages(posterior.samples[0]), 1e-5)


def test_auto_chooses_it_and_says_when_it_draws_fewer_samples(capsys, monkeypatch):
    monkeypatch.setattr(level_set, "GRADIENTS_PER_WIDTH", 2)
    monkeypatch.setattr(level_set, "DEFAULT_GRADIENTS", 36)
    with pytest.warns(PcdlWarning) as caught:
        posterior = pcdl.infer(averages, PRIOR, averages(TRUTH), 1.0)
    assert "draws 3 samples and not 1,000" in str(caught[0].message)
    assert 'method="level_set"' in capsys.readouterr().err
    assert len(np.unique(posterior.samples, axis=0)) == 3


def test_a_linear_unknown_beside_the_facies_gets_its_analytic_posterior():
    prior = {"K": priors.thresholded(pcdl.Grid(2, 2)), "a": priors.normal(0, 1)}
    posterior = pcdl.infer(lambda x: x["a"], prior, 1.0, 1.0, samples=300, max_gradients=10**6)
    assert posterior.method == "level_set" and set(posterior.samples["K"].flat) == {4, 12}
    assert posterior.samples["a"].mean() == pytest.approx(0.5, abs=0.12)
    assert posterior.samples["a"].var() == pytest.approx(0.5, abs=0.12)
    assert posterior.converged and posterior.diagnostics["truths"] == 10


def test_known_truths_expose_samples_that_are_all_the_mode(monkeypatch):
    def unperturbed(job, centres, index, state):
        return step(dataclasses.replace(job, samples=1), 0 * centres, index, state)

    step = level_set._step
    monkeypatch.setattr(level_set, "_step", unperturbed)
    prior = {"K": priors.thresholded(pcdl.Grid(2, 2)), "a": priors.normal(0, 1)}
    with pytest.warns(PcdlWarning, match="On 10 known truths"):
        posterior = pcdl.infer(lambda x: x["a"], prior, 1.0, 1.0, samples=20)
    assert posterior.diagnostics["coverage_of_simulated"] < 0.3


def test_a_stopped_job_resumes_to_the_same_samples(tmp_path, monkeypatch):
    def infer(**options):
        return pcdl.infer(averages, PRIOR, averages(TRUTH), 1.0, "level_set", 2, **options)

    def stopping(job, centres, index, state):
        if index == 8:
            raise KeyboardInterrupt
        return step(job, centres, index, state)

    whole, step = infer(), level_set._step
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(level_set, "_step", stopping)
        infer(checkpoint=tmp_path / "state.npz")
    resumed = infer(checkpoint=tmp_path / "state.npz")
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    assert resumed.diagnostics == whole.diagnostics


def test_data_that_only_a_blurred_field_fits_are_flagged():
    with pytest.warns(UntrustedResultWarning, match="miss the observations"):
        pcdl.infer(lambda k: k[0, 0] * 1e15, PRIOR, 6.3, 0.1, "level_set", 1)


@pytest.mark.parametrize(
    ("forward", "prior", "message"),
    [
        (jnp.sum, priors.normal(0, 1), "no smoothed form"),
        (lambda k: float(k.sum()), PRIOR, "not a JAX function"),
        (lambda k: jnp.sqrt(0 * k.sum()), PRIOR, "gradient is not finite"),
    ],
)
def test_a_problem_that_it_cannot_solve_is_refused(forward, prior, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.infer(forward, prior, 0.0, 1.0, "level_set", 1)


@pytest.mark.slow
def test_the_public_benchmark_is_met_on_one_field():
    from benchmarks.inference import level_set as benchmark

    points = benchmark.random_points(1000)
    ((truth, observed),) = benchmark.cases(range(1002, 1003), points)
    posterior = pcdl.infer(*benchmark.model(points), observed, benchmark.NOISE, "level_set", 1)
    assert posterior.converged and np.mean(posterior.samples != truth) < 0.03
