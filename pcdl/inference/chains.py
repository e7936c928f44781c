"""Running Markov chains: warm them up, sample until they have mixed, and check them."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pcdl.inference.diagnostics import MAX_FAILED_SHARE
from pcdl.inference.hessian import Hessian, jacobian
from pcdl.inference.mixing import Trace, check_mixing, mixing, watched_coordinates
from pcdl.inference.modes import Mode, check_modes, check_visits
from pcdl.inference.problem import Draws, Job

MINIMA = {"chains": 2, "max_gradients": 1, "max_rank": 1}
CHAINS = 4
BLOCK = 25  # transitions of each chain between two checkpoints
WARM_UP_BLOCKS = 2
HESSIANS_PER_CHAIN = 4
MIN_DRAWS, MAX_DRAWS = 100, 4000  # of each chain
MAX_EXTENSION = 8  # or this many times what `samples` asks for, if that is more
GROWTH = 0.3  # chains that have not mixed grow by this fraction at a time
MIN_KEPT = 200  # whole latents of each chain, for their R-hat
MAX_ATTEMPTS, SHRINK = 3, 0.6  # chains that diverge start again, with steps this much shorter


class Transition(NamedTuple):
    """What is recorded of each transition, under the names that ArviZ knows."""

    lp: Any  # the logarithm of the posterior's density
    energy: Any
    acceptance_rate: Any
    n_steps: Any
    diverging: Any
    failed: Any  # whether forward was not finite


class Block(NamedTuple):
    """The result of `BLOCK` transitions of every chain."""

    positions: Float[np.ndarray, "chain latent"]
    step_size: float
    latents: Float[np.ndarray, "chain draw latent"]
    record: Transition
    simulated: Float[np.ndarray, "chain draw observation"] | None = None  # if the kernel has them


class Chains(NamedTuple):
    """The state of all the chains, with their draws so far."""

    positions: Float[np.ndarray, "chain latent"]  # in the kernel's own coordinates
    step_size: float
    gradients: int
    latents: Float[np.ndarray, "chain kept latent"]  # thinned, as `_kept` says
    simulated: Float[np.ndarray, "chain kept observation"]  # empty unless the kernel has them
    watched: Trace  # the quantities that are each held to the limit of R-hat
    field: Trace  # a choice of the latent's other coordinates
    record: Transition  # of arrays, by chain and draw

    @classmethod
    def at(cls, positions: np.ndarray, step_size: float, gradients: float) -> "Chains":
        """Return chains that have no draws yet."""
        empty = np.empty((len(positions), 0))
        record = Transition(*[empty] * len(Transition._fields))
        return cls(positions, step_size, int(gradients), empty, empty, empty, empty, record)

    @property
    def length(self) -> int:
        return self.watched.shape[1]


Kernel = Callable[[np.ndarray, float, float, np.random.Generator], Block]


class Target(NamedTuple):
    """A job's posterior, and the kernel that samples it.

    Attributes:
        kernel: Makes a block of transitions, from the positions, the step size, the rate at which
            to tune that size, and random numbers.
    """

    job: Job
    modes: list[Mode]
    kernel: Kernel


def mean_hessian(job: Job, best: Mode, chains: Chains, max_rank: int) -> tuple[Hessian, int]:
    """Average the Hessian over the mode and the chains. Return the gradients so far too."""
    visited = chains.latents[:, ::-4][:, :HESSIANS_PER_CHAIN].reshape(-1, job.size).astype(float)

    def add(index: int, total: tuple[Hessian, int]) -> tuple[Hessian, int]:
        rows, _, products, _ = jacobian(job, visited[index], best.residuals, max_rank)
        both = np.concatenate([total[0].rows * (index + 1) ** 0.5, np.nan_to_num(rows)])
        return Hessian.of(both / (index + 2) ** 0.5, max_rank), total[1] + products

    return job.progress.loop("mean Hessian", add, (best.hessian, chains.gradients), len(visited))


def draw(target: Target, chains: Chains, found: dict, budget: int | None) -> Draws:
    """Warm up, and sample until the chains have mixed or the budget of gradients is spent."""
    job, most = target.job, budget or math.inf
    chains = run(target, "warm-up", chains, WARM_UP_BLOCKS)
    step_size = chains.step_size
    for attempt in range(1, MAX_ATTEMPTS + 1):
        chains = Chains.at(chains.positions, step_size, chains.gradients)
        chains, mixed = _until_mixed(target, chains, attempt, most)
        if not _should_restart(chains, attempt, chains.record.lp.size, most):
            break
        step_size *= SHRINK
    count, length, _ = chains.latents.shape
    wanted = min(length, math.ceil(job.samples / count))
    chosen = np.linspace(length - 1, 0, wanted, dtype=int)[::-1]

    def interleaved(draws: np.ndarray) -> np.ndarray:
        return np.concatenate(draws[:, chosen].swapaxes(0, 1))[: job.samples]

    kept = _kept(job, count, chains.length)
    statistics = {name: interleaved(x[:, kept]) for name, x in chains.record._asdict().items()}
    inputs = job.model.decode(interleaved(chains.latents))
    found = found | mixed
    if chains.simulated.size:
        simulated = interleaved(chains.simulated)
    else:
        simulated = job.simulate("simulating the samples", inputs)
        found["evaluations"] += len(simulated)
    found |= {
        "gradients": int(chains.gradients),
        "acceptance": float(np.mean(np.diff(chains.record.lp) != 0)),
        "transitions": chains.record.lp.size,
        "divergences": int(chains.record.diverging.sum()),
        "failed_transitions": int(chains.record.failed.sum()),
        "step_size": float(chains.step_size),
    }
    failures = [*check_mixing(found), *_check_divergences(found), *check_modes(found)]
    failures += check_visits(target.modes, chains.latents)
    return Draws(inputs, simulated, found, failures, count, statistics=statistics)


def _until_mixed(
    target: Target, chains: Chains, attempt: int, budget: float
) -> tuple[Chains, dict[str, float]]:
    """Sample, and go on until the chains mix or must stop. Return their diagnostics too."""
    job, count = target.job, len(chains.positions)
    before = int(chains.gradients)
    first = math.ceil(max(job.samples / count, MIN_DRAWS) / BLOCK)

    def must_stop(chains: Chains) -> bool:
        done = chains.length // BLOCK
        spent = done > 0 and chains.gradients + 1.5 * (chains.gradients - before) / done > budget
        return spent or _should_restart(chains, attempt, max(done, first) * BLOCK * count, budget)

    title = "sampling" if attempt == 1 else f"sampling, attempt {attempt}"
    name, blocks = title, first
    longest = max(MAX_DRAWS, MAX_EXTENSION * first * BLOCK)
    while True:
        chains = run(target, name, chains, blocks, must_stop, 0.0)
        found = mixing(chains.watched, chains.field, chains.latents)
        enough = found["ess_bulk"] >= job.samples / 4 and not any(check_mixing(found))
        if enough or must_stop(chains) or chains.length >= longest:
            return chains, found
        blocks = math.ceil(GROWTH * chains.length / BLOCK)
        name = f"{title}, on to {chains.length + blocks * BLOCK:,} draws of each chain"


def _should_restart(chains: Chains, attempt: int, transitions: int, budget: float) -> bool:
    """Return whether shorter steps are needed and affordable. They cannot mend a failed solve."""
    diverged = chains.record.diverging.sum() - chains.record.failed.sum()
    affordable = chains.gradients < budget / 2 and attempt < MAX_ATTEMPTS
    return bool(diverged > MAX_FAILED_SHARE * transitions and affordable)


def _kept(job: Job, count: int, length: int) -> np.ndarray:
    """Return the draws whose whole latent is kept, so that memory does not grow with the length."""
    stride = 1
    while length >= 2 * stride * max(math.ceil(job.samples / count), MIN_KEPT):
        stride *= 2
    return np.arange(0, length, stride)


def run(
    target: Target,
    name: str,
    chains: Chains,
    blocks: int,
    done: Callable[[Chains], bool] = lambda _: False,
    tuning: float = 1.0,
) -> Chains:
    """Make up to `blocks` blocks of transitions, and tune the step size at this rate."""
    job, count = target.job, len(chains.positions)
    scalars, field = watched_coordinates(job.model.prior)
    hessian = target.modes[0].hessian
    informed = hessian.vectors[hessian.eigenvalues > 1]

    def advance(index: int, old: Chains) -> Chains:
        rate, rng = tuning / (1 + 2 * index), job.rng(name, index)
        block = target.kernel(old.positions, old.step_size, rate, rng)
        latents, record = block.latents, block.record
        # The latent's length shows a change that is spread over all of it.
        squares = np.sum(latents**2, 2, float)
        log_likelihood = record.lp + squares / 2
        watched = np.dstack([latents[..., scalars], latents @ informed.T, squares, log_likelihood])
        simulated = latents[..., :0] if block.simulated is None else block.simulated
        drawn: Any = latents, simulated, watched, latents[..., field], record
        if old.length:
            drawn = jax.tree.map(lambda *parts: np.concatenate(parts, 1), tuple(old[3:]), drawn)
        held = np.append(_kept(job, count, old.length), old.length + np.arange(BLOCK))
        kept = np.isin(held, _kept(job, count, old.length + BLOCK))
        thinned = drawn[0][:, kept], drawn[1][:, kept]
        gradients = int(old.gradients + record.n_steps.sum() + count)
        return Chains(block.positions, block.step_size, gradients, *thinned, *drawn[2:])

    return job.progress.loop(name, advance, chains, blocks, done)


def _check_divergences(found: dict[str, Any]) -> Iterator[str]:
    if found["divergences"] > MAX_FAILED_SHARE * found["transitions"]:
        yield (
            f"{found['divergences']} of {found['transitions']} transitions diverged, so part of "
            f"the posterior may be missed. In {found['failed_transitions']}, forward was not "
            "finite or its solve failed. Is the noise too small, or the solver's tolerance too "
            "loose for it?"
        )
