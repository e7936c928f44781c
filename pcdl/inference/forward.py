"""The user's forward function with its prior, and the compiled programs that are made of them."""

import copy
import functools
import hashlib
from collections.abc import Callable, Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from pcdl.arrays.stacks import count, wrap
from pcdl.errors import reporting_errors
from pcdl.inference.evaluation import compiled, in_batches, one_by_one, plan, strict, traces
from pcdl.inference.likelihood import Shapes, flatten
from pcdl.inference.remote import Remote
from pcdl.priors.prior import Latent, Prior, generator, pick

Simulated = Float[np.ndarray, "count observation"]
Latents = Float[np.ndarray, "count latent"]

MODELS_KEPT = 4  # whose programs a later model may reuse


def once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep what `function(model, *arguments)` returns among the model's programs."""

    @functools.wraps(function)
    def kept(model: "ForwardModel", *arguments: Any) -> Any:
        key = function, *arguments
        if key not in model.programs:
            model.programs[key] = function(model, *arguments)
        return model.programs[key]

    return kept


class ForwardModel:
    """The map from a latent to the simulated values. It holds no data, so its programs serve any.

    Attributes:
        example: One input of the prior.
        as_argument: The function, as a pytree that a compiled program can take.
        programs: All that has been traced or compiled. Unless it is given, it is that of an earlier
            model that computes the same.
    """

    def __init__(
        self, function: Callable[[Any], Any], prior: Prior, shapes: Shapes, programs: Any = None
    ) -> None:
        self.function, self.prior, self.shapes = function, prior, shapes
        if prior.denoiser is None:
            self.example = pick(prior.draw(generator(0, "draw"), 1), 0)
        else:  # drawing from a learned prior would compile its network
            self.example = prior.denoiser.to_input(prior.denoiser.examples[0].astype(np.float32))
        self._flat = strict(lambda x: flatten(function(x), shapes))
        self.of_input = jax.jit(self._flat)  # so that it is traced once for all the programs
        self.as_argument = Partial(function) if programs is None else function
        self.programs = self._earlier_programs() if programs is None else programs

    def __call__(self, latent: Latent) -> Float[Array, " observation"]:
        return self.of_input(strict(self.prior.decode)(latent))

    def smoothed(self, width: Any) -> "ForwardModel":
        """Return the model whose prior has its jump spread over `width`."""
        assert self.prior.smoothed
        model = copy.copy(self)
        model.prior, model.programs = self.prior.smoothed(width), {}
        return model

    @functools.cached_property
    def in_jax(self) -> bool:
        return traces(self.of_input, self.example)

    @once
    def program(self, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
        """Return `function(self, *static, ...)`, compiled."""
        return compiled(functools.partial(function, self, *static))

    @once
    def batching(self) -> tuple[int, int]:
        """Return how many inputs to vectorise together, and on how many threads."""
        return plan(self._flat, self.example) if self.in_jax else (1, 1)

    def why_no_latent(self) -> str:
        if self.prior.size:
            return ""
        return "the prior is not a function of a normal vector, as `priors.from_latent` is"

    @once
    def why_no_input_gradient(self) -> str:
        """Return why forward has no gradient in its input, or "" if it has one."""
        if not self.in_jax:
            return "forward is not a JAX function"
        if not traces(jax.grad(lambda x: self.of_input(x).sum()), self.example):
            return "JAX cannot differentiate forward"
        return ""

    @once
    def why_no_gradient(self) -> str:
        """Return why there is no gradient in the latent, or "" if there is one."""
        if self.prior.denoiser is not None:
            return "the prior is a learned model, which is not differentiated in its latent"
        if not self.prior.size:
            return self.why_no_latent()
        if not self.in_jax:
            return "forward is not a JAX function"
        a, b = np.random.default_rng(0).normal(size=(2, self.prior.size))
        if self.prior.gaussian_in is None and jax.jit(self._jumps)(a, b):
            return "the prior jumps between values, so it has no gradient"
        if not traces(jax.grad(lambda z: self(z).sum()), a):
            return "JAX cannot differentiate forward"
        return ""

    def decode(self, latents: Latents) -> Any:
        """Return the stack of inputs that the latents stand for."""
        return self._decoder()(latents)

    def simulate(self, stack: Any) -> Simulated:
        """Run forward on a stack of inputs."""
        if not isinstance(self.function, Remote):
            return self._simulator()(stack)
        rows = np.arange(count(wrap(stack)))
        results = dict(self.as_finished(stack, rows))
        return np.stack([results[row] for row in rows])

    @property
    def chunk(self) -> int:
        """The number of inputs that `as_finished` yields together."""
        return 8 * self.batching()[0] if self.in_jax else 1

    def as_finished(self, stack: Any, rows: np.ndarray) -> Generator[tuple[Any, Any], None, None]:
        """Run forward on some rows of a stack. Yield those that finish next, with their values."""
        if isinstance(self.function, Remote):
            for row, result in self.function.as_finished(stack, rows):
                with reporting_errors("forward"):
                    yield row, flatten(result, self.shapes, np)
        else:
            for part in np.split(rows, range(self.chunk, len(rows), self.chunk)):
                yield part, self.simulate(pick(stack, part))

    @once
    def _decoder(self) -> Callable[[Latents], Any]:
        return in_batches(strict(self.prior.decode), np.zeros(self.prior.size))

    @once
    def _simulator(self) -> Callable[[Any], Simulated]:
        if self.in_jax:
            return in_batches(self._flat, self.example)
        return one_by_one(lambda x: flatten(self.function(x), self.shapes, np), "forward")

    def _jumps(self, a: Latent, b: Latent) -> Array:
        """Return whether some input differs between two latents, although its slope is zero."""
        decode = strict(self.prior.decode)
        at_a, tangents = jax.jvp(decode, (a,), (b,))
        trios = zip(*map(jax.tree.leaves, (at_a, decode(b), tangents)), strict=True)
        return jnp.any(jnp.array([(abs(x - y) > 0).any() & (t == 0).all() for x, y, t in trios]))

    def _earlier_programs(self) -> dict:
        """Look the model up by its lowered code, since a variable that it reads may change."""

        def whole(latent: Latent) -> tuple[Any, ...]:
            # The inputs are results too, or the code would lack those that forward ignores.
            inputs = strict(self.prior.decode)(latent)
            smoothed = self.prior.smoothed and strict(self.prior.smoothed(1.0).decode)(latent)
            return inputs, smoothed, self.of_input(inputs)

        if not self.in_jax:
            return {}
        if self.prior.size:
            code = compiled(whole).lower(np.zeros(self.prior.size)).as_text()
        else:
            code = compiled(self.of_input).lower(self.example).as_text()
        if "callback" in code:  # what it calls cannot be seen
            return {}
        return _programs_of(id(self.function), hashlib.sha256(code.encode()).digest())


@functools.lru_cache(MODELS_KEPT)
def _programs_of(function: int, digest: bytes) -> dict:
    return {}
