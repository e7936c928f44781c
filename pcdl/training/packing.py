"""A tree of many small arrays as a few large ones.

XLA compiles and launches a kernel for each operation on each leaf. An optimiser makes a dozen such
operations, so on a packed tree a training step compiles several times faster.
"""

import math
from collections import defaultdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Packed = dict[str, Array]

VECTOR = "vector"
SMALLEST_MATRIX = 16  # a thinner kernel goes into the vector


class Packing:
    """With `matrices`, kernels of one shape become a stack of them. All else is one vector."""

    def __init__(self, like: Any, matrices: bool = False) -> None:
        leaves = jax.tree.leaves_with_path(like)
        self.structure = jax.tree.structure(like)
        self.shapes = [leaf.shape for _, leaf in leaves]
        self.groups: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for index, (path, leaf) in enumerate(leaves):
            shape: tuple[int, ...] = ()
            if matrices and "kernel" in jax.tree_util.keystr(path[-1:]):
                # Any axis before a convolution's four stacks separate layers.
                shape = (math.prod(leaf.shape[-4:-1]), leaf.shape[-1])
            self.groups[shape if min(shape, default=0) >= SMALLEST_MATRIX else ()].append(index)

    def pack(self, tree: Any) -> Packed:
        leaves = jax.tree.leaves(tree)
        return {
            _name(shape): jnp.concatenate([leaves[i].reshape(-1, *shape) for i in members])
            for shape, members in self.groups.items()
        }

    def unpack(self, packed: Packed) -> Any:
        """For JAX or NumPy arrays."""
        leaves: dict[int, Array] = {}
        for shape, members in self.groups.items():
            flat = packed[_name(shape)].ravel()
            ends = np.cumsum([math.prod(self.shapes[i]) for i in members])
            pieces = flat.__array_namespace__().split(flat, ends[:-1])
            leaves |= {i: x.reshape(self.shapes[i]) for i, x in zip(members, pieces, strict=True)}
        return jax.tree.unflatten(self.structure, (leaves[i] for i in range(len(leaves))))


def _name(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape)) or VECTOR
