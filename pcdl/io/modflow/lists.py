"""The packages that list cells, or give arrays over them, as rows of a `StressPeriod`."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pcdl.equations.aquifers.periods import Label
from pcdl.errors import PcdlError
from pcdl.io.modflow.blocks import by_period, keys_of
from pcdl.io.modflow.loading import blocks_of, option, refusal
from pcdl.io.modflow.series import Edges, SeriesValues

Columns = dict[str, Float[np.ndarray, "step row"]]
Mask = Bool[np.ndarray, "layer row column"]


class ListType(NamedTuple):
    kind: str  # as a `StressPeriod` names it
    columns: tuple[str, ...]  # as FloPy names them
    multiplied: str  # by AUXMULTNAME


PACKAGES = {
    "chd": ListType("fixed_heads", ("head",), "head"),
    "wel": ListType("wells", ("q",), "q"),
    "riv": ListType("rivers", ("stage", "cond", "rbot"), "cond"),
    "drn": ListType("drains", ("elev", "cond"), "cond"),
    "ghb": ListType("general_heads", ("bhead", "cond"), "cond"),
    "rch": ListType("recharge", ("recharge",), "recharge"),
    "evt": ListType("evapotranspiration", ("surface", "rate", "depth"), "rate"),
}


class Listed(NamedTuple):
    """One package in one period. Each row begins with its layer, row and column."""

    rows: Float[np.ndarray, "step row value"]  # with one step, if they do not change
    labels: list[Label]


def listed(package: Any, times: Sequence[Edges], active: Mask, unconfined: Mask) -> list[Listed]:
    """Return the rows of each period. A package keeps them until a later block replaces them."""
    kind, values, found = package.package_type[:3], SeriesValues(package), []
    if package.package_type == kind:
        periods = _lists(package, values, times)
    else:
        periods = _arrays(package, values, times, active)
    for cells, columns, labels in periods:
        if not labels:
            found.append(Listed(np.zeros((1, 0, 3 + len(PACKAGES[kind].columns))), []))
            continue
        cells = _in_grid(package, cells, active)
        _, names, multiplied = PACKAGES[kind]
        if option(package, "auxmultname"):
            columns[multiplied] = columns[multiplied] * columns[option(package, "auxmultname")]
        further = _further(package, columns, unconfined[*cells.T][None])
        rows = stacked([*cells.T[:, None], *(columns[name] for name in names), *further])
        found.append(Listed(rows, labels))
    return found


def barriers(package: Any, periods: int) -> Iterator[Float[np.ndarray, "row value"]]:
    for rows in _latest(package, periods):
        yield np.reshape([(*first, *second, value) for first, second, value in rows], (-1, 7))


def stacked(columns: Sequence[np.ndarray]) -> Float[np.ndarray, "step row value"]:
    rows = np.stack(np.broadcast_arrays(*columns), -1).astype(float)
    return rows[:1] if (rows == rows[:1]).all() else rows


def labels_of(package: Any, rows: Any) -> list[Label]:
    names = rows["boundname"] if "boundname" in rows.dtype.names else [None] * len(rows)
    owner = package.package_name.lower()
    return [Label(owner, "" if x is None else str(x).strip("'\"").lower()) for x in names]


def _further(package: Any, columns: Columns, unconfined: np.ndarray) -> list[np.ndarray]:
    """Return the optional values of a row: a well's fading, a drain's depth, or EVT's segments."""
    share = option(package, "auto_flow_reduce")
    if share is not None:
        return [unconfined * (min(share, 1) if share > 0 else 0.1)]
    if option(package, "auxdepthname"):
        return [columns[option(package, "auxdepthname")]]
    segments = option(package, "nseg") or 1
    knots = [name for name in columns if name.startswith("pxdp")][: segments - 1]
    pairs = [columns[name] for knot in knots for name in (knot, knot.replace("pxdp", "petm"))]
    if option(package, "surf_rate_specified"):
        # With one segment, MODFLOW's rate jumps at the surface.
        return [columns["petm0"], *(pairs or [np.zeros((1, 1)), np.ones((1, 1))])]
    return [np.ones((1, 1)), *pairs] if pairs else []


def _latest(package: Any, periods: int) -> Iterator[Any]:
    given, rows = by_period(blocks_of(package)), None
    for period in range(periods):
        if period in given:
            rows = package.stress_period_data.get_data(period)
        yield () if rows is None else rows


def _lists(package: Any, values: SeriesValues, times: Sequence[Edges]) -> Iterator[tuple]:
    for rows, edges in zip(_latest(package, len(times)), times, strict=True):
        if not len(rows):
            yield None, {}, []
            continue
        names = [name for name in rows.dtype.names if name not in ("cellid", "boundname")]
        columns = {name.lower(): values.column(rows[name], edges) for name in names}
        yield np.array(rows["cellid"].tolist()), columns, labels_of(package, rows)


def _arrays(
    package: Any, values: SeriesValues, times: Sequence[Edges], active: Mask
) -> Iterator[tuple]:
    """Yield an array package as a list of the active cells that it applies to."""
    layer = "irch" if package.package_type == "rcha" else "ievt"
    names, blocks = PACKAGES[package.package_type[:3]].columns, by_period(blocks_of(package))
    multiplier = option(package, "auxmultname")
    latest: dict[str, Any] = dict.fromkeys(filter(None, (layer, *names, multiplier)), 0)
    for period, edges in enumerate(times):
        for name in latest if period in blocks else ():
            if name == multiplier:
                given = _multiplier(package, period, blocks[period])
            else:
                given = getattr(package, name).get_data(period, apply_mult=True)
            if given is not None:
                latest[name] = given
            elif isinstance(latest[name], str):  # a series lasts only until the next block
                latest[name] = 0
        if period < min(blocks, default=np.inf):
            yield None, {}, []
            continue
        cells = np.stack(np.broadcast_arrays(latest[layer], *np.indices(active.shape[1:])), -1)
        cells = _in_grid(package, cells.reshape(-1, 3), active)
        kept, columns = active[*cells.T], {}
        for name, given in latest.items():
            if isinstance(given, str):
                given = values.value(given.split()[-1], edges)
            else:
                given = np.reshape(given, (1, -1))
            columns[name] = np.broadcast_to(given, (len(given), len(cells)))[:, kept]
        yield cells[kept], columns, [Label(package.package_name.lower())] * kept.sum()


def _multiplier(package: Any, period: int, block: list[str]) -> Any:
    """Return the array that a block gives for AUXMULTNAME, or its line if that names a series."""
    names = [str(name).lower() for name in package.auxiliary.get_data()[0]][1:]
    lines = {words[0]: words for words in map(keys_of, block)}
    multiplier = option(package, "auxmultname")
    if multiplier not in lines:
        return None
    if "timearrayseries" in lines[multiplier]:
        return " ".join(lines[multiplier])
    if [word for word in lines if word in names] != names:  # which FloPy takes by position
        raise refusal(f"a block of {package.filename} without each auxiliary array, in order")
    return package.aux.get_data(period, apply_mult=True)[names.index(multiplier)]


def _in_grid(package: Any, cells: np.ndarray, active: Mask) -> np.ndarray:
    if ((cells < 0) | (cells >= active.shape)).any():
        raise PcdlError(f"{package.filename} has a cell that is not in the grid")
    return cells
