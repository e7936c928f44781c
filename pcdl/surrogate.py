"""A trained model, as users hold it: `pcdl.train` and `pcdl.load` return one.

Inputs are K on the trained grid, as one (row, column) field or a stack of them. Results are dicts
of NumPy arrays, with a leading axis over inputs if a stack was given.
"""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from pcdl.arrays import Stack, Stacks
from pcdl.data.batches import CHUNK, Distribution, Rows, generator
from pcdl.data.checks import as_stack, check_coefficients, check_finite
from pcdl.data.kle import KLE
from pcdl.data.resample import on_grid
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.uq import export, inversion, propagation, scoring
from pcdl.uq.calibration import SPREADS, Calibration
from pcdl.uq.certificate import Certifier
from pcdl.uq.inference import Inference
from pcdl.uq.points import interpolation

Arrays = dict[str, np.ndarray]

POINTS_AT_ONCE = 2**19


class Surrogate:
    """Attributes: `grid`, `fields` (the names of the outputs) and `probabilistic`."""

    def __init__(
        self,
        inference: Inference,
        calibration: Calibration | None,
        spread: str,
        certifier: Certifier | None,
        prior: Callable[[], Distribution],
    ) -> None:
        self.grid = inference.problem.grid
        self.fields = inference.problem.output_names
        self.probabilistic = inference.predictive.probabilistic
        self._inference, self._calibration, self._default_spread = inference, calibration, spread
        self._certifier, self._prior = certifier, functools.cache(prior)

    def predict(
        self,
        K: ArrayLike,
        *,
        level: float | None = None,
        simultaneous: bool = False,
        tolerance: float | None = None,
        spread: str | None = None,
        resample: bool = False,
        mean_only: bool = False,
    ) -> Arrays:
        """Each field, `<field>_std` from a flow, and how far to trust each input's prediction.

        `outside` marks inputs unlike those validated, and they cause a warning. Linear Darcy flow
        adds the guaranteed `error_bound`, `relative_error_bound` and, where it is defined,
        `effective_permeability_lower` and `_upper`.

        Args:
            level: Add conformal intervals at this level, as `<field>_lower` and `<field>_upper`.
            simultaneous: Make those hold at all points of a field at once.
            tolerance: Solve classically where `relative_error_bound` exceeds this; see `repaired`.
            spread: "residual", "temperature" or "raw" (the flow's own), in place of the run's.
            resample: Interpolate K from another grid onto the trained one.
            mean_only: Return the fields alone, with no check, which is fastest.
        """
        k, single = self._inputs(K, resample)
        if mean_only:
            if level is not None or tolerance is not None:
                raise PcdlError("mean_only cannot be combined with a level or a tolerance")
            return _unstack(self._inference.mean(k), single)
        kind, widths = self._spread(spread), self._conformal(spread, level, simultaneous)
        if tolerance is not None and (self._certifier is None or not tolerance > 0):
            raise PcdlError("a tolerance must be positive, and needs linear Darcy flow's bound")
        parts = [self._predict(chunk, kind, widths, tolerance) for chunk in self._chunks(k)]
        result = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        _warn_outside(result.get("outside", ()))
        return _unstack(result, single)

    def sample(
        self,
        K: ArrayLike,
        key: PRNGKeyArray | int,
        n: int,
        *,
        temperature: float = 1.0,
        spread: str | None = None,
        resample: bool = False,
    ) -> Arrays:
        """`n` samples of each field, along a new first axis.

        Their deviations from the mean are stretched to the standard deviation that `predict` gives,
        unless `spread` is "raw". `temperature` scales the flow's noise.
        """
        self._need_flow("sample")
        k, single = self._inputs(K, resample)
        kind = self._spread(spread)
        if n < 1 or not temperature >= 0:
            raise PcdlError(
                f"n must be 1 or more and temperature 0 or more, not {n}, {temperature}"
            )
        draws, _ = self._inference.draw(k, _as_key(key), n, float(temperature))
        if kind != "raw":
            analysis = self._inference.analyse(k)
            raw, wanted = self._inference.own_std(k), analysis.std(self._calibration, kind)
            for name, mean in analysis.mean.items():
                varies = (raw[name] > 0) & ~self._inference.problem.pinned[name]
                stretch = np.divide(wanted[name], raw[name], np.zeros_like(mean), where=varies)
                draws[name] = mean + stretch * (draws[name] - mean)
        return {name: x[:, 0] if single else x for name, x in draws.items()}

    def log_prob(self, K: ArrayLike, fields: Mapping[str, ArrayLike]) -> np.ndarray:
        """The flow's own log density of the unknown `fields` at their free points, in nats."""
        self._need_flow("log_prob")
        k, single = self._inputs(K)
        unknowns = self._inference.problem.space.names
        if missing := [name for name in unknowns if name not in fields]:
            raise PcdlError(f"log_prob needs the fields {', '.join(missing)}")
        log_prob = self._inference.log_prob(k, self._solutions(fields, k))
        return log_prob[0] if single else log_prob

    def evaluate(
        self, K: ArrayLike, solutions: Mapping[str, ArrayLike], *, spread: str | None = None
    ) -> dict[str, Any]:
        """Scores against `solutions`: `relative_l2` and `r2` by field, and a flow's coverage."""
        k, _ = self._inputs(K)
        inference, stacks = self._inference, self._solutions(solutions, k)
        if not self.probabilistic:
            return scoring.accuracy(inference.mean(k), stacks)
        kind, analyses = self._spread(spread), map(inference.analyse, self._chunks(k))
        scores, spreads = scoring.score(
            analyses, stacks, inference.problem.pinned, self._calibration, [kind]
        )
        return scores | spreads[kind]

    def draw_inputs(self, count: int, seed: int = 0) -> Stack:
        """New inputs from the distribution that the model was trained on."""
        return np.concatenate(list(self._drawn(count, seed)))

    def propagate(
        self,
        inputs: int | Rows = 10_000,
        *,
        points: Sequence[tuple[float, float]] = (),
        seed: int = 0,
        noise_seed: int = 0,
        spread: str | None = None,
        solver: Callable[[Stack], Mapping[str, Stack]] | None = None,
    ) -> Arrays:
        """`<field>_mean`, `<field>_variance` and, for each input, a draw `<field>_at_points`.

        `inputs` is a stack, or a number to stream from `draw_inputs(inputs, seed)`. `noise_seed`
        chooses a flow's noise, to repeat the estimate on the same inputs. A `solver`, such as
        `pcdl.simulate`, takes the model's place, which gives Monte Carlo on those inputs.
        """
        kind = self._spread(spread)

        def predict(chunk: Stack) -> Stacks:
            k, _ = self._inputs(chunk)
            if solver:
                return dict(solver(k))
            if not self.probabilistic:
                return self._inference.mean(k)
            analysis = self._inference.analyse(k, noise_seed)
            return analysis.mean | _suffixed(analysis.std(self._calibration, kind), "std")

        stacks = [inputs] if isinstance(inputs, Sized) else self._drawn(inputs, seed)
        chunks = (chunk for stack in stacks for chunk in self._chunks(stack))
        weights = interpolation(self.grid, np.reshape(points, (-1, 2)))
        return propagation.propagate(predict, chunks, self.fields, weights)

    def invert(
        self,
        points: ArrayLike,
        readings: ArrayLike,
        noise: ArrayLike,
        *,
        key: PRNGKeyArray | int = 0,
        samples: int = 300,
    ) -> Arrays:
        """The posterior of K, under the run's KLE prior, given readings of the first field.

        `points` are (x, y), and `noise` is the readings' standard deviation. Returns samples of
        `log_k` and of the `readings` that they predict, with `log_k_mean` and `log_k_std`.
        """
        if not isinstance(prior := self._prior(), KLE):
            raise PcdlError("invert needs a run whose inputs are a KLE: that is its prior")
        weights = interpolation(self.grid, points)
        return inversion.invert(
            self._inference, prior.basis, weights, readings, noise, _as_key(key), samples
        )

    def export(self, path: str | Path) -> None:
        """Write the fields and their `_std`, as a function of a stack of K, for `jax.export`."""
        export.write(Path(path), self._inference, self._calibration, self._spread(None))

    def _predict(
        self, k: Stack, kind: str, widths: Mapping[str, float], tolerance: float | None
    ) -> Arrays:
        analysis = self._inference.analyse(k)
        trust: Arrays = self._certifier(analysis.mean["pressure"], k) if self._certifier else {}
        if self._calibration:
            trust["outside"] = self._calibration.outside(analysis.statistics)
        if self._certifier and tolerance is not None:
            failed = trust["repaired"] = ~(trust["relative_error_bound"] <= tolerance)
            if failed.any():
                mended = {name: mean.copy() for name, mean in analysis.mean.items()}
                for name, solution in self._certifier.solve(k[failed]).items():
                    mended[name][failed] = solution
                analysis = self._inference.analyse(k, solutions=mended)
                trust |= self._certifier(analysis.mean["pressure"], k)
        result = dict(analysis.mean)
        if self.probabilistic:
            result |= _suffixed(analysis.std(self._calibration, kind), "std")
        if widths:
            for name, std in analysis.std(self._calibration, kind).items():
                result[f"{name}_lower"] = result[name] - widths[name] * std
                result[f"{name}_upper"] = result[name] + widths[name] * std
        return result | trust

    def _spread(self, asked: str | None) -> str:
        if asked is None:
            return self._default_spread
        if asked not in SPREADS:
            raise PcdlError(f"spread must be one of {', '.join(SPREADS)}, not {asked!r}")
        if asked != "raw" and self._calibration is None:
            raise PcdlError("this run was not calibrated (uncertainty.validation_count=0)")
        if asked == "residual" and self._inference.problem.function is None:
            raise PcdlError("the residual needs the run's own energy: load it with trust=True")
        return asked

    def _conformal(
        self, spread: str | None, level: float | None, simultaneous: bool
    ) -> dict[str, float]:
        if level is None:
            if simultaneous:
                raise PcdlError("simultaneous intervals need a level, such as 0.9")
            return {}
        kind = self._spread(spread)
        if self._calibration is None or kind == "raw":
            raise PcdlError("intervals need a calibrated run, and a spread other than raw")
        spreads = self._calibration.spreads[kind]
        return {name: spreads[name].conformal_width(level, simultaneous) for name in self.fields}

    def _inputs(self, K: ArrayLike, resample: bool = False) -> tuple[Stack, bool]:
        k = as_stack(K, "K")
        check_coefficients(k, "K")
        return on_grid(k, self.grid, resample), np.ndim(K) == 2

    def _solutions(self, fields: Mapping[str, ArrayLike], k: Stack) -> Stacks:
        stacks = {name: as_stack(fields[name], name) for name in self.fields if name in fields}
        if not stacks:
            raise PcdlError(f"give solutions by name, for any of {', '.join(self.fields)}")
        for name, stack in stacks.items():
            if stack.shape != k.shape:
                raise PcdlError(f"{name} has shape {stack.shape}, but K has shape {k.shape}")
            check_finite(stack, name)
        return stacks

    def _chunks(self, stack: Rows) -> Iterator[Stack]:
        size = max(1, POINTS_AT_ONCE // (self.grid.rows * self.grid.columns))
        return (stack[start : start + size] for start in range(0, len(stack), size))

    def _drawn(self, count: int, seed: int) -> Iterator[Stack]:
        if count < 1 or seed < 0:
            raise PcdlError(f"the count must be 1 or more and the seed 0 or more: {count}, {seed}")
        for index, start in enumerate(range(0, count, CHUNK)):
            yield self._prior().draw(generator(seed, "draw", index), min(CHUNK, count - start))

    def _need_flow(self, method: str) -> None:
        if not self.probabilistic:
            raise PcdlError(
                f"{method} needs a probabilistic model (model.flow=True); this one gives intervals "
                "through predict(K, level=0.9)"
            )


def _as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    return jax.random.key(key) if isinstance(key, int | np.integer) else key


def _suffixed(fields: Stacks, suffix: str) -> Stacks:
    return {f"{name}_{suffix}": values for name, values in fields.items()}


def _unstack(result: Arrays, single: bool) -> Arrays:
    return {name: values[0] for name, values in result.items()} if single else result


def _warn_outside(outside: ArrayLike) -> None:
    if len(indices := np.flatnonzero(outside)):
        listed = ", ".join(map(str, indices[:20])) + (", ..." if len(indices) > 20 else "")
        warnings.warn(
            f"{len(indices)} of {np.size(outside)} inputs lie outside what this model was "
            f"validated on (counted from 0: {listed}). Check their error bounds, repair them "
            "with a tolerance, or finetune on such inputs",
            PcdlWarning,
            stacklevel=3,
        )
