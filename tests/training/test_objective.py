import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import pcdl
from pcdl import models, training
from pcdl.arrays import devices

GRID = pcdl.Grid(8, 8, boundaries={"pressure": {"left": 1.0, "right": 0.0}})
PROBLEM = pcdl.Problem(GRID, pcdl.physics.darcy_energy)
MEAN = models.Regressor(PROBLEM, lambda outputs: models.UNet(outputs, (4,)))
KEY = jax.random.key(0)


def differentiated(model, **options):
    """A function from inputs to the gradient and the log's figures."""
    objective, rng = training.energy(model, PROBLEM, **options), np.random.default_rng(0)
    shapes = jax.eval_shape(objective.init, KEY, inputs(1))
    variables = jax.tree.map(lambda x: rng.normal(0, 0.1, x.shape), shapes)

    def loss(params, k):
        value, (metrics, _) = objective.loss(variables | {"params": params}, k, KEY)
        return value, metrics | {"loss": value}

    gradient = devices.jit(jax.grad(loss, has_aux=True))
    return lambda k: jax.device_get(gradient(variables["params"], k))


def inputs(*contrasts):
    return np.exp(np.multiply.outer(contrasts, np.random.default_rng(1).normal(size=(8, 8))))


def test_balance_divides_each_inputs_gradient_by_its_residual():
    plain, balanced = differentiated(MEAN), differentiated(MEAN, balance=True)
    alone = [plain(inputs(contrast, contrast)) for contrast in (0.5, 1.5)]
    residuals = np.array([metrics["residual"] for _, metrics in alone])
    gradients = np.stack([ravel_pytree(gradient)[0] for gradient, _ in alone])
    gradient, metrics = balanced(inputs(0.5, 1.5))
    expected = (residuals.mean() / residuals) @ gradients / 2
    assert residuals[1] > 3 * residuals[0]
    np.testing.assert_allclose(ravel_pytree(gradient)[0], expected, rtol=1e-3, atol=1e-6)
    assert metrics["loss"] == pytest.approx(plain(inputs(0.5, 1.5))[1]["loss"])


def test_with_no_samples_a_flow_trains_its_mean_alone():
    flow = models.Flow(PROBLEM, models.Glow(1, (1, 1), 2, 1, 4, 4, False), MEAN)
    gradient, metrics = differentiated(flow)(inputs(1, 2))
    moved = {name for name, part in gradient.items() if ravel_pytree(part)[0].any()}
    assert moved == {"mean"} < set(gradient) and "entropy" not in metrics
