"""Training batches as pure functions of the seed and the step.

Nothing here has a state to checkpoint, and every process of a cluster makes the same batch.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from jaxtyping import Int

from pcdl.arrays import Stack

CHUNK = 256  # fields drawn together: one Latin hypercube, and one matrix product
STREAMS = ("train", "validation", "test", "order", "augment", "draw")


class Distribution(Protocol):
    def draw(self, rng: np.random.Generator, count: int) -> Stack: ...


class Rows(Protocol):
    """An array of fields, or a file that reads only those asked for."""

    def __len__(self) -> int: ...

    def __getitem__(self, indices: Any, /) -> Stack: ...


def generator(seed: int, stream: str, index: int = 0) -> np.random.Generator:
    """Independent for each stream, so that no seed's test inputs are another's training inputs."""
    return np.random.default_rng([seed, STREAMS.index(stream), index])


def fresh(distribution: Distribution, size: int, seed: int) -> Callable[[int], Stack]:
    """New draws at every step."""
    batches = max(1, CHUNK // size)

    @functools.lru_cache(maxsize=1)
    def chunk(index: int) -> Stack:
        return distribution.draw(generator(seed, "train", index), batches * size)

    return lambda step: chunk(step // batches)[step % batches * size :][:size]


def shuffled(count: int, size: int, seed: int) -> Callable[[int], Int[np.ndarray, " size"]]:
    """Indices that visit each of `count` items once an epoch. A batch may span two epochs."""

    @functools.lru_cache(maxsize=2)
    def order(epoch: int) -> Int[np.ndarray, " count"]:
        return generator(seed, "order", epoch).permutation(count)

    def indices(step: int) -> Int[np.ndarray, " size"]:
        positions = range(step * size, (step + 1) * size)
        return np.array([order(position // count)[position % count] for position in positions])

    return indices


def augmented(fields: Stack, symmetry: str, seed: int, step: int) -> Stack:
    """Random mirror images ("mirror"), and transposes too ("square"). They need no new labels."""
    if symmetry == "none":
        return fields
    choices = generator(seed, "augment", step).random((3, len(fields), 1, 1)) < 0.5
    fields = np.where(choices[0], fields[:, ::-1], fields)
    fields = np.where(choices[1], fields[:, :, ::-1], fields)
    return np.where(choices[2], fields.swapaxes(1, 2), fields) if symmetry == "square" else fields
