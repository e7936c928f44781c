"""A stand-in steers the chains, and the posterior is still that of the true model."""

import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from pcdl.errors import PcdlError, UntrustedResultWarning
from pcdl.inference.forward import ForwardModel
from pcdl.inference.likelihood import Gaussian
from pcdl.inference.stand_in import featured

RNG = np.random.default_rng(0)
MATRIX, WRONG = RNG.normal(size=(2, 6, 20)) / 20**0.5
OBSERVED, NOISE = MATRIX @ RNG.normal(size=20), 0.1
PRIOR = pcdl.priors.from_latent(lambda z: z, 20)


def plain(x):
    return MATRIX @ np.asarray(x)


def infer(approximate, forward=plain, **options):
    options = {"samples": 400, "progress": False} | options
    return pcdl.infer(forward, PRIOR, OBSERVED, NOISE, approximate=approximate, **options)


def check_exact(posterior):
    covariance = np.linalg.inv(np.eye(20) + MATRIX.T @ MATRIX / NOISE**2)
    mean = covariance @ MATRIX.T @ OBSERVED / NOISE**2
    white = (posterior.samples - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert posterior.exact and posterior.converged
    assert np.sqrt(np.mean(white.mean(0) ** 2)) < 0.12
    assert white.std() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(posterior.simulated, posterior.samples @ MATRIX.T, atol=1e-5)


def test_a_bias_of_many_deviations_is_corrected():
    calls = []
    posterior = infer(
        lambda x: 3.0 + (0.7 * MATRIX + 0.2 * WRONG) @ x, lambda x: calls.append(1) or plain(x)
    )
    check_exact(posterior)
    assert posterior.diagnostics["acceptance"] > 0.6
    assert "accepted" in posterior.accuracy
    assert posterior.diagnostics["evaluations"] == pytest.approx(len(calls), abs=10)


def test_an_error_that_no_correction_removes_does_not_enter_the_posterior():
    def rippled(x):
        return np.asarray(x) @ MATRIX.T + 0.07 * np.sin(4 * np.asarray(x) @ WRONG.T)

    def squares(simulated):
        return np.sum((simulated - OBSERVED) ** 2, 1) / NOISE**2

    # Importance sampling from the stand-in's own posterior, widened, gives the right misfit.
    covariance = np.linalg.inv(np.eye(20) + MATRIX.T @ MATRIX / NOISE**2 / 2)
    mean = covariance @ MATRIX.T @ OBSERVED / NOISE**2 / 2
    x = np.random.default_rng(1).multivariate_normal(mean, covariance, 100_000)
    weights = np.exp(squares(x @ MATRIX.T) / 4 - squares(rippled(x)) / 2)
    posterior = infer(lambda x: MATRIX @ x, rippled, samples=1000)
    assert posterior.converged and posterior.diagnostics["stand_in_error"] > 0.5
    expected = np.average(squares(rippled(x)), weights=weights)  # the stand-in's draws give 7.4
    assert squares(posterior.simulated).mean() == pytest.approx(expected, abs=0.45)


def test_a_nonlinear_posterior_matches_quadrature():
    x = np.linspace(-6, 6, 4001)
    weights = np.exp(-(x**2) / 2 - (np.exp(x) - 1.0) ** 2 / 2 / 0.7**2)
    mean = np.average(x, weights=weights)
    std = np.sqrt(np.average((x - mean) ** 2, weights=weights))
    posterior = pcdl.infer(
        lambda x: np.exp(float(x)),
        pcdl.priors.normal(0.0, 1.0),
        1.0,
        0.7,
        samples=3000,
        approximate=lambda x: 1 + x,
        progress=False,
    )
    assert posterior.samples.mean() == pytest.approx(mean, abs=0.06)
    assert posterior.samples.std() == pytest.approx(std, rel=0.07)


def test_an_input_of_either_sign_is_not_taken_as_positive():
    prior = pcdl.priors.combine(dict.fromkeys("abcdefgh", pcdl.priors.normal(0.0, 1.0)))
    model = ForwardModel(lambda x: float(x["a"]), prior, Gaussian.of(0.0, 1.0).shapes)
    features = featured(lambda x: x["a"] + 1, model)
    np.testing.assert_array_equal(features(np.zeros(8)), [1] + [0] * 8)


def test_workers_and_a_checkpoint_give_the_same_samples(tmp_path):
    def cheap(x):
        return 0.8 * MATRIX @ x

    calls = []

    def stopping(x):
        calls.append(1)
        if len(calls) == 750:
            raise KeyboardInterrupt
        return plain(x)

    alone = infer(cheap)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(infer(cheap, executor=pool).samples, alone.samples)
    with pytest.raises(KeyboardInterrupt):
        infer(cheap, stopping, checkpoint=tmp_path / "job.npz")
    resumed = infer(cheap, stopping, checkpoint=tmp_path / "job.npz")
    np.testing.assert_allclose(resumed.samples, alone.samples)
    assert len(calls) < alone.diagnostics["evaluations"] + 150


def test_a_useless_stand_in_is_named():
    with pytest.warns(UntrustedResultWarning, match="approximate is too far from forward"):
        infer(
            lambda x: MATRIX @ x,
            lambda x: plain(x) + np.sin(9 * WRONG @ np.asarray(x)),
            max_gradients=6000,
        )


@pytest.mark.parametrize(
    ("approximate", "options", "message"),
    [
        (plain, {}, "it is not a JAX function"),
        (lambda x: x[:3], {}, r"approximate returns an array of shape \(3,\)"),
        (lambda x: MATRIX @ x * jnp.nan, {}, "approximate is not finite"),
        (lambda x: MATRIX @ x, {"method": "ensemble"}, 'cannot be used with "ensemble"'),
        (3.0, {}, "approximate must be a function"),
    ],
)
def test_a_stand_in_that_cannot_steer_is_refused(approximate, options, message):
    with pytest.raises(PcdlError, match=message):
        infer(approximate, **options)


@pytest.mark.slow
def test_chains_and_members_spread_over_devices():
    script = """
        import jax, numpy as np
        jax.config.update("jax_num_cpu_devices", 4)
        import pcdl

        used, get = set(), jax.device_get
        def recording(tree):
            used.update(x.device.id for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
            return get(tree)
        jax.device_get = recording
        for method in ("hmc", "ensemble"):
            used.clear()
            p = pcdl.infer(lambda x: 2 * x, pcdl.priors.normal(0.0, 1.0), 1.0, 1.0, method)
            assert used == {0, 1, 2, 3}, used
            assert abs(p.samples.mean() - 0.4) < 0.05 and abs(p.samples.var() - 0.2) < 0.04
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True)
