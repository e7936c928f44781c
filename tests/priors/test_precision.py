"""No product in a prior, or in the whitening of a posterior, is left to a GPU's default."""

import jax
import numpy as np
import pytest
from jax.extend.core import subjaxprs

from pcdl import Grid, priors
from pcdl.inference.hessian import Hessian
from pcdl.inference.samplers import flow, nuts
from pcdl.priors import factors
from pcdl.priors.prior import as_prior

GRID, MATRIX = Grid(8, 8), np.eye(4, dtype=np.float32)
MEASURED = {"points": [(0.2, 0.3), (0.7, 0.6)], "values": [0.5, -1.0]}


def assert_full_precision(function, argument):
    def precisions(jaxpr):
        yield from (x.params["precision"] for x in jaxpr.eqns if x.primitive.name == "dot_general")
        for inner in subjaxprs(jaxpr):
            yield from precisions(inner)

    found = set(precisions(jax.make_jaxpr(function)(argument).jaxpr))
    assert found == {(jax.lax.Precision.HIGHEST,) * 2}


def embedded(grid, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factors, "SMALL", 0)
        patch.setattr(factors, "MAX_DENSE", 0)
        return priors.gaussian(grid, **options)


PRIORS = {
    "dense": lambda: priors.gaussian(GRID, **MEASURED),
    "circulant": lambda: embedded(GRID, **MEASURED),
    "layered": lambda: embedded(Grid(4, 4, layers=3)),
    "kle": lambda: priors.kle(GRID, 16),
    "channels": lambda: priors.channels(GRID),
    "thresholded": lambda: priors.thresholded(GRID),
    "smoothed": lambda: priors.thresholded(GRID).smoothed(0.5),
    "warped": lambda: priors.warped(GRID),
    "from_latent": lambda: priors.from_latent(lambda z: z @ MATRIX, 4),
    "of a key": lambda: as_prior(lambda key: jax.random.normal(key, (4,)) @ MATRIX),
}


@pytest.mark.parametrize("name", PRIORS)
def test_priors_and_their_gradients(name):
    prior = PRIORS[name]()
    assert_full_precision(prior, jax.random.key(0))
    if prior.size:
        gradient = jax.value_and_grad(lambda z: prior.decode(z).sum())
        assert_full_precision(gradient, np.zeros(prior.size, np.float32))


def test_whitening():
    zero = np.zeros(4, np.float32)
    gaussian = zero, Hessian(MATRIX[:2], np.ones(2, np.float32))
    shapes = jax.eval_shape(flow.LatentFlow().init, jax.random.key(0), gaussian, zero)
    variables = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    assert_full_precision(jax.grad(lambda z: nuts.whitened(gaussian, z)[0].sum()), zero)
    assert_full_precision(lambda both: flow.transport(*both), ((variables, gaussian), zero))
