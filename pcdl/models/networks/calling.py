"""Building and calling a model's network, which may be a Linen or an NNX module."""

import inspect
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
from jax import Array

from pcdl.arrays.patches import Features, from_image, from_patches, to_image, to_patches
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.models.features import Channels


def transfers(network: Any) -> bool:
    """Return whether a network's class says that its weights suit any resolution."""
    return getattr(getattr(network, "func", network), "transfers", False) is True


def call_on_fields(
    network: Any, x: Channels, grid: Grid, outputs: int, patch: int, train: bool, more: int = 0
) -> Channels:
    """Map channels on the grid's points to `outputs` channels, by a network on patches of them.

    The network may append `more` channels for each one.
    """
    image = to_image(x, grid.shape)
    patch = 1 if transfers(network) else patch
    patches = to_patches(image, patch)
    channels = outputs * (grid.layers or 1) * patch**2
    output = _call_network(network, channels, grid, patches, train)
    shapes = [(*patches.shape[:-1], channels * factor) for factor in (1, 1 + more)]
    if getattr(output, "shape", None) not in shapes:
        raise PcdlError(
            f"a network built as Network({channels}) must map images of shape {patches.shape} "
            f"to {shapes[0]}, not to {getattr(output, 'shape', type(output).__name__)}"
        )
    return from_image(from_patches(output, patch, *image.shape[1:3]), grid.shape)


def _call_network(network: Any, outputs: int, grid: Grid, x: Features, train: bool) -> Any:
    """Build the network as a part of the enclosing Linen module, and call it."""
    if _is_nnx(network):
        return Nnx(lambda _: network)(x, train)
    constructor = network.__init__ if isinstance(network, type) else network  # type: ignore[misc]
    parameters = inspect.signature(constructor).parameters
    if "rngs" in parameters:
        needed = [
            n for n, p in parameters.items() if p.default is p.empty and n not in ("self", "rngs")
        ]
        sizes = (x.shape[-1], outputs)[-len(needed) :]
        return Nnx(lambda rngs: network(*sizes, rngs=rngs))(x, train)
    built = network(outputs, grid=grid) if transfers(network) else network(outputs)
    return (Nnx(lambda _: built) if _is_nnx(built) else built)(x, train)


class Nnx(nn.Module):
    """Keeps the parameters and batch statistics of `build(rngs)` as Linen variables."""

    build: Callable[[Any], Any]

    @nn.compact
    def __call__(self, x: Features, train: bool) -> Array:
        from flax import nnx  # slow to import

        stream = "params" if self.is_initializing() else "dropout"
        key = self.make_rng(stream) if self.has_rng(stream) else jax.random.key(0)
        module = nnx.clone(self.build(nnx.Rngs(key)))
        statistics = []
        for kind, collection in ((nnx.Param, "params"), (nnx.BatchStat, "batch_stats")):
            for path, leaf in nnx.to_flat_state(nnx.state(module, kind)):
                variable = self.variable(
                    collection, ".".join(map(str, path)), lambda x: x[...], leaf
                )
                leaf.set_value(variable.value)
                if kind is nnx.BatchStat:
                    statistics.append((variable, leaf))
        for _, stream_of_module in nnx.iter_graph(module):
            if isinstance(stream_of_module, nnx.RngKey):
                key = jax.random.fold_in(key, 1)
                stream_of_module.set_value(key)
        (module.train if train else module.eval)()
        # The flag goes to an argument named `train`, or else to the first that has no default.
        others = list(inspect.signature(module).parameters.values())[1:]
        flags = [
            p.name
            for p in others
            if p.name == "train" or (p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD)
        ]
        output = module(x, **dict.fromkeys(flags[:1], train))
        if self.is_mutable_collection("batch_stats"):
            for variable, leaf in statistics:
                variable.value = leaf[...]
        return output


def _is_nnx(module: Any) -> bool:
    kinds = () if isinstance(module, type) else type(module).__mro__
    return any(kind.__module__.startswith("flax.nnx") for kind in kinds)
