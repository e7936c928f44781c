"""Pack a tree of many small arrays into a few large ones.

XLA compiles and launches a kernel for each operation on each leaf. An optimiser makes a dozen such
operations, so on a packed tree a training step compiles several times faster.
"""

import math
import re
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MIN_MATRIX_SIZE = 16  # a thinner kernel goes into the vector


class Packing(NamedTuple):
    """Groups a tree's leaves: kernels by their matrix shape, and the rest under the shape ().

    Complex leaves have groups of their own, so that no real one gains an imaginary part.
    """

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]  # each one's shape and dtype
    # Each group's name, shape and members. With none, trees stay as they are.
    groups: tuple[tuple[str, tuple[int, ...], tuple[int, ...]], ...]

    @classmethod
    def of(cls, like: Any, kind: str | None) -> "Packing":
        leaves, groups = jax.tree.leaves_with_path(like), defaultdict(list)
        for index, (path, leaf) in enumerate(leaves if kind else ()):
            shape = matrix_shape(path, leaf) if kind == "matrices" else ()
            groups[_name(shape, leaf.dtype), shape].append(index)
        members = tuple((*group, tuple(indices)) for group, indices in groups.items())
        return cls(jax.tree.structure(like), tuple((x.shape, x.dtype) for _, x in leaves), members)

    def pack(self, tree: Any) -> Any:
        leaves = jax.tree.leaves(tree)
        return {
            name: jnp.concatenate([leaves[i].reshape(-1, *shape) for i in members])
            for name, shape, members in self.groups
        } or tree

    def unpack(self, packed: Any) -> Any:
        """Restore the original tree, in its own dtypes, from packed JAX or NumPy arrays."""
        leaves: dict[int, Array] = {}
        for name, _, members in self.groups:
            flat = packed[name].ravel()
            ends = np.cumsum([math.prod(self.leaves[i][0]) for i in members])
            pieces = flat.__array_namespace__().split(flat, ends[:-1])
            for index, piece in zip(members, pieces, strict=True):
                shape, dtype = self.leaves[index]
                leaves[index] = piece.reshape(shape).astype(dtype)
        return self.structure.unflatten(map(leaves.get, range(len(leaves)))) if leaves else packed


def matrix_shape(path: tuple, leaf: Array) -> tuple[int, ...]:
    """Return a wide kernel's shape as a matrix, or (). Axes before the last four are layers."""
    if "kernel" not in jax.tree_util.keystr(path[-1:]):
        return ()
    shape = math.prod(leaf.shape[-4:-1]), leaf.shape[-1]
    return shape if min(shape) >= MIN_MATRIX_SIZE else ()


def is_stack(path: tuple) -> bool:
    """Return whether `path` leads to a stack of matrices in a packed tree."""
    return bool(re.fullmatch(r"\d+x\d+(_complex)?", jax.tree_util.keystr(path, simple=True)))


def _name(shape: tuple[int, ...], dtype: Any) -> str:
    name = "x".join(map(str, shape)) or "vector"
    return f"{name}_complex" if jnp.issubdtype(dtype, jnp.complexfloating) else name
