"""The observations of a model's OBS files, as readings of pcdl's outputs with MODFLOW's signs."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.equations.aquifers.periods import Label
from pcdl.equations.aquifers.readings import Reading
from pcdl.equations.aquifers.streams import INACTIVE, Reach
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.modflow.blocks import keys_of, lines_of
from pcdl.io.modflow.lists import PACKAGES, Listed

STREAMS = {
    "sfr": ("streams_rates", 1),
    "inflow": ("stream_upstream_flow", 1),
    "upstream-flow": ("stream_upstream_flow", 1),
    **dict.fromkeys(("downstream-flow", "outflow", "ext-outflow"), ("stream_downstream_flow", -1)),
    **dict.fromkeys(("stage", "depth", "wet-area"), ("stream_stage", 1)),
}


class Entries(NamedTuple):
    """The cell, the package and the boundname of each entry of one kind."""

    cells: np.ndarray
    packages: np.ndarray
    names: np.ndarray


def observations(aquifer: Aquifer, recharge: Sequence[Listed]) -> dict[str, Reading | str]:
    """Return each observation by name, or why pcdl cannot compute it."""
    found: dict[str, Reading | str] = {}
    meanings: dict[str, tuple] = {}
    entries = functools.cache(lambda kind: _entries(aquifer, recharge, kind))
    for package, name, kind, *place in _rows(aquifer):
        try:
            if meanings.setdefault(name, (package, kind, place)) != (package, kind, place):
                raise PcdlError("the OBS files give this name to several observations")
            if not package and kind in ("head", "drawdown", "flow-ja-face"):
                found[name] = _of_cells(aquifer, kind, place)
            elif package and kind in PACKAGES:
                found[name] = _of_list(aquifer, entries, package, PACKAGES[kind].kind, place)
            elif package and kind in STREAMS:
                found[name] = _of_streams(aquifer, entries("streams"), package, kind, place[0])
            else:
                raise PcdlError(f"pcdl does not compute observations of {kind.upper()}")
        except PcdlError as error:
            found[name] = str(error)
    return found


def observed_recharge(aquifer: Aquifer) -> tuple[dict[int, Label], set[str]]:
    """Return the label that each cell's recharge is observed by, and the names that are lost."""
    labels, lost = {}, set()
    for package, name, kind, place, *_ in _rows(aquifer):
        reading = aquifer.source.observations[name]
        if kind == "rch" and isinstance(reading, str):
            warnings.warn(f"{name} is not written: {reading}", PcdlWarning, stacklevel=3)
            lost.add(name)
        elif kind == "rch" and isinstance(reading, Reading):
            for cell in reading.indices.tolist():
                if cell not in labels or not place.isdecimal():
                    labels[cell] = Label(package, "" if place.isdecimal() else place)
    return labels, lost


def _rows(aquifer: Aquifer) -> Iterator[list[str]]:
    """Yield each observation's package and words. FloPy counts only some numbers from 0."""
    files = aquifer.source.kept.observations if aquifer.source.kept else {}
    for package, blocks in files.items():
        for words in map(keys_of, lines_of(blocks, "continuous")):
            if len(words) > 2:
                yield [package, *words]


def _entries(aquifer: Aquifer, recharge: Sequence[Listed], kind: str) -> Entries:
    if kind == "recharge":  # whose table has one entry for all that falls on a cell
        pairs: set[tuple] = set()
        for rows, labels in recharge:
            cells = np.ravel_multi_index(rows[0, :, :3].astype(int).T, aquifer.active.shape)
            pairs.update(zip(cells.tolist(), labels, strict=True))
        listed = sorted(pairs)
    elif kind in aquifer.tables:
        listed = list(zip(aquifer.tables[kind].cells, aquifer.tables[kind].labels, strict=True))
    else:
        listed = []
    packages = np.array([label.package for _, label in listed], str)
    names = np.array([label.name for _, label in listed], str)
    return Entries(np.array([cell for cell, _ in listed], int), packages, names)


def _cell(aquifer: Aquifer, words: Sequence[str]) -> int:
    active = aquifer.active
    cell = np.array([int(word) - 1 if word.isdecimal() else -1 for word in words[:3]])
    if len(cell) < 3 or (cell < 0).any() or (cell >= active.shape).any() or not active[*cell]:
        raise PcdlError(f"{' '.join(words[:3])} is not an active cell")
    return int(np.ravel_multi_index(tuple(cell), active.shape))


def _of_cells(aquifer: Aquifer, kind: str, place: Sequence[str]) -> Reading:
    cell, one = _cell(aquifer, place), np.ones(1)
    if kind == "head":
        return Reading("head", np.array([cell]), one)
    if kind == "drawdown":
        return Reading("head", np.array([cell]), -one, float(aquifer.values("initial").flat[cell]))
    other = _cell(aquifer, place[3:])
    apart = np.ptp(np.unravel_index([cell, other], aquifer.active.shape), axis=1)
    if np.count_nonzero(apart) != 1 or apart[1:].sum() > 1:
        raise PcdlError("its two cells are not neighbours")
    axis = "zyx"[apart.argmax()]
    return Reading(f"flow_{axis}", np.array([min(cell, other)]), one * np.sign(cell - other))


def _of_list(
    aquifer: Aquifer, entries: Callable[[str], Entries], package: str, kind: str, place: list[str]
) -> Reading:
    cells, packages, names = entries(kind)
    chosen = cells == _cell(aquifer, place) if place[0].isdecimal() else names == place[0]
    chosen &= packages == package
    if not chosen.any():
        raise PcdlError(f"the package {package} never lists {' '.join(place)}")
    if kind not in ("fixed_heads", "recharge"):
        return Reading(f"{kind}_rates", np.flatnonzero(chosen), np.ones(chosen.sum()))
    own = np.unique(cells[chosen])
    if np.isin(cells[~chosen], own).any():
        raise PcdlError(f"its cells have other {kind} too, and pcdl gives only each cell's total")
    return Reading(f"{kind}_inflow", own, np.ones(len(own)))


def _of_streams(aquifer: Aquifer, entries: Entries, package: str, kind: str, place: str) -> Reading:
    own = np.flatnonzero(entries.packages == package)
    if place.isdecimal():
        chosen = own[np.arange(len(own)) + 1 == int(place)]
    else:
        chosen = own[entries.names[own] == place]
    if not len(chosen):
        raise PcdlError(f"the package {package} has no reach {place}")
    reach, (output, sign) = Reach(*aquifer.tables["streams"].values.swapaxes(0, 1)), STREAMS[kind]
    weights = sign * (reach.width[0, chosen] if kind == "wet-area" else np.ones(len(chosen)))
    if kind.endswith("outflow"):
        flows = reach.status != INACTIVE
        continues = np.array([flows[:, list(aquifer.downstream[x])].any(1) for x in chosen])
        if (continues != continues[:, :1]).any():
            raise PcdlError("the reach ends its stream in some periods only: use DOWNSTREAM-FLOW")
        weights *= continues[:, 0] == (kind == "outflow")
    offset = -weights @ reach.top[0, chosen] if kind in ("depth", "wet-area") else 0
    return Reading(output, chosen, weights, float(offset))
