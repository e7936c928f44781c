"""Match each row of a table of observations to a quantity of the problem, and check the row."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcdl.arrays.stacks import LONE_K, format_shape
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.io.formats import names
from pcdl.io.observations import Observations
from pcdl.problems.system import System

WELL_OUTPUTS = {
    "well_rates": ("well_rate", "rate"),
    "well_pressures": ("well_pressure", "well_head", "bhp"),
}
LOGARITHMS = {"ln": np.e, "log10": 10.0}


@dataclass(frozen=True)
class Kind:
    """Represents a quantity that can be observed: an output, or an input or its logarithm."""

    label: str
    name: str
    shape: tuple[int, ...]  # at one time
    is_input: bool = False
    base: float | None = None  # of the logarithm

    @property
    def at_wells(self) -> bool:
        return not self.is_input and self.name in WELL_OUTPUTS

    @property
    def at_points(self) -> bool:
        return bool(self.shape) and not self.at_wells


def label(name: str) -> str:
    return "K" if name == LONE_K else name


def observable(
    problem: System, inputs: Mapping[str, Any], outputs: Mapping[str, Any]
) -> list[Kind]:
    """List the kinds, the first unknown field first, given stacks of inputs and of outputs."""
    kinds, grid = [], problem.grid
    for name in dict.fromkeys([*problem.space.names, *outputs]):
        shape = outputs[name].shape[1 + len(problem.time_shape) :]
        if name in WELL_OUTPUTS:
            kinds.append(Kind(WELL_OUTPUTS[name][0], name, shape))
        elif shape in ((), grid.shape):
            kinds.append(Kind(name, name, shape))
    for name, stack in inputs.items():
        kinds.append(Kind(label(name), name, stack.shape[1:], True))
        if is_positive(stack, grid):
            for prefix, base in LOGARITHMS.items():
                kinds.append(Kind(f"{prefix}_{label(name)}", name, stack.shape[1:], True, base))
    return kinds


def is_positive(stack: np.ndarray, grid: Grid) -> bool:
    return bool(np.all((stack[:, grid.active_mask] if stack.ndim > 1 else stack) > 0))


def match(table: Observations, known: list[Kind]) -> list[Kind]:
    """Return the kind of each row. Case, punctuation and a unit in brackets do not count."""
    first = known[0]
    spellings = dict.fromkeys(("head", "pressure") * (first.name in ("head", "pressure")), first)
    for kind in reversed(known):
        aliases = (kind.name, *WELL_OUTPUTS[kind.name]) if kind.at_wells else (kind.label,)
        spellings |= dict.fromkeys(map(_plain, aliases), kind)
    found = {kind.label: kind for kind in reversed(known)}
    for row, word in enumerate(table.kinds):
        if word in found:
            continue
        bare = _plain(re.sub(r"\s*[(\[][^(\[]*[)\]]$", "", word))
        if meant := spellings.get(_plain(word)) or spellings.get(bare):
            found[word] = meant
        elif not (table.has_kinds or names.is_permeability(word)):
            found[word] = first
        else:
            fault = f"the kind {word!r} is unknown" if word else "the kind is missing"
            listing = ", ".join(kind.label for kind in known)
            raise table.error(row, f"{fault}. This problem has {listing}")
    return [found[word] for word in table.kinds]


def check_rows(
    table: Observations, kinds: list[Kind], problem: System, wells: Mapping[str, Mapping[str, Any]]
) -> None:
    """Refuse the first row that the problem cannot simulate."""
    extents = tuple(map(problem.grid.extent, problem.grid.axes))
    times = problem.coordinates.get("times")
    for row, kind in enumerate(kinds):
        try:
            _check_value(table.values[row], table.noise[row])
            if kind.at_points:
                _check_point(table.points[row], extents, kind)
            if kind.at_wells:
                _check_well(table.wells[row], wells, kind)
            if times is not None and not kind.is_input:
                _check_time(table.times[row], times[-1])
        except PcdlError as error:
            raise table.error(row, str(error)) from None


def _plain(word: str) -> str:
    return re.sub(r"[\W_]", "", word.casefold())


def _check_value(value: float, noise: float) -> None:
    if not np.isfinite(value):
        raise PcdlError("the value is missing or not finite: correct it, or remove the row")
    if np.isnan(noise):
        raise PcdlError("it has no noise: give a standard deviation in a column noise, or --noise")
    if not 0 < noise < np.inf:
        raise PcdlError(f"the noise must be a positive standard deviation, not {noise:g}")


def _check_point(point: np.ndarray, extents: tuple[float, ...], kind: Kind) -> None:
    if np.isnan(point).any():
        missing = " and ".join("xyz"[i] for i in np.flatnonzero(np.isnan(point)))
        raise PcdlError(f"an observation of {kind.label} needs its {missing}")
    if not all(0 <= x <= extent for x, extent in zip(point, extents, strict=True)):
        raise PcdlError(
            f"the point ({', '.join(f'{x:.8g}' for x in point)}) is outside the "
            f"{format_shape(extents)} domain, whose coordinates start from 0"
        )


def _check_well(name: str, wells: Mapping[str, Mapping[str, Any]], kind: Kind) -> None:
    if name not in wells:
        fault = f"there is no well {name!r}" if name else f"a {kind.label} needs a column well"
        raise PcdlError(f"{fault}. The wells are {', '.join(wells)}")
    control = "rate" if kind.name == "well_rates" else "pressure"
    if control in wells[name]:
        raise PcdlError(
            f"the config prescribes the {control} of {name}, so observing it tells nothing: "
            f"observe its well_{'pressure' if control == 'rate' else 'rate'}"
        )


def _check_time(time: float, last: float) -> None:
    if np.isnan(time):
        raise PcdlError("the problem is transient, so the row needs a time, in a column time")
    if not 0 <= time <= last * (1 + 1e-9):
        raise PcdlError(f"the time {time:g} is outside the config's time.times, from 0 to {last:g}")
