"""The deterministic surrogate: input features, a network, and a head that makes fields."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import wrap
from pcdl.backend.fusion import materialise
from pcdl.grid.space import Values
from pcdl.models.features import FeatureFunction, log_features
from pcdl.models.model import Batch, Model
from pcdl.models.networks.calling import call_on_fields, transfers
from pcdl.models.networks.unet import UNet
from pcdl.problems import heads
from pcdl.problems.constant_mode import unanchored

DIRECT_WEIGHT = 0.02  # of the Poisson head's direct term, which adds detail at the grid's scale


class Regressor(Model):
    """A deterministic model of a problem's unknowns, with its Dirichlet values built in.

    Attributes:
        problem: A problem of any rank. A network sees a volume's layers as channels, and a line as
            one row.
        network: Builds the network, a Linen or an NNX module, from its number of output channels.
        features: Makes its input channels from `(inputs, problem)`.
        poisson_head: The network predicts each field's gradient, and one Poisson solve integrates
            it. That gives every point a view of the whole domain, and undoes the energy's poor
            conditioning.
        patch: The network works on patches of this many points a side, which divides its cost by
            the square of that. A network that suits any resolution takes none.
    """

    network: Callable[[int], nn.Module] = UNet
    features: FeatureFunction = log_features
    poisson_head: bool = True
    patch: int = 2

    @property
    def transfers(self) -> bool:  # type: ignore[override]
        return transfers(self.network)

    @nn.compact
    def __call__(self, inputs: Any, train: bool = False) -> Batch:
        space, grid = self.problem.space, self.problem.grid
        x = self.features(inputs, self.problem)
        # Separate backward and forward differences, and a direct term, belong to one resolution.
        sides, weight = (1, 0.0) if self.transfers else (2, DIRECT_WEIGHT)
        parts = 1 + sides * grid.ndim if self.poisson_head else 1
        times = math.prod(self.problem.time_shape)
        outputs = times * parts * len(space.names)
        derivatives = 0 if self.poisson_head else grid.ndim  # which the network may append
        output = call_on_fields(self.network, x, grid, outputs, self.patch, train, derivatives)
        output = jnp.moveaxis(output.reshape(*output.shape[:-1], times, -1), -2, 1)
        if self.poisson_head:
            direct, *gradients = jnp.split(output.astype(float), parts, -1)
            gradients = [x for x in gradients for _ in range(2 // sides)]
            output = weight * direct + jax.vmap(jax.vmap(self._integrate))(gradients)
            loose = unanchored(self.problem)
            if loose.any():  # a gradient says nothing of a mean
                output += loose * direct.mean(range(2, 2 + grid.ndim), keepdims=True)
        output = output.reshape(output.shape[0], *self.problem.time_shape, *output.shape[2:])
        if output.shape[-1] > len(space.names):  # fields with derivatives cannot be adjusted
            return output
        return materialise(jax.vmap(partial(heads.constrain, self.problem))(output, wrap(inputs)))

    def centre(self, inputs: Any, train: bool = False) -> Batch:
        """Predict the unknown fields, as calling the model does."""
        return self(inputs, train)

    @nn.nowrap
    def _integrate(self, gradients: list[Values]) -> Values:
        """Return the fields whose backward and forward differences lie nearest `gradients`."""
        space = self.problem.space
        grid = space.grid.homogeneous

        def alignment(values: Values) -> Float[Array, ""]:
            total = jnp.zeros(())
            for i, name in enumerate(space.names):
                pairs = (grid.one_sided(values[..., i], axis, name) for axis in grid.axes)
                for gradient, difference in zip(gradients, sum(pairs, ()), strict=True):
                    total += grid.integrate(gradient[..., i] * difference) / 2
            return total

        return space.solve(jax.grad(alignment)(jnp.zeros_like(gradients[0])))
