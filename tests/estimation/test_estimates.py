import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pcdl
from benchmarks.estimates.coverage import LOGNORMAL, good, normal, poor, skewed, two_regions
from pcdl import priors
from pcdl.errors import UntrustedResultWarning
from pcdl.estimation.quantity import Stacked


def near(result, exact):
    """Within twice the interval's half-width, which chance misses once in 10,000 times."""
    return np.all(abs(result.value - exact) <= result.interval[1] - result.interval[0])


@pytest.mark.parametrize(
    "cheap, most", [(good, 400), (poor, 30_000), (lambda z: 0 * z[:, 0], 30_000)]
)
def test_moments_and_quantiles_are_right_with_any_approximation(cheap, most):
    mean = pcdl.estimate(Stacked(skewed), normal(20), Stacked(cheap), costs=[1 / 64])
    assert near(mean, LOGNORMAL.mean()) and np.ptp(mean.interval) <= 0.02 * mean.value
    top = mean.quantile(0.99, rtol=0.04)
    assert near(top, LOGNORMAL.ppf(0.99)) and np.ptp(top.interval) <= 0.08 * top.value
    assert top.evaluations < most and near(mean.variance(), LOGNORMAL.var())
    again = pcdl.estimate(Stacked(skewed), normal(20), Stacked(cheap), costs=mean.costs)
    assert again.interval == mean.interval


def test_plain_python_on_a_dict_may_return_arrays_with_inactive_cells():
    calls = []

    def quantity(x):
        calls.append(float(x["a"]))
        return {"field": np.array([x["a"], x["b"], np.nan, 7]), "sum": x["a"] + x["b"]}

    mean = pcdl.estimate(quantity, {"a": priors.normal(0, 1), "b": priors.normal(5, 1)}, rtol=0.05)
    assert mean.evaluations == len(calls) and mean.trusted and mean.converged
    np.testing.assert_allclose(mean.value["field"], [0, 5, np.nan, 7], atol=0.1)
    median = mean.quantile(0.5, rtol=0.2)
    np.testing.assert_allclose(median.value["field"], [0, 5, np.nan, 7], atol=0.3)


@pytest.mark.parametrize("prior", [priors.ensemble(np.arange(100) / 99), jax.random.uniform])
def test_priors_with_no_latent(prior):
    assert near(pcdl.estimate(lambda x: x, prior, rtol=0.1), 0.5)
    assert near(pcdl.probability(lambda x: x, prior, above=0.7, rtol=0.2), 0.3)


def test_failures_are_counted_and_never_averaged():
    quantity = Stacked(lambda x: np.where(x > 1, np.nan, x))
    with pytest.warns(UntrustedResultWarning, match="failed"):
        mean = pcdl.estimate(quantity, priors.normal(0, 1), Stacked(lambda x: x), rtol=0.05)
    assert near(mean, stats.truncnorm(-np.inf, 1).mean())
    assert mean.failures / mean.evaluations == pytest.approx(0.16, abs=0.05)
    with pytest.warns(UntrustedResultWarning, match="failed"):
        chance = pcdl.probability(quantity, priors.normal(0, 1), above=0.5)
    assert chance.interval[0] < 0.17 and chance.interval[1] > 0.29 and not chance.trusted


def test_hopeless_tolerances_end_with_their_cause():
    with pytest.warns(pcdl.PcdlWarning, match="told from zero"):
        assert near(pcdl.estimate(Stacked(lambda x: x), priors.normal(0, 1)), 0)
    with pytest.warns(pcdl.PcdlWarning, match="never exceeded 2"):
        never = pcdl.probability(Stacked(np.tanh), priors.normal(0, 1), above=2)
    assert never.value == 0 < never.interval[1] and never.evaluations < 40_000


def test_both_ways_to_fail_are_found_with_and_without_gradients():
    exact = stats.norm.sf([4.8, 4.9]).sum()
    smooth = pcdl.probability(lambda z: jnp.maximum(z[0], 2 * z[1] - 5), normal(20), above=4.8)
    assert smooth.gradients and smooth.evaluations < 6000 and smooth.trusted and near(smooth, exact)
    cliff = pcdl.probability(lambda z: jnp.where(z[1] > 4.9, 9.0, z[0]), normal(20), above=4.8)
    assert near(cliff, exact)
    blind = Stacked(lambda z: z[:, 0])
    plain = pcdl.probability(Stacked(two_regions), normal(20), 4.8, blind)
    assert plain.trusted and near(plain, exact)
    guided = pcdl.probability(Stacked(two_regions), normal(20), 4.8, Stacked(two_regions))
    assert guided.evaluations < 0.7 * plain.evaluations and near(guided, exact)


def test_too_many_ways_to_fail_get_a_verdict():
    with pytest.warns(pcdl.PcdlWarning):
        result = pcdl.probability(
            Stacked(lambda z: z.max(1)), normal(60), 6, max_evaluations=20_000
        )
    assert not result.trusted and result.evaluations <= 20_000


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"rtol": 0}, "rtol must"),
        ({"prior": np.ones(3)}, "priors.ensemble"),
        ({"approximate": 3}, "must be a function"),
        ({"approximate": lambda x: [x, x]}, "returns the shape"),
        ({"quantity": lambda x: "text"}, "real numbers"),
        ({"quantity": lambda x: float(x) * np.nan}, "not finite"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.estimate(**{"quantity": float, "prior": priors.normal(1, 1)} | changes)
