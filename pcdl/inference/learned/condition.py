"""The channels through which a generative model of K sees the wells."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pcdl.inference.learned.kriging import ABSENT, Scattered, Statistics, krige
from pcdl.inference.learned.summary import Summary

NOISE_RANGE = (0.02, 0.4)  # of the training observations, relative to the field's deviation
SHARE_WITH_BOTH = 0.7  # of the examples, in which every well gives both K and an observation


class WellData(NamedTuple):
    """What one batch of examples knows: measured K, and for a model on pairs the observations."""

    known: Float[Any, "batch *point"]  # the model's value where K is measured, and otherwise NaN
    measured: Scattered
    observed: Scattered | None


def channels(wells: WellData, summary: Summary) -> Float[Array, "batch *point channel"]:
    """Return the condition: coordinates, the measured K, and kriged maps with their deviations."""
    of_state = summary.of_state
    if of_state is not None:  # in float64, since a pressure may have a large offset
        span = np.ptp(of_state.mean) + of_state.std.max()
        mean, std = (of_state.mean - of_state.mean.mean()) / span, of_state.std / span
        of_state = Statistics(mean, std, of_state.lengths)
    return _in_turn(wells, summary.of_k, of_state)


@jax.jit
def _in_turn(wells: WellData, of_k: Statistics, of_state: Statistics | None) -> Array:
    # Under vmap, two batched Cholesky factorisations can deadlock XLA's pool of CPU threads.
    return jax.lax.map(lambda one: _channels(one, of_k, of_state), wells)


def _channels(wells: WellData, of_k: Statistics, of_state: Statistics | None) -> Array:
    shape = wells.known.shape
    images = [2 * (x + 0.5) / n - 1 for x, n in zip(np.indices(shape), shape, strict=True)]
    anomaly, std = krige(wells.measured, of_k.lengths, shape)
    images += [3.0 * ~jnp.isnan(wells.known), 3 * jnp.nan_to_num(wells.known)]
    images += [of_k.mean + of_k.std * anomaly, 2 * std - 1]
    if wells.observed is not None and of_state is not None:
        anomaly, std = krige(wells.observed, of_state.lengths, shape)
        state = of_state.mean + of_state.std * anomaly
        # Darcy's law ties K to the gradient, which a network is slow to form from smooth maps.
        images += [n * jnp.gradient(state, axis=i) for i, n in enumerate(shape) if n > 1]
        images += [anomaly, 4 * std - 1]
    return jnp.stack(images, -1).astype(jnp.float32)


def random_wells(
    rng: np.random.Generator,
    fields: Float[np.ndarray, "batch *point"],
    states: Float[np.ndarray, "batch *point"] | None,
    active: Bool[np.ndarray, "*point"],
    summary: Summary,
) -> WellData:
    """Place a random number of wells at random active points of each example."""
    (low, high), candidates, batch = summary.wells, np.flatnonzero(active), len(fields)
    of_k, of_state = summary.of_k, summary.of_state
    cells = np.array([rng.choice(candidates, high, high > len(candidates)) for _ in fields])
    places = np.stack(np.unravel_index(cells, active.shape), -1).astype(np.float32)
    drilled = np.arange(high) < rng.integers(low, high + 1, (batch, 1))
    # In the other examples only some wells give K, or none; and likewise for the observations.
    shares = rng.uniform(-0.5, 1.5, (2, batch, 1)) + 2 * (rng.random((batch, 1)) < SHARE_WITH_BOTH)
    has_k, has_state = drilled & (rng.random((2, batch, high)) < shares)

    def at_wells(stack: np.ndarray, of: Statistics, noise: Any, present: np.ndarray) -> Scattered:
        values = np.take_along_axis(stack.reshape(batch, -1), cells, 1)
        values = values + noise * rng.normal(size=cells.shape)
        mean, std = of.mean.ravel()[cells], of.std.ravel()[cells]
        variances = np.where(present, (noise / std) ** 2, ABSENT)
        return Scattered(places, (values - mean) / std, variances)

    known = np.full((batch, active.size), np.nan, np.float32)
    index = np.nonzero(has_k)[0], cells[has_k]
    known[index] = fields.reshape(batch, -1)[index]
    observed = None
    if states is not None and of_state is not None:
        relative = np.exp(rng.uniform(np.log(NOISE_RANGE[0]), np.log(NOISE_RANGE[1]), (batch, 1)))
        typical = float(np.sqrt(np.mean(of_state.std[active] ** 2)))
        observed = at_wells(states, of_state, relative * typical, has_state)
    return WellData(known.reshape(fields.shape), at_wells(fields, of_k, 0, has_k), observed)
