"""Training batches as pure functions of the seed and the step.

Nothing here has a state to checkpoint, and every process of a cluster makes the same batch.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Int
from ml_collections import ConfigDict

from pcdl.arrays.stacks import Inputs, Stack, count, each, per_input, take
from pcdl.grid.grid import Grid
from pcdl.priors.circulant import is_even
from pcdl.priors.prior import CHUNK, generator

Draw = Callable[[np.random.Generator, int], Inputs]


def fresh(draw: Draw, size: int, seed: int) -> Callable[[int], Inputs]:
    """Return the batch of each step, made of new draws."""
    batches = max(1, CHUNK // size)

    @functools.lru_cache(maxsize=1)
    def chunk(index: int) -> Inputs:
        return draw(generator(seed, "train", index), batches * size)

    return lambda step: take(chunk(step // batches), step % batches * size + np.arange(size))


def shuffled(total: int, size: int, seed: int) -> Callable[[int], Int[np.ndarray, " size"]]:
    """Return indices that visit each of `total` items once an epoch.

    A batch may span two epochs.
    """

    @functools.lru_cache(maxsize=2)
    def order(epoch: int) -> Int[np.ndarray, " total"]:
        return generator(seed, "order", epoch).permutation(total)

    def indices(step: int) -> Int[np.ndarray, " size"]:
        positions = range(step * size, (step + 1) * size)
        return np.array([order(position // total)[position % total] for position in positions])

    return indices


def symmetry_of(config: ConfigDict, grid: Grid) -> str:
    """Return `inputs.augment`. By default only a distribution known to be symmetric is mirrored."""
    inputs = config.inputs
    if inputs.augment != "auto":
        return inputs.augment
    is_own = not isinstance(inputs.kind, str) or inputs.file or inputs.image
    is_directed = np.any(inputs.angle) or np.ptp(inputs.mean) or np.size(inputs.points)
    is_plain_grid = is_even(grid) and grid.active is None and not grid.periodic
    if is_own or is_directed or not is_plain_grid or config.model.target == "input":
        return "none"
    return "mirror"


def augmented(inputs: Inputs, symmetry: str, seed: int, step: int) -> Inputs:
    """Mirror inputs at random ("mirror"), and transpose ("square") or shift ("roll") them too."""
    rng = generator(seed, "augment", step)
    choices, shifts = rng.random((3, count(inputs))) < 0.5, rng.random((count(inputs), 2))

    def change(fields: Stack) -> Stack:
        if symmetry == "none" or fields.ndim == 1:
            return fields
        if symmetry == "roll":
            steps = (shifts * 2 * fields.shape[-2:]).astype(int)
            return np.stack([_shifted(*pair) for pair in zip(fields, steps, strict=True)])
        down, across, turned = (per_input(choice, fields) for choice in choices)
        fields = np.where(down, np.flip(fields, -2), fields)
        fields = np.where(across, np.flip(fields, -1), fields)
        return np.where(turned, fields.swapaxes(-1, -2), fields) if symmetry == "square" else fields

    return each(change, inputs)


def filler(active: Bool[np.ndarray, "*point"] | None) -> Callable[[Inputs], Inputs]:
    """Return a function that mirrors active cells into inactive ones, so that fields can move."""
    if active is None:
        return lambda inputs: inputs
    from scipy import ndimage  # slow to import, and most grids are whole

    nearest = ndimage.distance_transform_edt(~active, return_distances=False, return_indices=True)
    ends = np.reshape(active.shape, (-1, *[1] * active.ndim)) - 1
    mirrored = np.clip(2 * nearest - np.indices(active.shape), 0, ends)
    places = tuple(np.where(active[tuple(mirrored)], mirrored, nearest))
    return lambda inputs: each(lambda x: x if x.ndim == 1 else x[:, *places], inputs)


def _shifted(field: np.ndarray, steps: Int[np.ndarray, " 2"]) -> np.ndarray:
    """Return a window on the plane tiled with mirror images, which has no seams."""
    for axis, step in zip((-2, -1), steps, strict=True):
        size = field.shape[axis]
        places = (np.arange(size) + step) % (2 * size)
        field = field.take(np.minimum(places, 2 * size - 1 - places), axis)
    return field
