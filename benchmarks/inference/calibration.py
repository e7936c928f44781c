"""Check the default method by simulation-based calibration, on large problems.

If the truth is drawn from the prior and the sampler is exact, the truth's rank among the posterior
samples is uniform, for any quantity.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import stats

import pcdl
from benchmarks.inference.common import coverage, infer

PROBLEMS, SAMPLES, MAX_GRADIENTS = 100, 400, 8000
RANKED, BINS = 49, 10  # the samples are thinned, since ranks need independent draws
CELLS = 2600
NOISE = {"log flow": 0.3, "pressure": 0.1, "core": 0.3}  # the last is of ln K in one cell


def forward(k: Float[Array, "row column"]) -> dict[str, Array]:
    """Return the first row's flow and its pressure half way, by the series law, and one ln K."""
    first, second = (1 / k[0]).reshape(2, -1).sum(1) / CELLS
    return {
        "log flow": -jnp.log(first + second),
        "pressure": second / (first + second),
        "core": jnp.log(k[0, CELLS // 4]),
    }


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None))
def quantities(k: Float[Array, "row column"], observed: dict[str, Array]) -> dict[str, Array]:
    simulated, resistance = forward(k), jnp.cumsum(1 / k[0])
    residuals = [(x - observed[name]) / NOISE[name] for name, x in simulated.items()]
    return {
        "ln K": jnp.log(k[0, ::20]),
        "ln K in the measured cell": simulated["core"],
        "ln K in another cell": jnp.log(k[0, CELLS // 2]),
        "The mean of ln K": jnp.log(k).mean(),
        "The pressure a quarter of the way": 1 - resistance[CELLS // 4] / resistance[-1],
        "The flow": simulated["log flow"],
        "The log-likelihood": -jnp.sum(jnp.hstack(residuals) ** 2) / 2,
    }


def row(
    name: str, samples: Float[np.ndarray, "sample problem"], truths: Float[np.ndarray, " problem"]
) -> dict[str, Any]:
    ranks = np.sum(samples[:: SAMPLES // RANKED][:RANKED] < truths, axis=0)
    counts = np.bincount(ranks * BINS // (RANKED + 1), minlength=BINS)
    return {
        "Quantity": name,
        "Ranks in each tenth": " ".join(map(str, counts)),
        "p-value": float(stats.chisquare(counts).pvalue),
        "Coverage": f"{coverage(samples, truths):.3f}",
    }


def run() -> Iterator[dict[str, Any]]:
    prior = pcdl.priors.gaussian(pcdl.Grid(2, CELLS, centring="cell"), 0.0, 2.0, 0.02)
    rng, options = np.random.default_rng(0), {"samples": SAMPLES, "max_gradients": MAX_GRADIENTS}
    found, converged, seconds = [], 0, 0.0
    for seed, key in enumerate(jax.random.split(jax.random.key(0), PROBLEMS)):
        truth = prior(key)
        observed = {name: rng.normal(x, NOISE[name]) for name, x in jax.jit(forward)(truth).items()}
        posterior, spent = infer(forward, prior, observed, NOISE, seed=seed, **options)
        # The budget may cut a run short, so each is brought to the same number of samples.
        evenly = np.linspace(0, len(posterior.samples) - 1, SAMPLES, dtype=int)
        stack = np.concatenate([truth[None], posterior.samples[evenly]])
        found.append(jax.device_get(quantities(stack, observed)))
        converged, seconds = converged + posterior.converged, seconds + spent
    values = {name: np.stack([one[name] for one in found], axis=1) for name in found[0]}
    rows = [row(name, x[1:], x[0]) for name, x in values.items() if x.ndim == 2]
    yield from rows
    blank, every_cell = dict.fromkeys(rows[0], ""), values["ln K"]
    yield blank | {
        "Quantity": f"ln K in 130 cells ({converged} runs converged, {seconds:.0f} CPU s)",
        "Coverage": f"{coverage(every_cell[1:], every_cell[0]):.3f}",
    }
