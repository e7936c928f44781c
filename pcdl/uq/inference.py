"""Running a trained model on host arrays: units, batches and devices are handled here."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from pcdl import devices
from pcdl.arrays import Stack, Stacks
from pcdl.uq import spread
from pcdl.uq.calibration import Calibration, Maps, weighted_std
from pcdl.uq.predictive import Predictive

Draws = dict[str, Float[np.ndarray, "sample count row column"]]

POINTS_AT_ONCE = 2**18  # on one device, over all samples
MANY_SAMPLES = 512
ROUNDING = 4 * np.finfo(np.float32).eps  # no field is known better than this share of its range


@dataclass(frozen=True)
class Analysis:
    """Predictions, with what is needed to say how far to trust them.

    `maps` are the components of the variance for the normalised inputs; `units` undo that.
    """

    mean: Stacks
    maps: dict[str, Maps]
    units: dict[str, Float[np.ndarray, "count 1 1"]]
    statistics: dict[str, Float[np.ndarray, " count"]]

    def std(self, calibration: Calibration | None, kind: str) -> Stacks:
        return {
            name: calibrated_std(calibration, kind, name, maps, self.units[name], self.mean[name])
            for name, maps in self.maps.items()
        }


def calibrated_std(
    calibration: Calibration | None, kind: str, name: str, maps: Any, unit: Any, mean: Any
) -> Any:
    """For NumPy or JAX arrays."""
    if kind == "raw" or calibration is None:
        return (weighted_std({"model": 1.0}, maps) * unit).astype(np.float32)
    std = weighted_std(calibration.spreads[kind][name].weights, maps) * unit
    return (std + ROUNDING * abs(mean).max((1, 2), keepdims=True)).astype(np.float32)


class Inference:
    """Inputs are positive stacks on the problem's grid, in any units that the problem allows."""

    def __init__(self, predictive: Predictive, variables: Any) -> None:
        self.predictive, self.problem = predictive, predictive.problem
        self.variables = devices.replicate(variables)
        self._moments = self._batched(predictive.moments, predictive.samples, shared=2)
        self._components = self._batched(
            jax.vmap(functools.partial(spread.components, self.problem))
        )
        self._log_prob = self._batched(predictive.log_prob, shared=1)
        self._draw = functools.cache(self._sampler)
        many = replace(predictive, samples=MANY_SAMPLES)
        self._precise_moments = self._batched(many.moments, MANY_SAMPLES, shared=2)

    def mean(self, k: Stack) -> Stacks:
        k, units = self._normalise(k)
        return self._restore(self._moments(self.variables, jax.random.key(0), k)[0], units)

    def analyse(self, k: Stack, seed: int = 0, solutions: Stacks | None = None) -> Analysis:
        """With `solutions`, those stand in for the model's mean."""
        k, units = self._normalise(k)
        mean, variance = self._moments(self.variables, jax.random.key(seed), k)
        if solutions is not None:
            mean = {name: (solutions[name] / units[name]).astype(np.float32) for name in mean}
        maps, residual = self._components(mean, variance, k)
        statistics = {"residual": residual, "contrast": np.log(k).std((1, 2))}
        if self.problem.powers is None:
            statistics["level"] = np.log(k).mean((1, 2))
        ordered = {name: maps[name] for name in self.problem.output_names}
        return Analysis(self._restore(mean, units), ordered, units, statistics)

    def own_std(self, k: Stack) -> Stacks:
        """The flow's standard deviation, to a few percent: enough to divide samples by."""
        k, units = self._normalise(k)
        _, variance = self._precise_moments(self.variables, jax.random.key(0), k)
        return self._restore(jax.tree.map(np.sqrt, variance), units)

    def draw(
        self, k: Stack, key: PRNGKeyArray, samples: int, temperature: float = 1.0
    ) -> tuple[Draws, Float[np.ndarray, "sample count"]]:
        """Independent samples of the flow itself, and their log densities."""
        k, units = self._normalise(k)
        by_input = self._draw(samples)(self.variables, key, temperature, k, np.arange(len(k)))
        draws, log_q = jax.tree.map(lambda x: x.swapaxes(0, 1), by_input)
        return self._restore(draws, units), log_q - self._log_stretch(units)

    def log_prob(self, k: Stack, fields: Stacks) -> Float[np.ndarray, " count"]:
        k, units = self._normalise(k)
        unknowns = {n: (fields[n] / units[n]).astype(np.float32) for n in self.problem.space.names}
        return self._log_prob(self.variables, k, unknowns) - self._log_stretch(units)

    def _log_stretch(self, units: dict[str, Any]) -> Float[np.ndarray, " count"]:
        """The log-determinant of restoring the units."""
        return np.sum(
            [p.free.sum() * np.log(units[p.name].ravel()) for p in self.problem.space.poissons], 0
        )

    def _sampler(self, samples: int) -> Any:
        shape = (samples, *self.problem.space.free.shape)

        def draw(
            variables: Any, key: PRNGKeyArray, temperature: float, k: jax.Array, index: jax.Array
        ) -> Any:
            # A key for each input, so that its samples do not depend on the batching.
            normal = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(key, i), shape), 0, 1)
            draws = self.predictive.draw(variables, k, temperature * normal(index))
            return jax.tree.map(lambda x: x.swapaxes(0, 1), draws)

        return self._batched(draw, samples, shared=3)

    def _batched(self, function: Any, samples: int = 1, shared: int = 0) -> Any:
        points = self.problem.grid.rows * self.problem.grid.columns
        cost = points * (max(samples, 4) if self.predictive.probabilistic else 4)
        return devices.batched(function, max(1, POINTS_AT_ONCE // cost), shared)

    def _normalise(self, k: Stack) -> tuple[Stack, dict[str, Any]]:
        k, units = self.problem.normalise(np.asarray(k, float))
        return k.astype(np.float32), units

    def _restore(self, fields: Stacks, units: dict[str, Any]) -> Stacks:
        return {name: fields[name] * unit.astype(np.float32) for name, unit in units.items()}
