import numpy as np
import pytest

from pcdl.errors import PcdlError
from pcdl.surrogate import metrics
from pcdl.surrogate.calibration import FITTED, Calibration, VarianceFit, weighted_std
from pcdl.surrogate.indicators import COMPONENTS
from pcdl.surrogate.propagation import RunningMoments


def test_metrics_on_a_case_worked_by_hand():
    reference = np.array([[[3.0, 4.0]], [[6.0, 8.0]]])
    prediction = reference + np.array([[[0.0, 1.0]], [[0.0, 1.0]]])
    assert metrics.relative_l2(prediction, reference) == pytest.approx((1 / 5 + 1 / 10) / 2)
    assert metrics.r2(prediction, reference) == pytest.approx(1 - 2 / 12.5)
    assert metrics.coverage(np.array([1.64, -1.64, 1.65, -9]), np.ones(4), 0.9) == 0.5


def test_the_fit_recovers_the_weights_that_made_the_errors():
    rng = np.random.default_rng(0)
    maps = np.exp(2 * rng.normal(size=(200, len(COMPONENTS), 300)))
    truth = {COMPONENTS[1]: 0.5, COMPONENTS[3]: 3.0}
    errors = weighted_std(truth, maps) * rng.normal(size=(200, 300))
    weights = VarianceFit.fit(FITTED["residual"], maps, errors).weights
    assert weights == pytest.approx(dict.fromkeys(weights, 0) | truth, rel=0.1, abs=0.01)


@pytest.mark.parametrize("simultaneous", [False, True])
def test_conformal_intervals_cover_for_correlated_heavy_tailed_errors(simultaneous):
    """Over repeated calibrations, on so few fields that the finite-sample correction matters."""
    rng, covered = np.random.default_rng(1), []
    for _ in range(400):
        errors = rng.standard_t(2, size=(68, 1)) * (1 + 0.1 * rng.normal(size=(68, 10)))
        maps = np.ones((18, len(COMPONENTS), 10))
        spread = VarianceFit.fit(FITTED["temperature"], maps, errors[:18])
        width = spread.conformal_width(0.8, simultaneous) * spread.weights["model"] ** 0.5
        inside = np.abs(errors[18:]) <= width
        covered.append(inside.all(1).mean() if simultaneous else inside.mean())
    assert 0.8 - 2 * np.std(covered) / 20 <= np.mean(covered) < 0.9


def test_a_level_beyond_the_validation_set_is_refused():
    spread = VarianceFit({}, [1.0] * 1000, [1.0] * 9)
    with pytest.raises(PcdlError, match="validation_count=198"):
        spread.conformal_width(0.99, False)


def test_one_hard_validation_input_does_not_make_others_familiar():
    residuals = np.append(np.linspace(1, 2, 99), 50)
    calibration = Calibration.fit({}, {}, {"residual": residuals})
    assert calibration.outside({"residual": np.array([0, 3, 10])}).tolist() == [False, False, True]


def test_streamed_moments_survive_a_large_mean_in_float32():
    rng = np.random.default_rng(2)
    means = (1e4 + rng.normal(size=(1000, 2, 2))).astype("float32")
    stds = rng.uniform(size=means.shape).astype("float32")
    moments = RunningMoments()
    for start in range(0, 1000, 77):
        moments.add(means[start : start + 77], stds[start : start + 77])
    exact = means.astype(float).var(0) + (stds.astype(float) ** 2).mean(0)
    np.testing.assert_allclose(moments.mean, means.astype(float).mean(0), rtol=1e-12)
    np.testing.assert_allclose(moments.variance, exact, rtol=1e-9)
