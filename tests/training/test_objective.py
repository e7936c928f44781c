import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from pcdl import devices
from pcdl.assembly.inputs import Inputs
from pcdl.assembly.training import make_job
from pcdl.settings.resolve import resolve

SMALL = {"model.unet.widths": (4,), "training.batch_size": 2}


@pytest.fixture
def differentiated(tiny):
    """For a config's changes: a function from inputs to the gradient and the log's figures."""

    def make(changes):
        config, rng = resolve(tiny(SMALL | changes)), np.random.default_rng(0)
        job = make_job(config, Inputs(config))
        variables = jax.tree.map(lambda x: rng.normal(0, 0.1, x.shape), job.shapes)

        def loss(params, k):
            value, (metrics, _) = job.objective(
                variables | {"params": params}, {"k": k}, jax.random.key(0)
            )
            return value, metrics

        gradient = devices.jit(jax.grad(loss, has_aux=True))
        return lambda k: jax.device_get(gradient(variables["params"], k))

    return make


def inputs(*contrasts):
    return np.exp(np.multiply.outer(contrasts, np.random.default_rng(1).normal(size=(8, 8))))


def test_balance_divides_each_inputs_gradient_by_its_residual(differentiated):
    plain, balanced = differentiated({}), differentiated({"training.balance": True})
    alone = [plain(inputs(contrast, contrast)) for contrast in (0.5, 1.5)]
    residuals = np.array([metrics["residual"] for _, metrics in alone])
    gradients = np.stack([ravel_pytree(gradient)[0] for gradient, _ in alone])
    gradient, metrics = balanced(inputs(0.5, 1.5))
    expected = (residuals.mean() / residuals) @ gradients / 2
    assert residuals[1] > 3 * residuals[0]
    np.testing.assert_allclose(ravel_pytree(gradient)[0], expected, rtol=1e-3, atol=1e-6)
    assert metrics["loss"] == pytest.approx(plain(inputs(0.5, 1.5))[1]["loss"])


def test_with_no_samples_a_flow_trains_its_mean_alone(differentiated):
    gradient, metrics = differentiated({"model.flow": True, "training.samples": 0})(inputs(1, 2))
    moved = {name for name, part in gradient.items() if ravel_pytree(part)[0].any()}
    assert moved == {"mean"} < set(gradient) and "entropy" not in metrics
