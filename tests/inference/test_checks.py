import numpy as np
import pytest

import pcdl
from pcdl import priors
from pcdl.arrays.stacks import wrap
from pcdl.errors import UntrustedResultWarning
from pcdl.inference.forecasts import Forecaster, percentiles
from pcdl.inference.problem import Progress


def test_ranked_members_are_chosen_at_random():
    members = np.sort(np.random.default_rng(0).normal(size=3000))
    samples = pcdl.infer(np.asarray, members, 0.5, 1.0, "ensemble").samples
    np.testing.assert_allclose([samples.mean(), samples.std()], [0.25, 0.5**0.5], atol=0.06)


def test_two_unknowns_from_one_ensemble_are_independent():
    prior = dict.fromkeys("ab", priors.ensemble(np.random.default_rng(0).normal(size=1000)))
    samples = pcdl.infer(lambda x: x["a"] + x["b"], prior, 1.0, 0.1, "ensemble").samples
    assert samples["a"].std() == pytest.approx(0.71, abs=0.05)
    assert np.corrcoef(samples["a"], samples["b"])[0, 1] == pytest.approx(-0.99, abs=0.005)


def test_one_outlier_among_a_thousand_is_named():
    def infer(**options):
        def forward(x):
            return {"rate": x, "head": x * np.ones(1000)}

        observed = {"rate": 0.0, "head": heads}
        return pcdl.infer(forward, priors.normal(0, 1), observed, 1.0, "ensemble", 50, **options)

    heads = np.random.default_rng(0).normal(size=1000)
    assert infer().converged
    heads[637] = 20
    with pytest.warns(UntrustedResultWarning, match=r"miss 1 of .* observed\['head'\]\[637\] by 2"):
        assert not infer().converged
    with pytest.warns(UntrustedResultWarning, match="P638 by 2"):
        infer(labels=[f"P{i}" for i in range(1001)])


@pytest.mark.parametrize(("method", "exact"), [("ensemble", False), ("smc", True)])
def test_a_posterior_says_whether_it_is_exact(method, exact):
    posterior = pcdl.infer(np.asarray, priors.normal(0, 1), 0.5, 1.0, method, 50)
    assert posterior.exact is exact and ("approximate" in posterior.accuracy) is not exact


@pytest.mark.slow
def test_a_scenario_that_runs_dry_is_left_out_of_the_percentiles():
    grid = pcdl.Grid(2, 3, 300.0, 200.0, "cell")
    period = pcdl.StressPeriod(steady=True, fixed_heads=[(0, 0, 10.0), (1, 0, 10.0)])
    aquifer = pcdl.Aquifer(grid, 20.0, 0.0, 5.0, [period], unconfined=True)
    pumped = aquifer.with_well((0, 2), -120.0).problem

    def forecast(fields, k, grid):
        return {"pumped": pcdl.solve(pumped, k)["head"][0, 2]}

    k = np.array([1, 1.5, 6, 7, 8, 9], "f4")[:, None, None] * np.ones(grid.shape, "f4")
    with pytest.warns(UntrustedResultWarning, match="2 of 6 for pumped"):
        heads = Forecaster(aquifer.problem, forecast, None, Progress()).over(wrap(k), "")["pumped"]
    assert np.isnan(heads[:2]).all() and heads[2:].min() > 0
    np.testing.assert_allclose(percentiles(heads), np.percentile(heads[2:], [10, 50, 90]))


def black_box(link, observations, size, members):
    rng = np.random.default_rng(0)
    matrix, calls = rng.normal(size=(observations, size)) / size**0.5, []

    def forward(x):
        calls.append(np.asarray(x))
        return link(matrix @ x)

    observed = rng.normal(link(matrix @ rng.normal(size=size)), 0.1)
    return pcdl.infer(forward, rng.normal(size=(members, size)), observed, 0.1), len(calls)


def test_a_linear_model_is_tested_with_no_more_simulations(capsys):
    posterior, calls = black_box(np.asarray, 2, 3, 100)
    assert posterior.converged and calls == 1 + 9 * 100
    assert posterior.diagnostics["coverage"] == pytest.approx(0.9, abs=0.08)
    assert "On 40 known truths" in capsys.readouterr().err


def test_too_few_members_fail_by_their_coverage_alone():
    with pytest.warns(UntrustedResultWarning, match="covered only .*% of the unknowns"):
        posterior, calls = black_box(np.asarray, 15, 300, 40)
    assert len(posterior.failures) == 1 and posterior.diagnostics["evaluations"] == calls - 1


def test_a_nonlinear_model_fails_by_its_coverage():
    with pytest.warns(UntrustedResultWarning, match="intervals covered only"):
        black_box(lambda x: x + np.sin(3 * x), 10, 10, 100)
