"""What every method is given, and what it gives back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from pcdl.arrays.stacks import count, take, unwrap, wrap
from pcdl.inference.data import Data
from pcdl.inference.forward import ForwardModel, Simulated
from pcdl.priors.latent import Latent
from pcdl.problems.law import Scalar

State = TypeVar("State")


class Stages:
    """Runs the loops of a job. The application's subclass shows them, and saves their states."""

    def loop(
        self,
        name: str,
        step: Callable[[int, State], State],
        state: State,
        count: int,
        done: Callable[[State], Any] = lambda _: False,
    ) -> State:
        """Call `step` up to `count` times. A state is a pytree of arrays, of a fixed structure."""
        for index in range(count):
            if done(state):
                break
            state = step(index, state)
        return state


@dataclass(frozen=True)
class Settings:
    """The options of `pcdl.infer`, which describes them."""

    samples: int = 1000
    seed: int = 0
    chains: int = 4
    max_gradients: int | None = None
    rounds: int = 8
    localise: bool = True
    max_rank: int = 256


@dataclass(frozen=True, eq=False)
class Job:
    model: ForwardModel
    data: Data
    settings: Settings
    stages: Stages = field(default_factory=Stages)

    @property
    def size(self) -> int:
        return self.model.size or 0

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The observed values and their noise, as arguments for a compiled program."""
        return self.data.values, self.data.noise

    def residuals(self, simulated: Simulated) -> Simulated:
        """Return the differences from the observed values, in units of the noise."""
        return (simulated - self.data.values) / self.data.noise

    def simulate(self, name: str, stack: Any) -> Simulated:
        """Run forward on a stack of inputs, as a stage of its own."""
        inputs = wrap(stack)
        size = 8 * self.model.batch if self.model.in_jax else 1
        steps = math.ceil(count(inputs) / size)

        def step(index: int, simulated: Simulated) -> Simulated:
            part = slice(index * size, (index + 1) * size)
            simulated[part] = self.model.simulate(unwrap(take(inputs, part)))
            return simulated

        return self.stages.loop(name, step, np.zeros((count(inputs), len(self.data.noise))), steps)

    def rng(self, stage: str, index: int = 0) -> np.random.Generator:
        """Return the random numbers of one step, which are the same if the job is resumed."""
        return np.random.default_rng([self.settings.seed, index, *stage.encode()])

    def key(self, stage: str, index: int = 0) -> PRNGKeyArray:
        return jax.random.key(int(self.rng(stage, index).integers(2**31)))


class Draws(NamedTuple):
    """A method's result, with the numbers that `diagnostics` judges."""

    samples: Any
    simulated: Simulated
    diagnostics: dict[str, Any]
    chains: int = 1


def negative_log_posterior(
    model: ForwardModel, arrays: tuple[Float[Any, " observation"], ...], latent: Latent
) -> Scalar:
    """Return the negative logarithm of the posterior's density, up to a constant."""
    values, noise = arrays
    return (jnp.sum(((model(latent) - values) / noise) ** 2) + jnp.sum(latent**2)) / 2
