"""Check the periods' lists, and join each kind into one table for all the time steps."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pcdl.arrays.checks import AXES
from pcdl.equations.aquifers.periods import Label, StressPeriod
from pcdl.equations.aquifers.stresses import KINDS
from pcdl.errors import PcdlError, reporting_errors
from pcdl.grid.boundary import X, Y, at_positions
from pcdl.grid.grid import Grid

Rows = Float[np.ndarray, "step row column"]  # with one step, if they do not change in the period

POSITIVE = ("length", "width", "slope", "thickness", "roughness")


class Table(NamedTuple):
    """The entries of one kind. An entry is a row that any period has, in order of first use.

    Attributes:
        cells: The flat index of each entry's cell.
        values: Each distinct state of the entries. An absent one is zero, or NaN if it is a head.
        index: The state at each time step.
    """

    cells: Int[np.ndarray, " entry"]
    labels: Sequence[Label]
    values: Float[np.ndarray, "state column entry"]
    index: Int[np.ndarray, " step"]  # type: ignore[assignment]


def tables_of(periods: Sequence[StressPeriod], grid: Grid) -> dict[str, Table]:
    """Return the table of each kind that has any entries, and those of any barriers."""
    tables = {kind: _listed(kind, periods, grid) for kind in KINDS if kind != "recharge"}
    fields = [_recharge(period, grid, number) for number, period in enumerate(periods, 1)]
    tables["recharge"] = _of_fields(fields, periods)
    for axis, name in {X: "barriers_x", Y: "barriers_y"}.items():
        if any(np.size(period.barriers) for period in periods):
            fields = [_barriers(x, grid, axis, number) for number, x in enumerate(periods, 1)]
            tables[name] = _of_fields(fields, periods)
    return {kind: table for kind, table in tables.items() if len(table.cells)}


def numbered(lists: Iterable[Iterable[Any]]) -> tuple[list[Any], list[list[int]]]:
    """Return the key of each entry, in order of first use, and the entry of each row of each list.

    Rows of one list that have the same key are separate entries.
    """
    entries: dict[tuple, int] = {}
    places: list[list[int]] = []
    for keys in lists:
        seen: Counter = Counter()
        places.append([])
        for key in keys:
            seen[key] += 1
            places[-1].append(entries.setdefault((key, seen[key]), len(entries)))
    return [key for key, _ in entries], places


def joined(kind: str, stacks: Sequence[Rows], ndim: int) -> Rows:
    """Join lists whose rows begin with a cell. Shorter rows end with their kind's defaults."""
    steps, width = max(map(len, stacks)), max(stack.shape[2] for stack in stacks)
    defaults, parts = np.r_[np.zeros(ndim), _defaults(kind, width - ndim)], []
    for stack in stacks:
        parts.append(np.tile(defaults, (steps, stack.shape[1], 1)))
        parts[-1][..., : stack.shape[2]] = stack
    return np.concatenate(parts, 1)


def _defaults(kind: str, width: int) -> Float[np.ndarray, " column"]:
    """Return the values of an entry that a period does not list."""
    columns, optional = KINDS[kind].columns, KINDS[kind].optional
    absent = [np.nan if kind == "fixed_heads" else 0] * len(columns)
    return np.array([*absent, *optional, *optional[-2:] * width], float)[:width]


def _listed(kind: str, periods: Sequence[StressPeriod], grid: Grid) -> Table:
    keys, lists = [], []
    for number, period in enumerate(periods, 1):
        cells, rows = _checked(kind, period, grid, number)
        labels = itertools.chain(period.labels.get(kind, ()), itertools.repeat(Label()))
        keys.append(zip(cells.tolist(), labels, strict=False))
        lists.append(rows)
    entries, places = numbered(keys)
    defaults, states = _defaults(kind, max(rows.shape[2] for rows in lists)), []
    for listed, rows in zip(places, lists, strict=True):
        states.append(np.tile(defaults[:, None], (len(rows), 1, len(entries))))
        states[-1][:, : rows.shape[2], listed] = rows.swapaxes(1, 2)
    cells = np.array([cell for cell, _ in entries], int)
    return Table(cells, [Label(*label) for _, label in entries], *_distinct(states, periods))


def _of_fields(fields: list[Rows], periods: Sequence[StressPeriod]) -> Table:
    """Return a table with an entry for each cell in which any value is not zero."""
    cells = np.flatnonzero(np.any([x.any((0, 2)) for x in fields], 0))
    states = [x[:, cells].swapaxes(1, 2) for x in fields]
    return Table(cells, [Label()] * len(cells), *_distinct(states, periods))


def _distinct(states: list[np.ndarray], periods: Sequence[StressPeriod]) -> tuple[Any, Any]:
    numbers: dict[bytes, int] = {}
    kept: list[np.ndarray] = []
    index = []
    for number, (stack, period) in enumerate(zip(states, periods, strict=True), 1):
        steps = len(period.durations)
        if len(stack) not in (1, steps):
            raise PcdlError(f"period {number} has {steps} steps, but stresses for {len(stack)}")
        for state in stack:
            position = numbers.setdefault(state.tobytes(), len(kept))
            if position == len(kept):
                kept.append(state)
            index += [position] * (steps // len(stack))
    return np.stack(kept), np.array(index)


def _rows(given: Any, key: str, names: Sequence[str], further: float = 0) -> Rows:
    with reporting_errors(f"reading the {key} as rows of {', '.join(names)}"):
        rows = np.array(given, float, ndmin=3) if np.size(given) else np.zeros((1, 0, len(names)))
    fits = rows.ndim == 3 and np.ndim(given) != 1 and 0 <= rows.shape[2] - len(names) <= further
    if rows.size and not (fits and np.isfinite(rows).all()):
        raise PcdlError(f"the {key} must be rows of finite numbers: {', '.join(names)}")
    return rows


def _refuse(key: str, places: np.ndarray, faulty: Any, fault: str) -> None:
    for place in places[np.atleast_2d(faulty).any(0) & np.ones(len(places), bool)]:
        named = zip(AXES[-len(place) :], place, strict=True)
        cell = ", ".join(f"{axis} {index:g}" for axis, index in named)
        raise PcdlError(f"among the {key}, the cell at {cell} (counted from 0) {fault}")


def _cells(key: str, places: np.ndarray, grid: Grid) -> Int[np.ndarray, " row"]:
    outside = (places % 1 != 0) | (places < 0) | (places >= grid.shape)
    _refuse(key, places, outside.any(1), "is not in the grid")
    return np.ravel_multi_index(tuple(places.astype(int).T), grid.shape)


def _checked(kind: str, period: StressPeriod, grid: Grid, number: int) -> tuple[np.ndarray, Rows]:
    key, (names, *_, optional) = f"{kind} of period {number}", KINDS[kind]
    has_segments = kind == "evapotranspiration"  # any number of them, each a pair of values
    further = np.inf if has_segments else len(optional)
    rows = _rows(getattr(period, kind), key, (*AXES[-grid.ndim :], *names), further)
    places, rows = rows[0, :, : grid.ndim], rows[..., grid.ndim :]
    cells, columns = _cells(key, places, grid), dict(zip(names, rows.T.mT, strict=False))
    width = rows.shape[2]
    faults = {
        "is inactive": ~grid.active_mask.ravel()[cells],
        "has a negative conductance": columns.get("conductance", 0) < 0,
        "has a negative conductivity": columns.get("conductivity", 0) < 0,
        "has a stage below its bottom": columns.get("stage", 0) < columns.get("bottom", -np.inf),
        "is listed twice": (kind == "fixed_heads") & (np.bincount(cells)[cells] > 1),
        "has a depth with no share of the loss": has_segments and width > 4 and width % 2,
    }
    faults |= {f"has a {name} that is not positive": columns.get(name, 1) <= 0 for name in POSITIVE}
    for fault, faulty in faults.items():
        _refuse(key, places, np.asarray(faulty, bool), fault)
    return cells, rows


def _recharge(period: StressPeriod, grid: Grid, number: int) -> Rows:
    given, receives = period.recharge, grid.active_mask
    if grid.ndim == 3 and np.ndim(given) < 3:
        receives = receives & (receives.cumsum(0) == 1)
    steps = list(given) if np.ndim(given) == 4 else [given]
    if np.ndim(given) == 4 and grid.ndim == 2:
        steps = [layers[0] for layers in steps]
    places = [grid.x if np.ndim(steps[0]) == 3 else grid.x[(0,) * (grid.ndim - 2)]]
    rates = [at_positions(f"the recharge of period {number}", x, places) * receives for x in steps]
    return np.reshape(rates, (len(steps), -1, 1))


def _barriers(period: StressPeriod, grid: Grid, axis: int, number: int) -> Rows:
    """Return the resistance of the barriers after each cell, and the share that they cut off."""
    key, axes = f"barriers of period {number}", AXES[-grid.ndim :]
    rows = _rows(period.barriers, key, (*axes, *axes, "characteristic"))[0]
    first, second, value = np.split(rows, [grid.ndim, 2 * grid.ndim], 1)
    cells = np.minimum(_cells(key, first, grid), _cells(key, second, grid))
    apart = abs(first - second)
    unfit = (apart.sum(1) != 1) | (apart[:, -2:].sum(1) != 1)
    _refuse(key, first, unfit, "is not beside the other cell, in one layer")
    here = apart[:, axis] == 1
    cells, value = cells[here], value[here, 0]
    resistance, factor = np.zeros(grid.x.size), np.ones(grid.x.size)
    np.add.at(resistance, cells[value > 0], 1 / value[value > 0])
    np.multiply.at(factor, cells[value <= 0], -value[value <= 0])
    _refuse(key, first[here], (resistance * (1 - factor))[cells], "has barriers of both forms")
    return np.stack([resistance, 1 - factor], 1)[None]
