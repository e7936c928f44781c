import numpy as np
import pytest
from scipy import stats

import pcdl
from pcdl import priors
from pcdl.inference.likelihoods import likelihood_of

PRIOR = priors.normal(0.0, 1.0)
Z = np.linspace(-4, 4, 1601)
TIMES = np.array([3.0, 0.0, 1.0, 0.5, np.nan, 0.0, 2.5, np.nan])
SERIES = np.array(list("aaaabbbb"))
NOISE = np.linspace(0.3, 1, 8)
OBSERVED = np.array([0.4, 0.6, 3.0, 0.5, 0.2, -2.0, 1.9, 0.7])
CORRELATION = np.nan_to_num(np.exp(-abs(TIMES - TIMES[:, None]) / 2)) * (SERIES[:, None] == SERIES)
np.fill_diagonal(CORRELATION, 1)
MATRIX = CORRELATION * np.outer(NOISE, NOISE)


def over_scales(errors, degrees):
    """Return the log density of normal errors, with their scale integrated by quadrature."""
    variances = np.geomspace(1e-3, 1e5, 400)
    prior = stats.invgamma(degrees / 2, scale=degrees / 2).pdf(variances) * variances
    return np.log(
        stats.norm.pdf(errors[..., None] / variances**0.5).prod(-2) @ (prior / variances**2)
    )


# Each likelihood, and the log density of its errors by another route.
CASES = {
    "student": ({"degrees": 3}, lambda e: stats.t(3, scale=NOISE).logpdf(e).sum(-1)),
    "correlated": (
        {"correlation_time": 2.0, "times": TIMES, "series": SERIES},
        stats.multivariate_normal(cov=MATRIX).logpdf,
    ),
    "covariance": (
        {"matrix": MATRIX},
        stats.multivariate_normal(cov=MATRIX + np.diag(NOISE**2)).logpdf,
    ),
    "unknown_scale": (
        {"groups": SERIES, "degrees": 2},
        lambda e: sum(over_scales(x, 2) for x in np.split(e / NOISE, 2, -1)),
    ),
}


@pytest.mark.parametrize("kind", CASES)
def test_the_cost_is_the_negative_log_density(kind):
    options, log_density = CASES[kind]
    errors = np.random.default_rng(0).normal(size=(5, 8)) * np.arange(5)[:, None]
    costs = likelihood_of({"kind": kind, **options}, OBSERVED, NOISE).cost(OBSERVED + errors)
    np.testing.assert_allclose(costs, log_density(errors)[0] - log_density(errors), atol=1e-4)


@pytest.mark.filterwarnings("ignore::pcdl.errors.UntrustedResultWarning")  # the data are wild
@pytest.mark.parametrize(
    ("kind", "xp", "method"),
    [
        ("student", "numpy", "smc"),
        ("unknown_scale", "numpy", "smc"),
        ("correlated", "numpy", "ensemble"),
        ("covariance", "numpy", "ensemble"),
        *(pytest.param(kind, "jax", None, marks=pytest.mark.slow) for kind in CASES),
    ],
)
def test_the_posterior_matches_quadrature(kind, xp, method):
    def forward(z):
        return (np.asarray(z) if xp == "numpy" else z) * np.ones(8)

    options, log_density = CASES[kind]
    density = np.exp(log_density(Z[:, None] - OBSERVED) - Z**2 / 2)
    mean, std = np.average(Z, weights=density), np.cov(Z, aweights=density, ddof=0) ** 0.5
    posterior = pcdl.infer(forward, PRIOR, OBSERVED, NOISE, likelihood={"kind": kind, **options})
    assert posterior.method == method if method else posterior.exact
    assert posterior.samples.mean() == pytest.approx(mean, abs=0.15 * std)
    assert posterior.samples.std() == pytest.approx(std, rel=0.12)


def test_heavy_tails_pass_the_checks_with_a_wild_reading():
    observed = 0.5 + np.random.default_rng(0).standard_t(4, 200)
    observed[7] = 20
    ones, options = np.ones(200), {"samples": 100, "likelihood": "student"}
    posterior = pcdl.infer(lambda z: float(z) * ones, PRIOR, observed, 1.0, **options)
    assert posterior.converged and posterior.diagnostics["misfit"] == pytest.approx(1, abs=0.15)


def test_the_scale_of_each_group_is_found():
    noise = np.random.default_rng(0).normal(size=(2, 300))
    observed = {"head": 5 * noise[0], "rate": 0.5 * noise[1]}

    def forward(z):
        return dict.fromkeys(observed, np.full(300, float(z)))

    posterior = pcdl.infer(forward, PRIOR, observed, 1.0, samples=100, likelihood="unknown_scale")
    assert posterior.converged
    for name, values in observed.items():
        assert posterior.diagnostics[f"noise_scale_{name}"] == pytest.approx(values.std(), rel=0.03)


def test_a_covariance_may_be_the_whole_error():
    likelihood = likelihood_of({"kind": "covariance", "matrix": MATRIX}, OBSERVED, 0)
    expected = OBSERVED @ np.linalg.solve(MATRIX, OBSERVED) / 2
    assert likelihood.cost(np.zeros(8)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        ("cauchy", "kind is one of gaussian, student"),
        ({"kind": "student", "nu": 3}, "takes degrees"),
        ({"kind": "student", "degrees": 0}, "degrees must be a positive"),
        ("correlated", "missing .*correlation_time"),
        ({"kind": "correlated", "correlation_time": 1, "times": [1, 1]}, "two observations at"),
        ({"kind": "correlated", "correlation_time": 1, "times": [1, 2, 3]}, "times must match"),
        (
            {"kind": "correlated", "correlation_time": 1, "times": np.array([1, 2], "M8[s]")},
            "a number",
        ),
        ({"kind": "covariance", "matrix": np.eye(3)}, "must be 2 x 2"),
        ({"kind": "covariance", "matrix": [[1, 5], [5, 1]]}, "positive definite"),
        ({"kind": "covariance", "matrix": [[1, 0], [0.5, 1]]}, "symmetric"),
        ("student", "needs normal errors"),
    ],
)
def test_a_bad_likelihood_is_refused(likelihood, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.infer(np.asarray, np.eye(2), [0.0, 0.0], 1.0, likelihood=likelihood)
