from functools import partial

import distrax
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pcdl.models.bijectors import (
    ActNorm,
    InvertibleConv,
    Repeat,
    Squeeze,
    affine,
    coupling,
    on_first_channels,
    run,
    squeezed,
)

KEY = jax.random.key(0)
# Compiling takes far longer here than running.
jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


class NormAndMix(nn.Module):
    @nn.compact
    def __call__(self):
        return distrax.Chain([ActNorm()(), InvertibleConv(3)()])


BIJECTORS = {
    "squeeze": Squeeze,
    "actnorm": lambda: ActNorm()(),
    "1x1 convolution": lambda: InvertibleConv(3)(),
    "coupling": lambda: coupling(2, lambda kept: affine(kept[..., :1], jnp.sin(kept[..., 1:]))),
    "first channels": lambda: on_first_channels(2, ActNorm()()),
    "squeezed": lambda: squeezed(ActNorm()()),
    "repeat": lambda: Repeat(NormAndMix(parent=None), 3)(),
}


def runner(make):
    class Runner(nn.Module):
        @nn.compact
        def __call__(self, x, inverse=False):
            return run(make(), x, inverse)

    return Runner()


@pytest.mark.parametrize("make", BIJECTORS.values(), ids=BIJECTORS)
def test_round_trip_and_log_determinant(make):
    model, rng = runner(make), np.random.default_rng(0)
    x = rng.normal(size=(2, 1, 2, 4, 3))
    shapes = jax.eval_shape(model.init, KEY, x)
    variables = jax.tree.map(lambda leaf: rng.normal(0, 0.3, leaf.shape), shapes)
    for path, leaf in jax.tree.leaves_with_path(variables.get("constants")):
        leaf[...] = -1 if path[-1].key == "signs" else np.eye(3)[[1, 2, 0]]

    @jit
    def there_and_back(variables, x):
        y, log_det = model.apply(variables, x)
        jacobian = jax.jacobian(lambda x: model.apply(variables, x)[0])(x[1])
        return log_det, jacobian, *model.apply(variables, y, True)

    log_det, jacobian, back, inverse_log_det = there_and_back(variables, x)
    assert log_det.shape == (2, 1)
    np.testing.assert_allclose(back, x, atol=1e-4)
    np.testing.assert_allclose(inverse_log_det, -log_det, atol=1e-4)
    expected = np.linalg.slogdet(np.reshape(jacobian, (24, 24)))[1]
    np.testing.assert_allclose(log_det[1, 0], expected, atol=1e-4)


def test_squeeze_gathers_neighbours():
    squeezed_image = jit(Squeeze().forward)(np.arange(16.0).reshape(4, 4, 1))
    np.testing.assert_array_equal(squeezed_image[0, 1], [2, 3, 6, 7])


def test_1x1_convolution_starts_as_a_rotation():
    model = runner(lambda: InvertibleConv(5)())
    (matrix, log_det), _ = jit(model.init_with_output)(KEY, np.eye(5)[None])
    np.testing.assert_allclose(matrix[0] @ matrix[0].T, np.eye(5), atol=1e-5)
    assert abs(log_det) < 1e-4
    assert np.count_nonzero(matrix) == 25


def test_data_init_standardises_inside_a_loop():
    model = runner(lambda: Repeat(ActNorm(data_init=True, parent=None), 2)())
    y = np.random.default_rng(0).normal([1, -2], [3, 0.1], size=(8, 4, 4, 2))
    z, _ = jit(lambda y: model.apply(model.init(KEY, y, True), y, True))(y)
    np.testing.assert_allclose(np.mean(z, (0, 1, 2)), 0, atol=1e-4)
    np.testing.assert_allclose(np.std(z, (0, 1, 2)), 1, atol=1e-4)
