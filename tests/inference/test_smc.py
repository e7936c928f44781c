import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from pcdl import priors
from pcdl.errors import UntrustedResultWarning


def identity(size):
    return priors.from_latent(lambda z: z, size)


@pytest.mark.slow
def test_it_gives_the_analytic_posterior_of_a_linear_model():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(4, 6)) * 0.7 ** np.arange(6)
    observed = matrix @ rng.normal(size=6) + 0.2 * rng.normal(size=4)
    precision = np.eye(6) + matrix.T @ matrix / 0.2**2
    mean = np.linalg.solve(precision, matrix.T @ observed / 0.2**2)
    posterior = pcdl.infer(lambda z: matrix @ z, identity(6), observed, 0.2, "smc", 3000, rounds=16)
    white = (posterior.samples - mean) @ np.linalg.cholesky(precision)
    assert posterior.converged and posterior.diagnostics["temperatures"] > 2
    np.testing.assert_allclose(white.mean(0), 0, atol=0.12)
    np.testing.assert_allclose(np.cov(white.T), np.eye(6), atol=0.15)
    np.testing.assert_allclose(posterior.simulated, posterior.samples @ matrix.T, atol=1e-5)
    assert posterior.diagnostics["acceptance"] == pytest.approx(0.3, abs=0.1)


def test_it_matches_rejection_sampling_on_a_prior_that_jumps():
    def forward(k):
        return jnp.array([k[:3].mean(), 1 / (1 / k[:, :2]).mean()])

    prior, rng = priors.thresholded(pcdl.Grid(6, 6), (3, 12)), np.random.default_rng(0)
    observed, drawn = np.array([10.0, 4.0]), prior.draw(rng, 100_000)
    costs = np.sum(((jax.vmap(forward)(drawn) - observed) / 0.5) ** 2, 1) / 2
    exact = (drawn[np.asarray(costs) < rng.exponential(size=len(drawn))] == 12).mean(0)
    posterior = pcdl.infer(forward, prior, observed, 0.5, "smc", 2000)
    assert posterior.converged and set(np.unique(posterior.samples)) == {3, 12}
    assert np.abs(exact - 0.5).max() > 0.4  # so the prior itself would fail
    np.testing.assert_allclose((posterior.samples == 12).mean(0), exact, atol=0.06)


def test_a_plain_python_job_resumes_to_the_same_samples(tmp_path):
    calls, stop_at = [], None

    def forward(x):
        calls.append(float(x["a"]))
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return np.sinh(x["a"] + x["b"])

    def infer(**options):
        calls.clear()
        prior = {"a": priors.normal(0, 1), "b": priors.normal([0, 1], 1)}
        return pcdl.infer(forward, prior, [0.5, 1.0], 0.3, "smc", 100, **options)

    whole, total, stop_at = infer(), len(calls), 500
    assert whole.diagnostics["evaluations"] == total - 1  # forward is first checked once
    with pytest.raises(KeyboardInterrupt):
        infer(checkpoint=tmp_path / "state.npz")
    stop_at = None
    resumed = infer(checkpoint=tmp_path / "state.npz")
    np.testing.assert_array_equal(resumed.samples["b"], whole.samples["b"])
    assert len(calls) < total - 300 and resumed.diagnostics == whole.diagnostics


@pytest.mark.parametrize(
    ("forward", "observed", "noise", "message"),
    [
        (lambda z: z, np.zeros(40), 0.05, "collapsed"),
        (lambda z: z, np.zeros(40), 1e-30, "Tempering stopped"),
        (lambda z: z, [9.0], 0.01, "prior cannot explain the data"),
        (lambda z: jnp.sqrt(z + 1), [1.0], 1.0, "left out"),
    ],
)
def test_a_result_that_cannot_be_trusted_says_why(forward, observed, noise, message):
    with pytest.warns(UntrustedResultWarning, match=message):
        posterior = pcdl.infer(
            forward, identity(len(observed)), observed, noise, "smc", 32, rounds=3
        )
    assert np.isfinite(posterior.simulated).all() and len(posterior.samples) == 32


def test_a_prior_with_no_latent_is_refused():
    with pytest.raises(pcdl.PcdlError, match="from_latent"):
        pcdl.infer(jnp.sinh, np.arange(8.0).reshape(4, 2), [0.0, 0.0], 1.0, "smc")
