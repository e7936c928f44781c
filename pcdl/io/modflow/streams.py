"""The SFR package, as the `streams` of each period and the network that joins them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from pcdl.equations.aquifers.streams import GIVEN_STAGE, INACTIVE, ROUTED, RULES, Reach
from pcdl.errors import PcdlError
from pcdl.io.modflow.lists import Listed, Mask, labels_of, stacked
from pcdl.io.modflow.loading import option, refusal
from pcdl.io.modflow.series import Edges, SeriesValues

COLUMNS = {
    "length": "rlen",
    "width": "rwid",
    "slope": "rgrd",
    "top": "rtp",
    "thickness": "rbth",
    "conductivity": "rhk",
    "roughness": "man",
    "share": "ustrf",
    "stage": "rtp",
}
SETTINGS = {
    "bedk": "conductivity",
    "manning": "roughness",
    "upstream_fraction": "share",
    **{name: name for name in ("stage", "inflow", "runoff", "rainfall", "evaporation")},
}
STATUSES = {"inactive": INACTIVE, "active": ROUTED, "simple": GIVEN_STAGE}


def reaches(package: Any, times: Sequence[Edges], active: Mask) -> list[Listed]:
    """Return the rows of each period. A reach keeps each setting until a later one replaces it."""
    rows, values = package.packagedata.get_data(), SeriesValues(package)
    rows = rows[np.argsort(rows[rows.dtype.names[0]])]
    cells, connected = _cells(rows, active)
    state = {name: np.full(len(rows), x, object) for name, x in Reach._field_defaults.items()}
    state |= {name: rows[column].astype(object) for name, column in COLUMNS.items()}
    state["thickness"][~connected] = 1
    diversions = _diversions(package)
    for reach, rule in diversions.values():
        state["rule"][reach] = RULES.index(rule)
    constant = option(package, "unit_conversion") or 1
    constant *= (option(package, "length_conversion") or 1) ** (1 / 3)
    constant *= option(package, "time_conversion") or 1
    found, labels = [], labels_of(package, rows)
    for period, edges in enumerate(times):
        settings = package.perioddata.get_data(period)
        for reach, setting, *given in () if settings is None else settings:
            setting = setting.lower()
            if not 0 <= reach < len(rows):
                raise PcdlError(f"{package.filename} has no reach {reach + 1}")
            if setting in SETTINGS:
                state[SETTINGS[setting]][reach] = given[0]
            elif setting == "status":
                state["status"][reach] = STATUSES[given[0].lower()]
            elif setting == "diversion":
                state["diverted"][diversions[reach, given[0]][0]] = given[1]
            elif setting != "auxiliary":
                raise refusal(f"the setting {setting.upper()} of SFR")
        columns = {name: values.column(state[name], edges) for name in Reach._fields}
        columns["roughness"] /= constant
        columns["conductivity"] *= connected
        found.append(Listed(stacked([*cells.T[:, None], *columns.values()]), labels))
    return found


def downstream(package: Any, first: int) -> list[list[int]]:
    """Return the reaches that each flows into, where the package's first has the index `first`."""
    below: list[list[int]] = [[] for _ in range(option(package, "nreaches"))]
    connections = package.connectiondata.get_data()
    for reach, *others in () if connections is None else connections:
        # FloPy counts from 0, so a link down to the first reach is -0.0.
        others = [x for x in others if x is not None and not np.isnan(x)]
        below[reach] = sorted(int(-x) for x in others if np.signbit(x))
    diverted = [reach for reach, _ in _diversions(package).values()]
    for reach in diverted:
        if sum(following.count(reach) for following in below) != 1:
            raise refusal(f"a diversion into reach {reach + 1}, unless that has no other source")
    return [[first + x for x in sorted(row, key=lambda x: x not in diverted)] for row in below]


def _diversions(package: Any) -> dict[tuple[int, int], tuple[int, str]]:
    """Return the reach that each diversion feeds, and its rule."""
    rows = package.diversions.get_data()
    rows = () if rows is None else rows
    return {(reach, number): (fed, rule.lower()) for reach, number, fed, rule in rows}


def _cells(rows: Any, active: Mask) -> tuple[Int[np.ndarray, "reach 3"], np.ndarray]:
    """Return the reaches' cells, and which have one. Any other lies, sealed, beside the last."""
    connected = np.array(
        [isinstance(x, tuple) and len(x) == 3 and min(x) >= 0 for x in rows["cellid"]]
    )
    cell = rows["cellid"][connected.argmax()] if connected.any() else np.argwhere(active)[0]
    cells = []
    for given, is_connected in zip(rows["cellid"], connected, strict=True):
        cell = given if is_connected else cell
        cells.append(cell)
    return np.array(cells), connected
