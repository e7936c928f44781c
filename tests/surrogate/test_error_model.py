"""A calibrated flow's samples are right over whole fields, and `log_prob` is their density."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import pcdl
from pcdl.errors import PcdlError


@pytest.fixture(scope="module")
def calibrated():
    """An untrained flow in SI units, whose Glow is linear, so that its samples are Gaussian."""
    sides = {"pressure": {"left": 2e7, "right": 1e7}}
    grid = pcdl.Grid(4, 6, 100.0, 100.0, boundaries=sides)
    problem = pcdl.Problem(grid, pcdl.physics.darcy_energy)
    k = pcdl.priors.gaussian(grid, np.log(1e-15), 0.7).draw(np.random.default_rng(0), 40)
    problem = problem.dimensionless(k)
    mean = pcdl.models.Regressor(problem, lambda n: pcdl.models.UNet(n, widths=(4,)))
    model = pcdl.models.Flow(problem, pcdl.models.Glow(1, (1,), width=4, growth=2), mean)
    variables = pcdl.training.reverse_kl(model, problem).init(jax.random.key(0), k[:2])
    surrogate = pcdl.Surrogate(model, variables, mean="centre")
    surrogate.calibrate(k, jax.vmap(lambda x: dict(pcdl.solve(problem.original, x)))(k))
    return surrogate, k


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 3], ids=["familiar", "unfamiliar"])
def test_log_prob_is_the_density_of_the_samples(calibrated, power):
    surrogate, k = calibrated
    k = 1e-15 * (k[0].astype(float) / 1e-15) ** power
    drawn = surrogate.sample(k, 0, 20_000)["pressure"]
    free = drawn[:, :, 1:-1].reshape(len(drawn), -1)
    expected = multivariate_normal(free.mean(0), np.cov(free.T)).logpdf(free[:20])
    found = surrogate.log_prob(np.stack([k] * 20), {"pressure": drawn[:20]})
    np.testing.assert_allclose(found, expected, atol=0.4)


@pytest.mark.slow
def test_the_model_of_the_errors_is_saved_and_checked(pretrained, tmp_path):
    pretrained.save(tmp_path)
    k = pretrained.draw_inputs(1)
    ours, theirs = (s.sample(k, 0, 2)["flux_x"] for s in (pretrained, pcdl.load(tmp_path)))
    np.testing.assert_array_equal(ours, theirs)
    with np.load(tmp_path / "errors.npz") as saved:
        arrays = dict(saved)
    np.savez(tmp_path / "errors.npz", **arrays | {"white": 2 * arrays["white"]})
    with pytest.raises(PcdlError, match=r"errors\.npz"):
        pcdl.load(tmp_path)


@pytest.mark.slow
def test_intervals_of_integrals_hold_against_fenics(pretrained, fixtures):
    import h5py

    with h5py.File(fixtures / "fenics" / "kle100_32_all.h5") as file:
        k, exact = file["input"][:, 0], file["output"][:]
    samples, inside = pretrained.sample(k, 0, 100), []
    for index, name in enumerate(pretrained.fields):
        for region in (np.s_[..., :, :], np.s_[..., 4:16, 4:16], np.s_[..., 1:-1, 15:16]):
            drawn, true = (x[region].mean((-2, -1)) for x in (samples[name], exact[:, index]))
            low, high = np.quantile(drawn, [0.05, 0.95], 0)
            inside.append(np.mean((low <= true) & (true <= high)))
    # One coverage has a standard error of 0.04, and calibration did not see the solver's error.
    assert 0.85 <= np.mean(inside) <= 0.95 and min(inside) > 0.7, inside
