import numpy as np
import pytest

import pcdl


@pytest.fixture(scope="module")
def posterior():
    """Two independent unknowns, with the variances 0.5 and 1."""
    prior = dict.fromkeys("ab", pcdl.priors.normal(0.0, 1.0))
    return pcdl.infer(lambda x: float(x["a"]), prior, 0.5, 1.0, "ensemble")


def total(x):
    return x["a"] + x["b"]


def test_ranks_match_the_closed_form_of_a_linear_model(posterior):
    noise = np.array([0.3, 0.3, 2.0, 0.5])
    ranked = posterior.rank_observations(lambda x: [x["a"], x["b"], x["b"], total(x)], total, noise)
    variances = np.array([0.5, 1, 1, 1.5])
    ratios = np.sqrt(1 - variances**2 / (variances + noise**2) / 1.5)
    assert ranked["index"].tolist() == [3, 1, 0, 2]
    np.testing.assert_allclose(ranked["std_ratio"], np.sort(ratios), atol=0.04)


def test_a_row_of_values_is_measured_together(posterior):
    ranked = posterior.rank_observations(lambda x: [[x["a"], x["b"]]], total, 0.5)
    assert ranked["std_ratio"] == pytest.approx([((1 / 6 + 1 / 5) / 1.5) ** 0.5], abs=0.04)


@pytest.mark.parametrize(
    ("candidates", "noise", "message"),
    [
        ([(0, 0)], 1.0, "must each be a function"),
        (total, 1.0, "a value or a row for each"),
        (lambda x: [x["a"] * np.nan], 1.0, "must be finite"),
        (lambda x: [x["a"]], [1.0, 2.0], "matching the noise"),
        (lambda x: [x["a"]], -1.0, "noise must be"),
    ],
)
def test_bad_candidates_are_refused(posterior, candidates, noise, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        posterior.rank_observations(candidates, total, noise)
