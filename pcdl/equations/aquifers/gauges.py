"""What is observed in an aquifer: heads in wells, flows in streams, and totals over boundaries."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import LONE_K, wrap
from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.equations.aquifers.readings import Reading
from pcdl.errors import PcdlError
from pcdl.grid.interpolation import bracket
from pcdl.solvers.solve import solve

THINNEST = 1e-6  # the saturated length of a screen in a dry cell
NAMES_LISTED = 8
HYDROGRAPHS = "hydrographs"
BY_CELL = ("recharge_rates", "evapotranspiration_rates")  # which their `_inflow` fields repeat


class Part(NamedTuple):
    """One layer's share of an observation, with the cell and the elevations of its screen there."""

    reading: Reading
    cell: int = 0
    top: float = 1.0
    bottom: float = 0.0


class Gauge(NamedTuple):
    """One observation: the mean of its parts, weighted by their transmissivities.

    Attributes:
        time: When it was made, or NaN if it reads an input or a steady model.
        base: That of the logarithm which is observed, if one is.
    """

    parts: Sequence[Part]
    time: float
    base: float | None = None

    @property
    def output(self) -> str:
        return self.parts[0].reading.output


def observe_named(aquifer: Aquifer, solution: Mapping[str, Any], name: str) -> Any:
    """Return an observation of the model's OBS files, at each output time of a solution."""
    output, indices, weights, offset = named(aquifer, name)
    values = solution[output]
    values = values.reshape(*values.shape[: len(aquifer.problem.time_shape)], -1)
    return offset + (values[..., indices] * weights).sum(-1)


def named(aquifer: Aquifer, name: str) -> Reading:
    """Return the reading that the model's OBS files call `name`, in any case."""
    known = aquifer.source.observations
    reading = known.get(name.lower())
    if reading is None:
        listing = ", ".join(list(known)[:NAMES_LISTED]) or "nothing"
        more = " and more" if len(known) > NAMES_LISTED else ""
        raise PcdlError(f"{name!r} is not in the model's OBS files, which name {listing}{more}")
    if isinstance(reading, str):
        raise PcdlError(
            f"the model's observation {name} cannot be computed: {reading}. MODFLOW itself "
            "can, with `pcdl invert --simulator=mf6`"
        )
    return reading


def forward_function(
    aquifer: Aquifer, gauges: Sequence[Gauge], tolerance: float | None = None
) -> Callable[[Any], Float[Array, " gauge"]]:
    """Return the function from an input to each gauge's value, or to NaN if the solve fails."""
    problem, times = aquifer.problem, _read_at(aquifer, gauges)
    is_solved = np.array([x.output not in problem.input_names for x in gauges])
    if problem.time_shape and is_solved.any():
        problem = problem.at_times(times[is_solved])
    read = _reader(aquifer, problem, gauges, times)

    def forward(inputs: Any) -> Float[Array, " gauge"]:
        if not is_solved.any():
            return read({}, inputs)
        solution = solve(problem, inputs, tolerance=tolerance)
        return jnp.where(solution.converged, read(solution.fields, inputs), jnp.nan)

    return jax.jit(forward)


def summary_function(aquifer: Aquifer, sites: Sequence[Gauge]) -> Callable[[Any, Any], Any]:
    """Return the function that adds the sites' hydrographs to a solution, less what is repeated."""
    times = aquifer.problem.coordinates.get("times", np.zeros(0))
    gauges = [site for _ in times for site in sites]
    if gauges:
        read = jax.jit(_reader(aquifer, aquifer.problem, gauges, times.repeat(len(sites))))

    def summary(outputs: Mapping[str, Any], inputs: Any) -> dict[str, Any]:
        kept = {name: x for name, x in outputs.items() if name not in BY_CELL}
        if gauges:
            kept[HYDROGRAPHS] = np.reshape(read(outputs, inputs), (len(times), -1))
        return kept

    return summary


def _reader(
    aquifer: Aquifer, problem: Any, gauges: Sequence[Gauge], times: np.ndarray
) -> Callable[[Mapping[str, Any], Any], Array]:
    """Return the function from a problem's outputs and inputs to the gauges' values at `times`."""
    parts = [part for gauge in gauges for part in gauge.parts]
    owners = np.repeat(np.arange(len(gauges)), [len(gauge.parts) for gauge in gauges])
    outputs = np.array([part.reading.output for part in parts])
    is_series = ~np.isin(outputs, list(problem.input_names)) & bool(problem.time_shape)
    steps, shares = np.zeros((2, len(parts)), int), np.full((2, len(parts)), 0.5)
    if is_series.any():
        found = bracket(problem.coordinates["times"], times[owners][is_series])
        steps[:, is_series], shares[:, is_series] = found
    offsets = np.array([part.reading.offset for part in parts])
    bases = np.array([gauge.base or 0 for gauge in gauges])[owners]

    def total(values: Any, name: str, base: float) -> Array:
        """Return the readings of one array, and zero for those of any other."""
        chosen = np.flatnonzero((outputs == name) & (bases == base))
        readings = [parts[index].reading for index in chosen]
        rows = np.repeat(chosen, [len(x.indices) for x in readings])
        indices = np.concatenate([x.indices for x in readings])
        weights = np.concatenate([x.weights for x in readings]) * shares[:, rows]
        by_time = jnp.reshape(values, (len(values) if is_series[chosen[0]] else 1, -1))
        terms = by_time[steps[:, rows], indices]
        if base:
            terms = jnp.log(terms) / np.log(base)
        return jax.ops.segment_sum((weights * terms).sum(0), rows, len(parts))

    def read(fields: Mapping[str, Any], inputs: Any) -> Array:
        known = {"K" if name == LONE_K else name: x for name, x in wrap(inputs).items()}
        known |= fields
        for name in set(outputs) - set(known):
            raise PcdlError(f"{name} is observed, so it must be among the unknowns")
        groups = dict.fromkeys(zip(outputs.tolist(), bases.tolist(), strict=True))
        values = offsets + sum(total(known[name], name, base) for name, base in groups)
        if len(parts) > len(gauges):
            weights = _transmissivities(aquifer, parts, known, values)
            weights /= jax.ops.segment_sum(weights, owners, len(gauges))[owners]
            values = jax.ops.segment_sum(weights * values, owners, len(gauges))
        return values

    return read


def _read_at(aquifer: Aquifer, gauges: Sequence[Gauge]) -> np.ndarray:
    """Return the gauges' times, moved to the end of any step throughout which they are constant."""
    times = np.array([gauge.time for gauge in gauges])
    is_head = np.array([gauge.output == "head" for gauge in gauges])
    ends = np.concatenate([period.durations for period in aquifer.periods]).cumsum()
    is_steady = np.concatenate([[x.steady] * len(x.durations) for x in aquifer.periods])
    step = np.searchsorted(ends, times - 1e-9 * ends[-1]).clip(max=len(ends) - 1)
    return np.where(is_head & ~is_steady[step], times, ends[step])


def _transmissivities(
    aquifer: Aquifer, parts: Sequence[Part], inputs: Mapping[str, Any], heads: Any
) -> Array:
    """Return K times the saturated length of each part's screen."""
    cells, tops, bottoms = map(np.array, list(zip(*parts, strict=True))[1:])
    k = jnp.where(
        aquifer.grid.active_mask, inputs.get("K", aquifer.k) * inputs.get("K_factor", 1), 1
    )
    wet = jnp.where(aquifer.layers.unconfined.ravel()[cells], jnp.minimum(tops, heads), tops)
    return k.ravel()[cells] * jnp.maximum(wet - bottoms, THINNEST)
