import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pcdl
from pcdl import priors


def test_a_combined_prior_draws_the_same_law_on_the_host_and_from_keys():
    prior = priors.combine(
        {
            "K": priors.lognormal(1e-15, 0.5),
            "square": priors.from_latent(lambda z: z @ z, 3),
            "share": jax.random.uniform,
            "member": priors.ensemble([1.0, 3.0]),
        }
    )
    keys = jax.random.split(jax.random.key(0), 2000)
    for drawn in prior.draw(np.random.default_rng(0), 2000), jax.jit(jax.vmap(prior))(keys):
        assert stats.kstest(np.log(drawn["K"] / 1e-15), stats.norm(0, 0.5).cdf).pvalue > 1e-3
        assert stats.kstest(drawn["square"], "chi2", (3,)).pvalue > 1e-3
        assert stats.kstest(drawn["share"], "uniform").pvalue > 1e-3
        assert set(np.unique(drawn["member"])) == {1, 3}
    assert prior.size == 0


def test_the_latent_of_a_dict_joins_those_of_its_parts():
    kle = priors.kle(pcdl.Grid(4, 4), 8)
    prior, z = priors.combine({"K": kle, "recharge": priors.normal(3, 2)}), jnp.arange(9.0) / 9
    inputs = prior.decode(z)
    assert prior.size == 9 and inputs["recharge"] == pytest.approx(3 + 2 * 8 / 9)
    np.testing.assert_allclose(np.log(inputs["K"]), np.tensordot(z[:8], kle.basis, 1), atol=1e-6)


@pytest.mark.parametrize("make", [priors.channels, priors.thresholded, priors.gaussian])
def test_decoded_latents_follow_the_law_of_the_draws(make):
    prior, rng = make(pcdl.Grid(10, 12)), np.random.default_rng(0)
    decoded = np.log(jax.jit(jax.vmap(prior.decode))(rng.normal(size=(2000, prior.size))))
    drawn = np.log(prior.draw(rng, 2000), dtype=float)
    assert decoded.mean() == pytest.approx(drawn.mean(), abs=0.05 * drawn.std())
    for axis in (1, 2):
        assert np.diff(decoded, axis=axis).std() == pytest.approx(
            np.diff(drawn, axis=axis).std(), 0.03
        )
