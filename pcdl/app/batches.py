"""Training batches as pure functions of the seed and the step.

Nothing here has a state to checkpoint, and every process of a cluster makes the same batch.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from pcdl.arrays.stacks import Inputs, Stack, count, each, per_input, take
from pcdl.priors.prior import CHUNK, generator

Draw = Callable[[np.random.Generator, int], Inputs]


def fresh(draw: Draw, size: int, seed: int) -> Callable[[int], Inputs]:
    """New draws at every step."""
    batches = max(1, CHUNK // size)

    @functools.lru_cache(maxsize=1)
    def chunk(index: int) -> Inputs:
        return draw(generator(seed, "train", index), batches * size)

    return lambda step: take(chunk(step // batches), step % batches * size + np.arange(size))


def shuffled(total: int, size: int, seed: int) -> Callable[[int], Int[np.ndarray, " size"]]:
    """Indices that visit each of `total` items once an epoch. A batch may span two epochs."""

    @functools.lru_cache(maxsize=2)
    def order(epoch: int) -> Int[np.ndarray, " total"]:
        return generator(seed, "order", epoch).permutation(total)

    def indices(step: int) -> Int[np.ndarray, " size"]:
        positions = range(step * size, (step + 1) * size)
        return np.array([order(position // total)[position % total] for position in positions])

    return indices


def augmented(inputs: Inputs, symmetry: str, seed: int, step: int) -> Inputs:
    """Random mirror images ("mirror"), and transposes too ("square"). They need no new labels."""
    choices = generator(seed, "augment", step).random((3, count(inputs))) < 0.5

    def change(fields: Stack) -> Stack:
        if symmetry == "none" or fields.ndim == 1:
            return fields
        down, across, turned = (per_input(choice, fields) for choice in choices)
        fields = np.where(down, np.flip(fields, -2), fields)
        fields = np.where(across, np.flip(fields, -1), fields)
        return np.where(turned, fields.swapaxes(-1, -2), fields) if symmetry == "square" else fields

    return each(change, inputs)
