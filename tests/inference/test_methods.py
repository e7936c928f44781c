import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from pcdl import priors
from pcdl.app.progress import SavedProgress
from pcdl.errors import UntrustedResultWarning
from pcdl.inference.likelihood import Gaussian, Likelihood
from pcdl.inference.pipeline import sample_posterior
from pcdl.inference.problem import InverseProblem
from pcdl.inference.samplers import hmc

SLOW = pytest.mark.slow
IDENTITY = {size: priors.from_latent(lambda z: z, size) for size in (1, 2, 6, 40, 300)}


def linear(observations, size, noise=0.2):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(observations, size)) * 0.7 ** np.arange(size)
    observed = matrix @ rng.normal(size=size) + noise * rng.normal(size=observations)
    covariance = np.linalg.inv(np.eye(size) + matrix.T @ matrix / noise**2)
    return matrix, observed, covariance @ matrix.T @ observed / noise**2, covariance


def assert_gaussian(samples, mean, covariance, tolerance):
    white = (samples - mean) @ np.linalg.cholesky(np.linalg.inv(covariance))
    assert np.sqrt(np.mean(white.mean(0) ** 2)) < tolerance
    assert np.sqrt(np.mean((white.std(0) - 1) ** 2)) < tolerance


@pytest.mark.parametrize(
    "method", ["laplace", "ensemble", "hmc", "nuts", pytest.param("flow", marks=SLOW)]
)
def test_each_method_gives_the_analytic_posterior_of_a_linear_model(method):
    matrix, observed, mean, covariance = linear(4, 6)
    posterior = pcdl.infer(lambda z: matrix @ z, IDENTITY[6], observed, 0.2, method, 2000)
    assert posterior.converged and posterior.method == method
    assert_gaussian(posterior.samples, mean, covariance, 0.08)
    np.testing.assert_allclose(posterior.simulated, posterior.samples @ matrix.T, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "observations", "size"),
    [("laplace", 40_000, 6), ("laplace", 400, 300), ("ensemble", 2000, 6)],
)
def test_many_observations_need_no_matrix_of_their_own_size(method, observations, size):
    matrix, observed, mean, covariance = linear(observations, size)
    posterior = pcdl.infer(lambda z: matrix @ z, IDENTITY[size], observed, 0.2, method, 400)
    found = posterior.diagnostics
    assert posterior.converged and found["gradients"] < 1000 * found.get("starts", 1)
    assert_gaussian(posterior.samples, mean, covariance, 0.15)


@SLOW
@pytest.mark.parametrize("method", ["hmc", "nuts", "flow"])
def test_sampling_matches_quadrature_on_a_skewed_posterior(method):
    def forward(z):
        return jnp.exp(z[0]) + jnp.exp(z[1])

    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 600)] * 2)).reshape(2, -1)
    density = np.exp(-((np.exp(z).sum(0) - 1.5) ** 2) / (2 * 0.4**2) - (z**2).sum(0) / 2)
    mean = np.average(z, 1, density)
    posterior = pcdl.infer(forward, IDENTITY[2], 1.5, 0.4, method, 16_000)
    assert posterior.converged
    np.testing.assert_allclose(posterior.samples.mean(0), mean, atol=0.05)
    np.testing.assert_allclose(np.cov(posterior.samples.T), np.cov(z, aweights=density), atol=0.05)


@SLOW
def test_the_default_is_exact_for_a_large_nonlinear_problem():
    def log_flow(k, xp=jnp):  # along a column, by the series law
        return -xp.log((1 / k[..., 0, :]).mean(-1))

    prior = priors.gaussian(pcdl.Grid(2, 2600, centring="cell"), 0.0, 2.0, 0.02)
    k = prior.draw(np.random.default_rng(0), 4000)
    weights = np.exp(-(((log_flow(k, np) + 1.7) / 0.6) ** 2) / 2)
    posterior = pcdl.infer(log_flow, prior, -1.7, 0.6)
    assert posterior.converged and posterior.method == "hmc"
    for quantity in (lambda k: log_flow(k, np), lambda k: np.log(k[:, 0]).mean(1)):
        found, values = quantity(posterior.samples), quantity(k)
        std = np.sqrt(np.cov(values, aweights=weights))
        assert found.mean() == pytest.approx(np.average(values, weights=weights), abs=0.15 * std)
        assert found.std() == pytest.approx(std, rel=0.1)


@SLOW
def test_the_search_finds_a_second_mode_for_every_seed():
    def forward(x):
        return (x - 0.5) ** 2

    for seed in range(20):
        with pytest.warns(UntrustedResultWarning, match="at least 2 modes"):
            pcdl.infer(forward, IDENTITY[1], [1.0], 0.1, "laplace", 10, seed)


@pytest.mark.parametrize(
    "forward", [lambda x: (x - 0.5) ** 2, lambda x: jnp.where(x > 0, 4 * x, -x)], ids=["=", "1:4"]
)
def test_the_default_weighs_separate_modes_of_any_width(forward):
    z = np.linspace(-6, 6, 24001)
    weights = np.exp(-(z**2) / 2 - ((forward(z) - 1) / 0.05) ** 2 / 2)
    posterior = pcdl.infer(forward, IDENTITY[1], [1.0], 0.05)
    assert posterior.converged and posterior.diagnostics["modes_found_once"] == 0
    share = weights[z > 0].sum() / weights.sum()
    assert np.mean(posterior.samples > 0) == pytest.approx(share, abs=0.05)


@SLOW
@pytest.mark.parametrize("size", [30, 2500])
@pytest.mark.parametrize(
    "curve", [lambda x: (x - 1) ** 2 - 1, lambda x: jnp.cos(1.5 * x - 0.7) - 0.2], ids=["2", "4"]
)
def test_the_default_weighs_separate_modes_among_many_unknowns(curve, size):
    def forward(x):
        return jnp.append(curve(x.sum() / np.sqrt(size)), x[1:6] - x[6:11])

    z = np.linspace(-6, 6, 24001)
    weights = np.exp(-(z**2) / 2 - (curve(z) / 0.05) ** 2 / 2)
    prior = priors.from_latent(lambda z: z, size)
    posterior = pcdl.infer(forward, prior, np.zeros(6), [0.05, 1, 1, 1, 1, 1])
    share = np.mean(posterior.samples.sum(1) / np.sqrt(size) > 0.5)
    assert posterior.converged
    assert share == pytest.approx(weights[z > 0.5].sum() / weights.sum(), abs=0.06)


def test_a_low_mode_counts_if_it_is_wide():
    def forward(x):  # the mode at 4 has 0.0003 of the density of that at 0, and most of the mass
        return jnp.where(x < 2, 1e4 * x, x - 4)

    with pytest.warns(UntrustedResultWarning, match="at least 2 modes"):
        pcdl.infer(forward, IDENTITY[1], [0.0], 0.1, "laplace", 10)


def test_the_default_fails_if_its_search_may_have_missed_modes():
    with pytest.warns(UntrustedResultWarning, match="do not pass between"):  # there are 16
        pcdl.infer(
            lambda x: (x - 0.5) ** 2,
            priors.from_latent(lambda z: z, 4),
            np.ones(4),
            0.1,
            max_gradients=5000,
        )


def test_a_slow_model_prints_its_expected_time_before_it_warms_up(capsys, monkeypatch):
    monkeypatch.setattr(hmc, "_seconds", lambda *_: 0.5)  # for a gradient of all four chains
    monkeypatch.setattr(hmc, "run", lambda *_: sys.exit())
    with pytest.raises(SystemExit):
        pcdl.infer(jnp.sinh, IDENTITY[2], [0.5, 1.0], 0.3, max_gradients=4000)
    assert "Expected time: about 08:20" in capsys.readouterr().err


def test_a_plain_python_model_of_mixed_unknowns_gets_the_ensemble(capsys):
    def forward(inputs):
        return {"log_k": np.log(inputs["K"]), "head": [float(inputs["recharge"]) * 1e9]}

    prior = {"K": priors.lognormal([1e-15, 1e-13], 1.0), "recharge": priors.normal(2e-9, 1e-9)}
    observed = {"head": [3.0], "log_k": np.log([1e-15, 1e-13]) + 1}
    posterior = pcdl.infer(forward, prior, observed, {"head": 1.0, "log_k": [1.0, 0.5]})
    assert posterior.method == "ensemble" and "not a JAX function" in capsys.readouterr().err
    shift = np.log(posterior.samples["K"] / [1e-15, 1e-13])
    np.testing.assert_allclose(shift.mean(0), [0.5, 0.8], atol=0.05)
    np.testing.assert_allclose(shift.var(0), [0.5, 0.2], rtol=0.15)
    forecast = posterior.predict(lambda inputs: float(inputs["recharge"]))
    assert forecast.mean() == pytest.approx(2.5e-9, rel=0.03)


def test_an_ensemble_file_is_a_prior_and_keeps_its_constant_cells(tmp_path):
    members = np.exp(np.random.default_rng(0).normal(size=(300, 3, 4))) * 1e-15
    members[:, 0, 0] = 7e-15
    np.save(tmp_path / "members.npy", members)
    posterior = pcdl.infer(
        lambda k: jnp.log(k[1, 1] / 1e-15), tmp_path / "members.npy", 1.0, 0.5, progress=False
    )
    assert posterior.samples.shape == members.shape and (posterior.samples[:, 0, 0] == 7e-15).all()
    assert np.log(posterior.samples[:, 1, 1] / 1e-15).mean() == pytest.approx(0.8, abs=0.06)


def test_localisation_spares_the_unknowns_that_the_data_say_nothing_of():
    def unobserved_spread(localise):
        options = {"method": "ensemble", "samples": 50, "localise": localise}
        posterior = pcdl.infer(lambda z: z[:12], IDENTITY[300], np.zeros(12), 0.3, **options)
        return posterior.samples[:, 12:].std(0, ddof=1).mean()

    assert abs(unobserved_spread(True) - 1) < abs(unobserved_spread(False) - 1) / 1.5


@pytest.mark.parametrize(
    ("method", "forward", "size", "observed", "noise", "message"),
    [
        ("laplace", lambda z: z**2, 1, [4.0], 0.1, "at least 2 modes"),
        pytest.param("nuts", lambda z: z**2, 1, [4.0], 0.1, "chains disagree", marks=SLOW),
        pytest.param(
            "hmc", lambda z: z + 0 * jnp.sqrt(z + 2), 1, [0.0], 9.0, "diverged", marks=SLOW
        ),
        ("laplace", jnp.tanh, 1, [3.0], 0.1, "miss the observations"),
        ("laplace", lambda z: z, 1, [9.0], 0.01, "prior cannot explain the data"),
        ("ensemble", lambda z: z, 1, [9.0], 0.01, "prior cannot explain the data"),
        ("ensemble", lambda z: z, 40, np.zeros(40), 0.01, "collapsed"),
        ("ensemble", lambda z: jnp.sqrt(z + 1), 1, [1.0], 1.0, "left out"),
        ("laplace", lambda z: z + 0 * jnp.sqrt(z + 1), 1, [0.0], 9.0, "left out"),
        ("laplace", lambda z: z, 300, np.zeros(300), 0.1, "max_rank"),
        pytest.param(
            "nuts", lambda z: z + 0 * jnp.sqrt(z + 1), 1, [0.0], 9.0, "diverged", marks=SLOW
        ),
    ],
)
def test_a_result_that_cannot_be_trusted_says_why(method, forward, size, observed, noise, message):
    with pytest.warns(UntrustedResultWarning, match=message):
        posterior = pcdl.infer(forward, IDENTITY[size], observed, noise, method, 40, max_rank=64)
    assert not posterior.converged and np.isfinite(posterior.simulated).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": []}, "no observations"),
        ({"observed": [0.0, np.nan]}, r"observed\[1\] is nan"),
        ({"noise": [1.0, 0.0]}, r"noise\[1\] is 0"),
        ({"noise": np.ones(3)}, "noise has the shape"),
        ({"noise": {"head": 1.0}}, "noise cannot be a dict"),
        ({"observed": np.ones(3)}, r"forward returns an array of shape \(2,\)"),
        ({"forward": jnp.log}, "not finite at the prior's mean"),
        ({"forward": lambda z: z.missing}, "forward failed at line"),
        ({"forward": lambda z: None}, "forward must return real numbers"),
        ({"forward": np.sinh, "method": "nuts"}, "not a JAX function"),
        ({"prior": lambda key: jax.random.normal(key, (2,)), "method": "laplace"}, "from_latent"),
        ({"prior": priors.from_latent(jnp.sign, 2), "method": "flow"}, "jumps"),
        ({"method": "mcmc"}, "method must be one of"),
        ({"samples": 1}, "samples must be"),
        ({"chains": 1}, "chains must be"),
        ({"rounds": None}, "rounds must be"),
        ({"samples": 10**12}, "would take"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    given = {"forward": jnp.sinh, "prior": IDENTITY[2], "observed": [0.0, 0.0], "noise": 1.0}
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.infer(**given | change)


def test_a_model_that_calls_lapack_runs_on_one_thread():
    from pcdl.inference.evaluation import plan

    assert plan(jax.jit(lambda x: jnp.linalg.solve(x, x[0])), np.eye(3)) == (1, 1)
    assert plan(jax.jit(lambda x: x @ x[0]), np.eye(3))[0] > 1


def test_a_changed_variable_is_not_hidden_by_reused_programs():
    def forward(z):
        return slope * z

    means = []
    for slope in (1.0, 1.0, 4.0):  # noqa: B007
        means.append(pcdl.infer(forward, IDENTITY[1], [1.0], 0.01, "laplace", 20).samples.mean())
    np.testing.assert_allclose(means, [1, 1, 0.25], atol=0.003)


def test_a_changed_prior_of_an_unobserved_input_is_not_hidden_by_reused_programs():
    def forward(x):
        return x["a"]

    for mean in (0.0, 100.0):
        prior = {"a": priors.normal(0, 1), "b": priors.normal(mean, 1)}
        model = InverseProblem(priors.combine(prior), forward, Gaussian.of(0.5, 1.0)).model
        assert model.decode(np.zeros((1, 2)))["b"] == mean


def test_one_forward_may_read_a_numpy_array_in_both_precisions():
    slopes, observed = np.array([1 / 3, 1 / 7]), [100.1, 100.2]
    for noise, dtype in ((0.1, np.float32), (1e-7, np.float64)):
        found = pcdl.infer(lambda z: slopes * z + 100, IDENTITY[2], observed, noise, "ensemble", 20)
        assert found.samples.dtype == dtype
    np.testing.assert_allclose(found.samples.mean(0), [0.3, 1.4], atol=1e-5)


def test_a_stopped_job_resumes_to_the_same_samples(tmp_path):
    calls, stop_at = [], None

    def forward(z):
        calls.append(np.asarray(z))
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return np.sinh(z)

    def infer(observed=(0.5, 1.0), function=forward, **options):
        calls.clear()
        return pcdl.infer(function, IDENTITY[2], observed, 0.3, "ensemble", 20, **options).samples

    whole, total, path, stop_at = infer(), len(calls), tmp_path / "state.npz", 100
    with pytest.raises(KeyboardInterrupt):
        infer(checkpoint=path)
    stop_at = None
    np.testing.assert_array_equal(infer(checkpoint=path), whole)
    # Of the 99 calls that were made, 5 checked forward. It is checked again by 5, and by 3 a round.
    assert len(calls) == total - 94 + 4 + 5 * 3
    with pytest.raises(pcdl.PcdlError, match="other observations"):
        infer((0.5, 2.0), checkpoint=path)
    with pytest.raises(pcdl.PcdlError, match="other forward"):
        infer(function=np.tanh, checkpoint=path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(pcdl.PcdlError, match="not a readable checkpoint"):
        infer(checkpoint=path)


@pytest.mark.parametrize("method", ["ensemble", "smc"])
@pytest.mark.parametrize("xp", [jnp, np])
@pytest.mark.parametrize(
    ("old", "new", "observed", "noise"),
    [
        (lambda x, xp: 2e7 + 100 * x, lambda x, xp: 2e7 + 100 + 100 * x, 2e7 + 100, 10.0),
        (lambda x, xp: xp.minimum(x, 9), lambda x, xp: xp.minimum(x, 1.5), 2.5, 0.1),
    ],
)
def test_a_checkpoint_refuses_a_changed_forward(old, new, observed, noise, xp, method, tmp_path):
    def infer(function):
        def forward(x):
            return function(xp.asarray(x), xp)

        prior, path = priors.normal(0.0, 1.0), tmp_path / "state.npz"
        return pcdl.infer(forward, prior, observed, noise, method, 100, checkpoint=path).samples

    first = infer(old)
    with pytest.raises(pcdl.PcdlError, match="other forward function"):
        infer(new)
    np.testing.assert_array_equal(infer(old), first)


def test_a_checkpoint_resumes_with_or_without_workers(tmp_path):
    calls = []

    def forward(z):
        calls.append(np.asarray(z))
        return np.sinh(z)

    def infer(**options):
        calls.clear()
        options |= {"rounds": 1, "checkpoint": tmp_path / "state.npz"}
        return pcdl.infer(forward, IDENTITY[2], [0.5, 1.0], 0.5, "ensemble", 50, **options).samples

    first = infer()
    with ThreadPoolExecutor(1) as pool:
        np.testing.assert_array_equal(infer(executor=pool), first)
    assert len(calls) == 5 + 2 * 3  # only the checks of forward, and of each round


def test_other_data_reuse_the_compiled_programs():
    def model(observed):
        return InverseProblem(IDENTITY[2], jnp.sinh, Gaussian.of(observed, 0.3)).model

    assert model([0.5, 1.0]).programs is model([0.1, 0.2]).programs


@pytest.mark.parametrize("method", ["smc", "hmc", pytest.param("nuts", marks=SLOW)])
def test_another_likelihood_needs_only_its_residuals(method):
    class Cauchy(Likelihood):
        def residuals(self, simulated):
            errors = (simulated - self.values) / self.noise
            xp = errors.__array_namespace__()
            return xp.sign(errors) * xp.sqrt(2 * xp.log1p(errors**2))

    observed, z = np.array([0.4, 0.6, 3.0]), np.linspace(-6, 6, 4001)
    density = np.exp(-(z**2) / 2) / np.prod(1 + ((z[:, None] - observed) / 0.3) ** 2, 1)
    problem = InverseProblem(IDENTITY[1], lambda z: z.repeat(3), Cauchy.of(observed, 0.3))
    mean = sample_posterior(problem, method, 2000, 0).samples.mean()
    assert mean == pytest.approx(np.average(z, weights=density), abs=0.04)  # Gaussian errors: 1.29


@SLOW
@pytest.mark.parametrize("method", ["hmc", "nuts", "flow"])
def test_chains_resume_and_go_to_arviz(method, tmp_path, monkeypatch):
    import arviz

    def infer(**options):
        return pcdl.infer(jnp.sinh, IDENTITY[2], [0.5, 1.0], 0.3, method, **options)

    def stopping(self, name, steps, state):
        keep(self, name, steps, state)
        if (name, steps) == ("sampling", 3):
            raise KeyboardInterrupt

    whole, keep = infer(), SavedProgress._keep
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SavedProgress, "_keep", stopping)
        infer(checkpoint=tmp_path / "state.npz")
    np.testing.assert_array_equal(infer(checkpoint=tmp_path / "state.npz").samples, whole.samples)
    data = whole.to_arviz()
    k, recorded = data.posterior["K"].values, data.sample_stats
    squares = np.sum(k**2 + ((np.sinh(k) - [0.5, 1.0]) / 0.3) ** 2, 2)
    np.testing.assert_allclose(recorded["lp"], -squares / 2, atol=1e-4)
    assert recorded["diverging"].dtype == bool and (arviz.bfmi(data) > 0.3).all()
