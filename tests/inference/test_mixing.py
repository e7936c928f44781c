import numpy as np
import pytest
from scipy.signal import lfilter

from pcdl import priors
from pcdl.inference.mixing import check_mixing, mixing, watched_coordinates
from pcdl.priors.prior import as_prior

APART = np.array([-1, 1, -1, 1])[:, None]


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.9])
def test_the_statistics_are_those_of_arviz(correlation):
    import arviz

    draws = np.exp(lfilter([1], [1, -correlation], noise(4, 1000, 1), 1)).round(2)
    found, one = mixing(draws, draws[..., :0], draws), draws[..., 0]
    assert found["r_hat"] == pytest.approx(arviz.rhat(one), abs=1e-6)
    assert found["ess_bulk"] == pytest.approx(arviz.ess(one), rel=0.03)
    assert found["ess_tail"] == pytest.approx(arviz.ess(one, method="tail"), rel=0.03)


def test_a_scalar_beside_a_field_is_watched():
    field = priors.from_latent(lambda z: z, 2500)
    prior = as_prior({"K": field, "a": priors.normal(0, 1), "b": priors.normal(0, 1)})
    scalars, others = watched_coordinates(prior)
    assert scalars.tolist() == [2500, 2501]
    latents = noise(4, 250, 2502)
    assert not any(check_mixing(mixing(latents[..., scalars], latents[..., others], latents)))
    latents[..., 2500] = 0.05 * latents[..., 2500] + APART
    found = mixing(latents[..., scalars], latents[..., others], latents)
    assert found["r_hat"] == pytest.approx(1.74, abs=0.01)


@pytest.mark.parametrize(("coordinate", "shift"), [(0, 0.2), (777, 0.5)])
def test_chains_that_differ_in_any_coordinate_fail(coordinate, shift):
    latents = noise(4, 250, 1000)
    latents[..., coordinate] += shift * APART
    assert "disagree" in next(check_mixing(mixing(latents[..., :1], latents[..., :0], latents)))


def test_frozen_chains_fail():
    frozen = np.ones((4, 100, 1))
    assert "disagree" in next(check_mixing(mixing(frozen, frozen, frozen)))
