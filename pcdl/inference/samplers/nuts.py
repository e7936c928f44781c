"""The No-U-Turn sampler, in coordinates that make the posterior nearly standard normal.

A transport is an invertible map from those coordinates to the latent. A good one makes sampling
fast. A poor one only makes it slow, since the sampler corrects for it.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.backend.batching import map_batches, vectorise
from pcdl.inference.diagnostics import MAX_FAILED_SHARE
from pcdl.inference.forward import ForwardModel
from pcdl.inference.hessian import MAX_RANK, Hessian, jacobian
from pcdl.inference.likelihood import Likelihood
from pcdl.inference.modes import Mode, check_modes, find_modes
from pcdl.inference.problem import Draws, Job, negative_log_posterior
from pcdl.priors.prior import Latent

MINIMA = {"chains": 2, "max_gradients": 1, "max_rank": 1}
CHAINS = 4
BLOCK = 25  # transitions of each chain between two returns to the host
WARM_UP_BLOCKS = 2
HESSIANS_PER_CHAIN = 4
MIN_DRAWS = 100  # of each chain, for its diagnostics
MAX_EXTENSION = 8  # chains that mix slowly run up to this many times as long
MAX_DOUBLINGS = 8
ACCEPTANCE = 0.8
MAX_ATTEMPTS, SHRINK = 3, 0.6  # chains that diverge start again, with steps this much shorter
MAX_R_HAT, AIM_R_HAT, MIN_ESS = 1.05, 1.03, 100
MAX_WATCHED = 512  # coordinates of the latent whose mixing is checked

Transport = Callable[[Any, Latent], tuple[Latent, Array]]  # gives its log determinant too
Kernel = Callable[..., tuple[Array, ...]]  # `_transitions`, from the step size on


class Chains(NamedTuple):
    positions: Float[np.ndarray, "chain latent"]  # before the transport
    step_size: float
    latents: Float[np.ndarray, "chain draw latent"]
    divergences: int
    failures: int
    gradients: int


def whitened(gaussian: tuple[Latent, Hessian], position: Latent) -> tuple[Latent, Array]:
    """Map the standard normal to a Gaussian, given by its mean and Hessian."""
    mean, hessian = gaussian
    return mean + hessian.power(position, -0.5), jnp.zeros(())


def sample(
    job: Job, *, chains: int = CHAINS, max_gradients: int | None = None, max_rank: int = MAX_RANK
) -> Draws:
    """Sample with the Hessian at the mode, and then with its mean over the warmed-up chains."""
    modes, found = find_modes(job, max_rank)
    best = modes[0]
    rank = min(max_rank, job.size, (1 + chains * HESSIANS_PER_CHAIN) * len(best.residuals))
    kernel = _kernel(job, whitened, (best.latent, best.hessian.padded(rank)))
    state = _run(job, "first warm-up", kernel, start(modes, chains, found["gradients"]), 1)
    visited = state.latents[:, ::-4][:, :HESSIANS_PER_CHAIN].reshape(-1, job.size).astype(float)

    def add(index: int, total: tuple[Hessian, int]) -> tuple[Hessian, int]:
        rows, _, products, _ = jacobian(job, visited[index], best.residuals, max_rank)
        both = np.concatenate([total[0].rows * (index + 1) ** 0.5, np.nan_to_num(rows)])
        return Hessian.of(both / (index + 2) ** 0.5, rank), total[1] + products

    start_of_mean = best.hessian, state.gradients
    hessian, gradients = job.progress.loop("mean Hessian", add, start_of_mean, len(visited))
    positions = hessian.power(state.latents[:, -1] - best.latent, 0.5)
    state = state._replace(positions=positions, gradients=gradients)
    return draw(job, whitened, (best.latent, hessian.padded(rank)), state, found, max_gradients)


def start(modes: list[Mode], count: int, gradients: float) -> Chains:
    """Share the chains among the modes, so that R-hat shows if they cannot pass between them."""
    best, size = modes[0], len(modes[0].latent)
    offsets = [modes[i % len(modes)].latent - best.latent for i in range(count)]
    # Draws from the Gaussian can be far off a curved posterior, so the chains start at its centre.
    positions = best.hessian.power(np.array(offsets), 0.5)
    return Chains(positions, size**-0.25, np.empty((count, 0, size)), 0, 0, int(gradients))


def draw(
    job: Job, transport: Transport, variables: Any, chains: Chains, found: dict, budget: int | None
) -> Draws:
    """Warm up, and sample until the chains have mixed or the budget of gradients is spent."""
    kernel, most = _kernel(job, transport, variables), budget or math.inf
    chains = _run(job, "warm-up", kernel, chains, WARM_UP_BLOCKS)
    for attempt in range(1, MAX_ATTEMPTS + 1):
        chains = chains._replace(latents=chains.latents[:, :0], divergences=0, failures=0)
        chains, mixing = _until_mixed(job, kernel, chains, attempt, most)
        if not _should_restart(chains, attempt, chains.latents[..., 0].size, most):
            break
        chains = chains._replace(step_size=SHRINK * chains.step_size)
    count, length, _ = chains.latents.shape
    kept = np.linspace(length - 1, 0, min(length, math.ceil(job.samples / count))).astype(int)
    latents = chains.latents[:, kept[::-1]].swapaxes(0, 1).reshape(-1, job.size)
    inputs = job.model.decode(latents[: job.samples])
    simulated = job.simulate("simulating the samples", inputs)
    found = found | mixing
    found |= {
        "gradients": int(chains.gradients),
        "evaluations": found["evaluations"] + len(simulated),
        "transitions": count * length,
        "divergences": int(chains.divergences),
        "failed_transitions": int(chains.failures),
        "step_size": float(chains.step_size),
    }
    return Draws(inputs, simulated, found, [*_check_chains(found), *check_modes(found)], count)


def _until_mixed(
    job: Job, kernel: Kernel, chains: Chains, attempt: int, budget: float
) -> tuple[Chains, dict[str, float]]:
    count, before = len(chains.positions), int(chains.gradients)
    blocks = math.ceil(max(job.samples / count, MIN_DRAWS) / BLOCK)

    def must_stop(chains: Chains) -> bool:
        done = chains.latents.shape[1] // BLOCK
        spent = done > 0 and chains.gradients + 1.5 * (chains.gradients - before) / done > budget
        return spent or _should_restart(chains, attempt, max(done, blocks) * BLOCK * count, budget)

    title = "sampling" if attempt == 1 else f"sampling, attempt {attempt}"
    for doubling in range(int(math.log2(MAX_EXTENSION)) + 1):
        name = f"{title}, {2**doubling} times as long" if doubling else title
        chains = _run(job, name, kernel, chains, blocks * 2 ** max(doubling - 1, 0), must_stop, 0.0)
        found = _mixing(chains.latents)
        enough = found["ess_bulk"] >= max(MIN_ESS, job.samples / 4) and found["ess_tail"] >= MIN_ESS
        if (enough and found["r_hat"] <= AIM_R_HAT) or must_stop(chains):
            break
    return chains, found


def _should_restart(chains: Chains, attempt: int, transitions: int, budget: float) -> bool:
    """Return whether shorter steps are needed and affordable. They cannot mend a failed solve."""
    diverging = chains.divergences - chains.failures > MAX_FAILED_SHARE * transitions
    return bool(diverging and chains.gradients < budget / 2 and attempt < MAX_ATTEMPTS)


def _kernel(job: Job, transport: Transport, variables: Any) -> Kernel:
    return functools.partial(job.model.program(_transitions, transport), variables, job.likelihood)


def _run(
    job: Job,
    name: str,
    kernel: Kernel,
    chains: Chains,
    blocks: int,
    done: Callable[[Chains], bool] = lambda _: False,
    tuning: float = 1.0,
) -> Chains:
    """Make up to `blocks` blocks of transitions, and tune the step size at this rate."""
    count = len(chains.positions)
    # A CPU runs each chain on a thread. Vectorised, they would wait for the longest trajectory.
    size, threads = (1, job.model.batching()[1]) if jax.default_backend() == "cpu" else (count, 1)

    def advance(index: int, old: Chains) -> Chains:
        seeds = job.rng(name, index).integers(2**31, size=count)
        shared = np.float32(old.step_size), np.float32(tuning / (1 + 2 * index))
        positions, step_sizes, latents, *counts = map_batches(
            lambda chain: kernel(*shared, *chain), (old.positions, seeds), size, threads
        )
        totals = (int(before + more.sum()) for before, more in zip(old[3:], counts, strict=True))
        latents = np.concatenate([old.latents.astype(latents.dtype), latents], 1)
        return Chains(positions, float(np.exp(np.log(step_sizes).mean())), latents, *totals)

    return job.progress.loop(name, advance, chains, blocks, done)


def _transitions(
    model: ForwardModel,
    transport: Transport,
    variables: Any,
    likelihood: Likelihood,
    step_size: Array,
    rate: Array,
    *chains: Array,
) -> tuple[Array, ...]:
    """Make a block of transitions, and move the step size towards the target acceptance rate."""
    import blackjax  # slow, and only sampling needs it

    def log_density(position: Latent) -> Array:
        latent, log_determinant = transport(variables, position)
        return log_determinant - negative_log_posterior(model, likelihood, latent)

    kernel = blackjax.nuts.build_kernel()

    def transition(carry: tuple, key: Array) -> tuple[tuple, tuple]:
        state, size = carry
        metric = jnp.ones_like(state.position)
        state, info = kernel(key, state, log_density, size, metric, MAX_DOUBLINGS)
        size *= jnp.exp(rate * (info.acceptance_rate - ACCEPTANCE))
        ends = info.trajectory_leftmost_state, info.trajectory_rightmost_state
        failed = jnp.isnan(sum(end.logdensity + end.logdensity_grad.sum() for end in ends))
        latent = transport(variables, state.position)[0]
        return (state, size), (latent, info.is_divergent, failed, info.num_integration_steps)

    def block(position: Latent, seed: Array) -> tuple[Array, ...]:
        first = blackjax.nuts.init(position, log_density), step_size.astype(position.dtype)
        keys = jax.random.split(jax.random.key(seed), BLOCK)
        (state, size), (latents, *counts, steps) = jax.lax.scan(transition, first, keys)
        return state.position, size, latents, *map(jnp.sum, counts), steps.sum() + 1

    return vectorise(block)(*chains)


def _mixing(latents: Float[np.ndarray, "chain draw latent"]) -> dict[str, float]:
    """Return BlackJAX's rank-normalised split R-hat and effective sample sizes, at their worst."""
    watched = np.unique(np.linspace(0, latents.shape[2] - 1, MAX_WATCHED).astype(int))
    # The length of the latent mixes slowest, and shows a change that is spread over all of it.
    draws = np.dstack([latents[..., watched], np.linalg.norm(latents, axis=2)])
    r_hat, bulk, tail = map(np.asarray, _statistics(draws))
    bulk, tail = np.nan_to_num(bulk), np.nan_to_num(tail)  # a frozen chain gives NaN
    return {
        "r_hat": float(np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf).max()),
        "ess_bulk": float(bulk[:-1].min()),
        "ess_bulk_median": float(np.median(bulk[:-1])),
        "ess_tail": float(tail[:-1].min()),
    }


@jax.jit
def _statistics(draws: Float[Any, "chain draw quantity"]) -> tuple:
    from blackjax import diagnostics  # slow, and only sampling needs it

    return diagnostics.rhat(draws), diagnostics.ess_bulk(draws), diagnostics.ess_tail(draws)


def _check_chains(found: dict[str, Any]) -> Iterator[str]:
    advice = 'Draw more samples, raise max_gradients, or try method="flow" or "nuts".'
    if not found["r_hat"] <= MAX_R_HAT:
        yield (
            f"The chains disagree: R-hat is {found['r_hat']:.3g}, above {MAX_R_HAT}. They are too "
            f"short, or the posterior has separate modes. {advice}"
        )
    size = min(found["ess_bulk"], found["ess_tail"])
    if size < MIN_ESS:
        yield f"The effective sample size is only {size:.0f}, below {MIN_ESS}. {advice}"
    if found["divergences"] > MAX_FAILED_SHARE * found["transitions"]:
        yield (
            f"{found['divergences']} of {found['transitions']} transitions diverged, so part of "
            f"the posterior may be missed. In {found['failed_transitions']}, forward was not "
            "finite or its solve failed. Is the noise too small, or the solver's tolerance too "
            "loose for it?"
        )
