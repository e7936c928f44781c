"""Newton's method on the host with LAPACK's banded LU, for one field with no periodic axis.

It compiles only the residual and its derivative, so a small job ends before multigrid has compiled.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from pcdl.arrays.stacks import Inputs
from pcdl.backend import devices
from pcdl.grid.geometry import sliced
from pcdl.grid.space import Values

Unknowns = Float[np.ndarray, " unknown"]

MAX_STEPS = 60
AIM = 1e-7  # for the last step, relative to the field's standard deviation
LEAST_SPREAD = 1e-6  # of a field's mean, which stands for the deviation of a uniform one
CONTRACTION = 0.2  # the LU factors are kept while each step is under this share of the last
MAX_BAND = 2**27  # values, which take 1 GB


class BandedNewton:
    """Solves `residual(values, inputs) = 0`, where a point's residual reads only its neighbours.

    The points that are not `free` keep their starting values.
    """

    def __init__(
        self, residual: Callable[[Values, Inputs], Values], free: Bool[np.ndarray, "*point"]
    ) -> None:
        # The band is narrowest when the longest axis varies slowest.
        axes = np.argsort(free.shape)[::-1]
        self._points = np.arange(free.size).reshape(free.shape).transpose(axes)
        self._points, self._shape = self._points[free.transpose(axes)], free.shape
        self._width = free.size // max(free.shape)
        # A point and its neighbours all differ in colour, so one product serves a whole colour.
        count = 2 * free.ndim + 1
        self._colours = np.tensordot(range(1, free.ndim + 1), np.indices(free.shape), 1) % count

        def products(values: Values, inputs: Inputs) -> Float[Array, "colour *point 1"]:
            probes = jax.nn.one_hot(self._colours, count, dtype=values.dtype, axis=0)[..., None]
            return jax.vmap(jax.linearize(lambda x: residual(x, inputs), values)[1])(probes)

        options = devices.compiler_options(library_sums=False)
        self._residual, self._products = (
            jax.jit(function, compiler_options=options) for function in (residual, products)
        )

    @property
    def cost(self) -> float:
        """The microseconds that a solve takes, roughly."""
        size, width = len(self._points), self._width
        return size * (2 + width**2 / 1500) if 3 * width * size <= MAX_BAND else math.inf

    def __call__(self, start: Any, inputs: Inputs) -> tuple[Float[np.ndarray, "*point 1"], float]:
        """Return the solution and the relative size of the last step, which is NaN on failure."""
        values, last = np.array(start, float, order="C"), 0.0
        solve: Callable[[Unknowns], Unknowns] = np.positive
        for _ in range(MAX_STEPS):
            load = np.asarray(self._residual(values, inputs)).take(self._points)
            if not np.linalg.norm(step := solve(load)) < CONTRACTION * last:
                step = (solve := self._factorise(self._products(values, inputs)))(load)
            values.put(self._points, unknowns := values.take(self._points) - step)
            spread = np.linalg.norm(unknowns - (1 - LEAST_SPREAD) * unknowns.mean())
            if not (last := float(np.linalg.norm(step))) > AIM * spread:
                break
        error = last and float(last / spread)
        return values, error if error <= AIM and np.isfinite(spread) else math.nan

    def _factorise(self, products: Array) -> Callable[[Unknowns], Unknowns]:
        from scipy.linalg import lapack  # SciPy is slow to import

        (places, sources), width = self._pattern, self._width
        band = np.zeros((len(self._points), 3 * width + 1))
        band.put(places, np.asarray(products).take(sources))
        factors, pivots, _ = lapack.dgbtrf(band.T, width, width, overwrite_ab=True)
        return lambda load: lapack.dgbtrs(factors, width, width, load, pivots)[0]

    @cached_property
    def _pattern(self) -> tuple[Int[np.ndarray, " entry"], Int[np.ndarray, " entry"]]:
        """The flat index of each entry of the Jacobian, in LAPACK's band and in the products."""
        numbers = np.full(self._shape, -1)
        numbers.put(self._points, np.arange(len(self._points)))
        pairs = [(numbers, numbers)]
        for axis in range(-numbers.ndim, 0):
            first, second = sliced(numbers, axis, None, -1), sliced(numbers, axis, 1, None)
            pairs += [(first, second), (second, first)]
        entries = np.hstack([np.reshape(pair, (2, -1)) for pair in pairs])
        rows, columns = entries[:, (entries >= 0).all(0)]
        places = columns * (3 * self._width + 1) + 2 * self._width + rows - columns
        return places, self._colours.take(self._points[columns]) * numbers.size + self._points[rows]
