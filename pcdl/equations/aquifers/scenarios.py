"""Scenarios: stresses that are added to a model from a given time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pcdl.equations.aquifers.periods import SCENARIO, Label, StressPeriod
from pcdl.equations.aquifers.stresses import KINDS
from pcdl.equations.aquifers.tables import joined
from pcdl.errors import PcdlError

ADDED = ("wells", "rivers", "drains", "general_heads", "evapotranspiration")


def added(
    periods: Sequence[StressPeriod], start: float, lists: Mapping[str, Any], ndim: int
) -> list[StressPeriod]:
    """Return the periods with more rows. A step that holds the start gets its share of them."""
    ends = np.cumsum([period.length for period in periods])
    if not (start == 0 or 0 < start < ends[-1]):
        raise PcdlError(f"a scenario must start from time 0 and before {ends[-1]:g}, not {start:g}")
    for kind in set(lists) - set(ADDED):
        raise PcdlError(f"a scenario can add {', '.join(ADDED)}; not {kind}")
    result = []
    for period, end in zip(periods, ends, strict=True):
        durations = period.durations
        after = end - period.length + durations.cumsum() - start
        shares = (after / np.where(durations > 0, durations, 1)).clip(0, 1).round(9)
        for kind, rows in lists.items():
            period = _extended(period, kind, rows, shares if start else np.ones(1), ndim)
        result.append(period)
    return result


def _extended(period: StressPeriod, kind: str, rows: Any, shares: Any, ndim: int) -> StressPeriod:
    columns, scaled = KINDS[kind].columns, KINDS[kind].scaled
    if np.ndim(rows) != 2 or np.shape(rows)[1] < ndim + len(columns):
        raise PcdlError(f"the new {kind} must be rows of a cell, and then {', '.join(columns)}")
    if not shares.any():
        return period
    new = np.tile(np.array(rows, float), (len(shares), 1, 1))
    new[..., ndim + columns.index(scaled)] *= shares[:, None]
    new = new[:1] if shares.min() == 1 else new
    old = np.array(getattr(period, kind), float, ndmin=3)
    old = old if old.size else new[:, :0]
    both = joined(kind, [old, new], ndim)
    labels = list(period.labels.get(kind, ()))
    labels += [Label()] * (old.shape[1] - len(labels)) + [SCENARIO] * new.shape[1]
    changes: Any = {kind: both if len(both) > 1 else both[0]}
    return replace(period, labels={**period.labels, kind: labels}, **changes)
