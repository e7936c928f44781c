"""A density with several modes, for an energy with several minima.

The reverse KL draws a flow into the basin where it starts, and nothing draws it out. So a mixture
has one flow for each mode, starts them apart, and lets each descend on its own.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.grid.space import Space
from pcdl.models.generative.flow import Flow
from pcdl.models.model import ByMode, LogProbs, Samples

MEMORY = 0.95  # of each mode's running energy


class Mixture(Flow):
    """A mixture of `modes` flows, each with its own weights and an equal share of the samples.

    Boltzmann's shares would leave a shallower minimum with no samples at any useful beta. Called as
    a flow, it is the one mode whose energy was lowest in training: so a mean or a centre is always
    one solution, and the same branch of solutions for every input.

    Attributes:
        modes: The number of flows. Two that start in one basin find the same minimum.
        distance: How far each starts from where a lone flow would, in the dimensionless unknowns.
    """

    modes: int = 2
    distance: float = 1.0

    unimodal = False

    def setup(self) -> None:
        if self.modes < 1:
            raise PcdlError(f"a mixture needs 1 or more modes, not {self.modes}")
        self.flows = [
            Flow(
                self.problem,
                self.glow.copy(parent=None),
                self.mean and self.mean.copy(parent=None),
                self.features,
                self.beta,
            )
            for _ in range(self.modes)
        ]
        self.starts = self.distance * directions(self.problem.space, self.modes)
        self.energies = self.variable("batch_stats", "energies", jnp.zeros, self.modes)

    def __call__(
        self, inputs: Any, noise: Samples, train: bool = False
    ) -> tuple[Samples, LogProbs]:
        """Return the samples of the mode of lowest energy, and their log densities within it."""
        samples, log_q = self.by_mode(inputs, noise, train)
        lowest = jnp.argmin(self.energies.value)
        return samples[lowest], log_q[lowest]

    def by_mode(
        self, inputs: Any, noise: Samples, train: bool = False
    ) -> tuple[ByMode, Float[Array, "mode sample batch"]]:
        """Return each flow's samples for the same `noise`, and its own log densities."""
        drawn, log_q = zip(*(flow(inputs, noise, train) for flow in self.flows), strict=True)
        samples = jnp.stack(drawn) + self.starts[:, None, None]
        if train and self.is_mutable_collection("batch_stats") and not self.is_initializing():
            total = jax.vmap(jax.vmap(self.problem.total), (0, None))
            energies = total(jax.lax.stop_gradient(samples[:, 0]), inputs).mean(1)
            self.energies.value = MEMORY * self.energies.value + (1 - MEMORY) * energies
        return samples, jnp.stack(log_q)

    def draw(
        self, inputs: Any, noise: Samples, choice: Float[Array, "sample batch"]
    ) -> tuple[Samples, LogProbs]:
        """Sample the whole mixture. A `choice`, uniform in [0, 1), picks the mode of each."""
        modes = (choice * self.modes).astype(int)
        samples = self.by_mode(inputs, noise)[0][(modes, *np.indices(modes.shape))]
        return samples, self.log_prob(inputs, samples)

    def log_prob(self, inputs: Any, samples: Samples, train: bool = False) -> LogProbs:
        """Return the log density of `samples` under the whole mixture."""
        pairs = zip(self.flows, self.starts, strict=True)
        log_q = jnp.stack([flow.log_prob(inputs, samples - start, train) for flow, start in pairs])
        # Another mode lies thousands of deviations away, where a flow's inverse may overflow.
        return jax.nn.logsumexp(jnp.where(jnp.isnan(log_q), -jnp.inf, log_q), 0, 1 / self.modes)

    @nn.nowrap
    def _freeze_spread(self, params: Any) -> Any:
        return {name: Flow._freeze_spread(self, flow) for name, flow in params.items()}


def directions(space: Space, count: int) -> Float[Array, "mode *point field"]:
    """Return smooth fields of peak 1 in opposite pairs: responses to uniform and random loads."""
    loads: Any = np.random.default_rng(0).normal(size=((count + 1) // 2, *space.free.shape))
    loads[0] = 1
    fields = [space.solve(jnp.asarray(load * space.grid.volumes()[..., None])) for load in loads]
    return jnp.stack([sign * x / jnp.abs(x).max() for x in fields for sign in (1, -1)][:count])
