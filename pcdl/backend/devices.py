"""Data parallelism: batches are split over every device of every process, weights are copied.

Each process builds the same whole batch from the same seed and hands over its own share, so no
result depends on how many devices there are. `jax.jit` places the collectives.
"""

import functools
import math
import multiprocessing
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from pcdl.backend.fusion import barriers_kept


@functools.cache
def _mesh() -> Mesh:
    return Mesh(jax.devices(), "batch")


def jit(function: Callable[..., Any], optimise: bool = True, **options: Any) -> Any:
    """Compile a whole program, whose results every device gets."""
    compiler = compiler_options(optimise=optimise)
    return jax.jit(function, out_shardings=replicated(), compiler_options=compiler, **options)


def jit_anywhere(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with pcdl's options or, inside a transformation, where JAX allows none, without."""
    nested, with_barriers = jax.jit(function), barriers_kept()(function)

    @functools.cache
    def outermost(optimise: bool) -> Any:
        options = compiler_options(library_sums=False, optimise=optimise)
        return jax.jit(with_barriers, compiler_options=options)

    def call(*arguments: Any, optimise: bool = True) -> Any:
        with jax.core.eval_context():
            untransformed = get_opaque_trace_state()
        if get_opaque_trace_state() == untransformed:
            return outermost(optimise)(*arguments)
        return nested(*arguments)

    return call


def split(batch: Any) -> Any:
    """Split host arrays over the devices along their first axis."""
    return _place(batch, NamedSharding(_mesh(), PartitionSpec("batch")))


def shard(batch: Any) -> Any:
    """Inside a program, spread over the devices every array whose first axis they divide."""

    def constrain(x: Any) -> Any:
        if jax.device_count() == 1 or not np.ndim(x) or len(x) % jax.device_count():
            return x
        return jax.lax.with_sharding_constraint(x, NamedSharding(_mesh(), PartitionSpec("batch")))

    return jax.tree.map(constrain, batch)


def merge_batch(
    x: Float[Array, "*batch row column channel"],
) -> Float[Array, "image row column channel"]:
    """Merge the leading axes into one, of which the last is the one that devices share.

    A merged axis stays split only if the split one comes first. One device is spared that move.
    """
    if jax.device_count() > 1 and x.ndim > 4:
        x = jnp.moveaxis(x, -4, 0)
    return x.reshape(-1, *x.shape[-3:])


def unmerge_batch(
    images: Float[Array, "image row column channel"], batch: tuple[int, ...]
) -> Float[Array, "*batch row column channel"]:
    """Undo `merge_batch`, for leading axes of shape `batch`."""
    if jax.device_count() > 1 and len(batch) > 1:
        return jnp.moveaxis(images.reshape(batch[-1], *batch[:-1], *images.shape[1:]), 0, -4)
    return images.reshape(*batch, *images.shape[1:])


def replicate(tree: Any) -> Any:
    return _place(tree, replicated())


def replicated() -> NamedSharding:
    return NamedSharding(_mesh(), PartitionSpec())


def batch_plan(total: int, limit: int) -> tuple[int, int]:
    """Return the batch size and thread count for `total` samples, at most `limit` to a device.

    A short batch is rounded up to a power of two, so that few sizes are ever compiled.
    """
    count = jax.device_count()
    size = count * min(limit, 2 ** math.ceil(math.log2(math.ceil(total / count))))
    # XLA leaves a CPU's cores idle between small kernels. A huge input has no room for a second.
    return size, 2 if count == 1 and limit > 1 and jax.default_backend() == "cpu" else 1


def is_first_process() -> bool:
    return jax.process_index() == 0


def on_any_process(flag: bool) -> bool:
    """Return whether `flag` holds anywhere.

    Every process must call this, and waits for the others.
    """
    if jax.process_count() == 1:
        return flag
    return bool(multihost_utils.process_allgather(np.array(flag)).any())


def _place(tree: Any, where: NamedSharding) -> Any:
    def place(leaf: Any) -> jax.Array:
        array = np.asarray(leaf, jax.dtypes.result_type(leaf))
        return jax.make_array_from_callback(array.shape, where, array.__getitem__)

    return jax.tree.map(place, tree)


def compiler_options(library_sums: bool = True, optimise: bool = True) -> dict[str, Any]:
    """Return XLA's options for a CPU; other devices keep the defaults.

    Short sums are faster without the library. A program that runs once is not worth optimising.
    """
    if jax.default_backend() != "cpu":
        return {}
    optimise &= not jax.config.read("jax_disable_most_optimizations")
    sums = "LIBRARY_FUSION_TYPE_REDUCE" if library_sums else ""
    options = {
        # These two compile three times faster, to code that is no slower.
        "xla_backend_optimization_level": int(optimise),
        "xla_cpu_use_fusion_emitters": False,
        # Each further part of a program costs time to set up, and gains none without a core.
        "xla_cpu_parallel_codegen_split_count": min(multiprocessing.cpu_count(), 32),
        # This pass removes optimisation barriers before the fusion that they should stop.
        "xla_disable_hlo_passes": "cse_barrier_expander",
        # YNNPACK runs a convolution on one core. Left only the sums, it yields to Eigen's threads.
        "xla_cpu_experimental_ynn_fusion_type": sums,
    }
    return {name: value for name, value in options.items() if _xla_knows(name, value)}


@functools.cache
def _xla_knows(name: str, value: Any) -> bool:
    """Return whether XLA accepts an option, since they come and go between releases."""
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
