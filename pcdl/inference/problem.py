"""An inverse problem, and what a sampler is given and gives back."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from pcdl.arrays.stacks import count, wrap
from pcdl.errors import PcdlError
from pcdl.inference.forward import ForwardModel, Simulated
from pcdl.inference.likelihood import Likelihood
from pcdl.priors.prior import Latent, Prior, pick

MAX_ROUNDING = 0.01  # of an observed value in float32, in units of its noise
MAX_CHANGE = 0.05  # of a saved simulation when it is repeated, in units of the noise
MIN_REPEATED = 3  # of the saved simulations of a stage

State = TypeVar("State")


@dataclass(frozen=True, eq=False)
class InverseProblem:
    """The posterior of an input: its prior, times the likelihood of `forward(input)`.

    Attributes:
        programs: A dict in which to keep the compiled programs, in place of the shared cache.
            `forward` is then a `jax.tree_util.Partial`, and guidance takes its arrays as arguments.
        labels: What to call each observation in a message, in place of its index.
        approximate: A differentiable stand-in for `forward`, which proposes the chains' moves.
    """

    prior: Prior
    forward: Callable[[Any], Any]
    likelihood: Likelihood
    programs: dict | None = None
    labels: Sequence[str] | None = None
    approximate: Callable[[Any], Any] | None = None

    def label(self, index: int) -> str:
        return self.likelihood.label(index) if self.labels is None else self.labels[index]

    @functools.cached_property
    def model(self) -> ForwardModel:
        with self.precision():
            return ForwardModel(self.forward, self.prior, self.likelihood.shapes, self.programs)

    def precision(self) -> Any:
        """Return a context of the caller's precision, or of float64 if the noise is finer."""
        largest = np.max(np.abs(self.likelihood.values) / self.likelihood.noise)
        too_coarse = np.finfo(np.float32).eps * largest > MAX_ROUNDING
        return jax.enable_x64(jax.config.read("jax_enable_x64") or bool(too_coarse))


def negative_log_posterior(
    model: ForwardModel, likelihood: Likelihood, latent: Latent
) -> Float[Any, ""]:
    """Return the negative logarithm of the posterior's density, up to a constant."""
    return likelihood.cost(model(latent)) + (latent**2).sum() / 2


class Progress:
    """Runs the loops of a sampler. A subclass may show them, and save their states."""

    def start(self, job: "Job", method: str, reason: str) -> None:
        """Learn of the job, before its first loop."""

    def expect(self, seconds: float) -> None:
        """Learn how much longer the job should take."""

    def restored(self, name: str, state: State) -> tuple[int, State]:
        """Return how many steps of a loop were saved, and the state after them."""
        return 0, state

    def loop(
        self,
        name: str,
        step: Callable[[int, State], State],
        state: State,
        count: int,
        done: Callable[[State], Any] = lambda _: False,
    ) -> State:
        """Call `step` up to `count` times. A state is a pytree of arrays, of a fixed structure."""
        first, state = self.restored(name, state)
        for index in range(first, count):
            if done(state):
                break
            state = step(index, state)
        return state


@dataclass(frozen=True, eq=False)
class Job:
    """What every sampler is given."""

    model: ForwardModel
    likelihood: Likelihood
    samples: int
    seed: int
    progress: Progress
    approximate: ForwardModel | None = None  # as `stand_in.featured` makes it

    @property
    def size(self) -> int:
        """The length of the latent."""
        return self.model.prior.size

    def simulate(self, name: str, stack: Any) -> Simulated:
        """Run forward on a stack of inputs, as a loop of its own. A row is zero until it is run."""
        empty = np.zeros((count(wrap(stack)), len(self.likelihood.values)))
        steps, saved = self.progress.restored(name, empty)
        finished = saved.any(1)
        if steps:
            self.check_unchanged(pick(stack, finished), saved[finished])
        waiting = np.flatnonzero(~finished)

        def step(_: int, simulated: Simulated) -> Simulated:
            rows, values = next(results)
            simulated[rows] = values
            return simulated

        steps += math.ceil(len(waiting) / self.model.chunk)
        with closing(self.model.as_finished(stack, waiting)) as results:
            return self.progress.loop(name, step, empty, steps)

    def check_unchanged(self, stack: Any, saved: Simulated) -> None:
        """Repeat some saved simulations, from the lowest to the highest, and refuse any change."""
        # A simulation that failed, or fails now, shows nothing: a worker's failure may not repeat.
        finite = np.flatnonzero(np.isfinite(saved).all(1))
        if not len(finite):
            return
        order = finite[np.argsort(self.likelihood.residuals(saved[finite]).sum(1))]
        ranks = np.linspace(0, len(order) - 1, max(MIN_REPEATED, self.model.chunk), dtype=int)
        rows = order[np.unique(ranks)]
        now = self.model.simulate(pick(stack, rows))
        if np.any(abs(now - saved[rows]) > MAX_CHANGE * self.likelihood.noise):
            raise PcdlError(
                "this is the checkpoint of a job with another forward function or prior, since its "
                "simulations now give other values. Delete it, or name another file"
            )

    def rng(self, stage: str, index: int = 0) -> np.random.Generator:
        """Return the random numbers of one step, which are the same if the job is resumed."""
        return np.random.default_rng([self.seed, index, *stage.encode()])


class Draws(NamedTuple):
    """What every sampler returns.

    Attributes:
        failures: A sentence for each of its own checks that failed, with the cause and a remedy.
        tolerated: How many solves may have failed without harm.
        statistics: What a Markov chain recorded of each sample's transition, by ArviZ's names.
    """

    samples: Any
    simulated: Simulated
    diagnostics: dict[str, Any]
    failures: Sequence[str]
    chains: int = 1
    tolerated: float = 0
    statistics: Mapping[str, np.ndarray] = {}
