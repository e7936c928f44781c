"""Write an aquifer's stresses as the blocks of MODFLOW's packages."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.equations.aquifers.periods import SCENARIO, Label
from pcdl.equations.aquifers.streams import INACTIVE, RULES, Reach
from pcdl.equations.aquifers.stresses import KINDS
from pcdl.errors import PcdlError
from pcdl.io.modflow.blocks import Blocks
from pcdl.io.modflow.lists import PACKAGES
from pcdl.io.modflow.streams import SETTINGS, STATUSES

Values = Float[np.ndarray, "step column entry"]  # with one step, if they do not change in a period

TYPES = {package.kind: name for name, package in PACKAGES.items()} | {"streams": "sfr"}
APART = 1e-9  # MODFLOW's segments of EVT must have some depth


def barriers(aquifer: Aquifer) -> Blocks:
    periods, ndim = [], aquifer.grid.ndim
    for period in aquifer.periods:
        rows = np.reshape(period.barriers, (-1, 2 * ndim + 1))
        cells = np.insert(rows[:, :-1], [] if ndim == 3 else [0, 2], 0, 1).astype(int) + 1
        periods.append([(*pair, value) for pair, value in zip(cells, rows[:, -1], strict=True)])
    return {"options": [], "dimensions": [("maxhfb", max(map(len, periods)))]} | _changes(periods)


class Package:
    """The package of some entries of one kind. Its `files` include that of any series."""

    def __init__(
        self,
        aquifer: Aquifer,
        kind: str,
        name: str,
        labels: dict[int, Label],
        options: list[str],
        periods: list[Values],
    ) -> None:
        """Take the `labels` of the package's entries, and the values of all the kind's."""
        self.aquifer, self.kind, self.name, self.entries = aquifer, kind, name, list(labels)
        self.file = re.sub(r"[^\w-]", "_", name) + f".{TYPES[kind]}"
        self.options, self.files = [*options, "boundnames"], dict[str, Blocks]()
        self.names = [[f"'{label.name}'"] if label.name else [] for label in labels.values()]
        cells = aquifer.tables[kind].cells[self.entries]
        self.cells = np.transpose(np.unravel_index(cells, aquifer.active.shape)) + 1
        periods = [values[..., self.entries] for values in periods]
        blocks = self._reaches(periods) if kind == "streams" else self._lists(periods)
        self.files[self.file] = {"options": self.options} | blocks

    def _lists(self, periods: list[Values]) -> Blocks:
        required, dimensions = len(KINDS[self.kind].columns), [("maxbound", len(self.entries))]
        further = periods[0].shape[1] - required
        if self.kind == "wells":
            periods = [values[:, :required] for values in periods]
        elif self.kind == "drains" and further:
            self.options += ["auxiliary spread", "auxdepthname spread"]
        elif self.kind == "evapotranspiration":
            dimensions.append(("nseg", further // 2 + 2 if further else 1))
            if further:
                self.options.append("surf_rate_specified")
                periods = [_segments(values) for values in periods]
        lists = []
        for values, words in zip(periods, self._words(periods), strict=True):
            if self.kind in ("fixed_heads", "wells", "recharge"):
                present = ~np.isnan(values[0, 0])
            else:
                present = values[:, :required].any((0, 1))
            rows = zip(self.cells.tolist(), words.T.tolist(), self.names, strict=True)
            lists.append([[*a, *b, *c] for a, b, c in itertools.compress(rows, present)])
        return {"dimensions": dimensions} | _changes(lists)

    def _reaches(self, periods: list[Values]) -> Blocks:
        # The roughness holds the constant. Without this line, MODFLOW 6.8 crashes where a
        # diversion is a reach's only outlet.
        self.options.append("unit_conversion 1.0")
        first = Reach(*periods[0][0])
        for name in ("length", "width", "slope", "top", "thickness", "rule"):
            if any(
                (x[:, Reach._fields.index(name)] != getattr(first, name)).any() for x in periods
            ):
                raise PcdlError(f"in MODFLOW, a reach's {name} cannot change with time")
        numbers = {entry: number for number, entry in enumerate(self.entries)}
        below = [[numbers[x] for x in self.aquifer.downstream[entry]] for entry in numbers]
        links: list[list[int]] = [[] for _ in below]
        diversions: dict[int, tuple[int, int]] = {}
        for reach, following in enumerate(below):
            fed = [x for x in following if first.rule[x]]
            if fed != sorted(fed):
                raise PcdlError("MODFLOW takes a reach's diversions in the order of their reaches")
            diversions |= {x: (reach + 1, number) for number, x in enumerate(fed, 1)}
            for other in following:
                links[reach].append(-other - 1)
                links[other].append(reach + 1)
        states = [Reach(*x) for x in self._words([_shared(values, below) for values in periods])]
        rows = []
        for i, x in enumerate(Reach(*values) for values in np.transpose(states[0])):
            bed = x.length, x.width, x.slope, x.top, x.thickness, first.conductivity[i], x.roughness
            counts = len(links[i]), x.share, sum(bool(first.rule[j]) for j in below[i])
            rows.append((i + 1, *self.cells[i], *bed, *counts, *self.names[i]))
        blocks: Blocks = {
            "dimensions": [("nreaches", len(rows))],
            "packagedata": rows,
            "connectiondata": [(reach, *others) for reach, others in enumerate(links, 1)],
        }
        if diversions:
            blocks["diversions"] = [
                (*source, x + 1, RULES[int(first.rule[x])]) for x, source in diversions.items()
            ]
        # What holds before any setting: the defaults, and the columns of PACKAGEDATA.
        given = {"share": states[0].share, "conductivity": first.conductivity, "stage": first.top}
        before = states[0]._replace(**Reach._field_defaults | given)
        for number, (old, new) in enumerate(itertools.pairwise([before, *states]), 1):
            blocks[f"period {number}"] = list(_settings(old, new, diversions))
        return blocks

    def _words(self, periods: list[Values]) -> list[np.ndarray]:
        """Return each period's values, with a series' name for any that changes within it."""
        changes = [np.ptp(values, axis=0) > 0 for values in periods]
        columns, entries = np.nonzero(np.any(changes, 0))
        names = np.empty(changes[0].shape, object)
        names[columns, entries] = [f"series_{number}" for number in range(len(columns))]
        if len(columns):
            rows, start = [], 0.0
            for period, values in zip(self.aquifer.periods, periods, strict=True):
                times = start + period.durations.cumsum() - period.durations
                steps = np.nan_to_num(values[:, columns, entries]).tolist()
                if period.length:
                    rows += [(time, *step) for time, step in zip(times, steps, strict=False)]
                start += period.length
            rows.append((2 * start, *rows[-1][1:]))
            attributes = [("names", *names[columns, entries]), "method stepwise"]
            self.files[f"{self.file}.ts"] = {"attributes": attributes, "timeseries": rows}
            self.options.append(f"ts6 filein {self.file}.ts")
        return [np.where(x, names, values[0]) for x, values in zip(changes, periods, strict=True)]


def of_kind(
    aquifer: Aquifer, kind: str, scales: Sequence[Any], recharge: dict[int, Label]
) -> Iterator[Package]:
    """Yield the packages of one kind, whose rates or conductances have `scales` in each period.

    `recharge` labels the cells whose recharge is observed.
    """
    table, periods, first = aquifer.tables[kind], [], 0
    for number, period in enumerate(aquifer.periods):
        states = table.index[first : first + len(period.durations)]
        first += len(states)
        periods.append(table.values[states if np.ptp(states) else states[:1]])
        if scales:
            periods[-1][:, KINDS[kind].columns.index(KINDS[kind].scaled)] *= scales[number]
    labels = list(table.labels)
    if kind == "recharge":
        labels = [recharge.get(cell, Label()) for cell in table.cells.tolist()]
    unnamed = {"": TYPES[kind], SCENARIO.package: f"{TYPES[kind]}_scenario"}
    names = np.array([unnamed.get(label.package, label.package) for label in labels])
    for name in dict.fromkeys(names.tolist()):
        for suffix, (entries, options) in enumerate(_alike(aquifer, kind, names == name)):
            own = {entry: labels[entry] for entry in entries.tolist()}
            title = f"{name}_{suffix}" if suffix else name
            yield Package(aquifer, kind, title, own, options, periods)


def _alike(aquifer: Aquifer, kind: str, chosen: np.ndarray) -> Iterator[tuple[Any, list[str]]]:
    """Divide entries by their options, since a package of wells has one AUTO_FLOW_REDUCE."""
    table = aquifer.tables[kind]
    matters = chosen & aquifer.layers.unconfined.ravel()[table.cells]
    if kind != "wells" or table.values.shape[1] == 1 or not matters.any():
        yield np.flatnonzero(chosen), []
        return
    rate, fading = table.values.swapaxes(0, 1)
    shares = np.where(matters, fading.max(0), fading[:, matters].max())
    if (matters & (rate < 0) & (fading != shares)).any() or shares.max() > 1:
        raise PcdlError("in MODFLOW, the share over which a well fades is constant, and at most 1")
    for share in np.unique(shares[chosen]):
        options = [f"auto_flow_reduce {share}"] if share > 0 else []
        yield np.flatnonzero(chosen & (shares == share)), options


def _segments(values: Values) -> Values:
    """Order the columns of EVT as MODFLOW does, with one more segment that has no loss."""
    ones = np.ones_like(values[:, :1])
    depths = np.concatenate([values[:, 4::2], ones], 1)
    order = np.arange(1, depths.shape[1] + 1)[:, None]
    depths = depths.clip(APART * order, 1 - APART * order[::-1])
    return np.concatenate([values[:, :3], depths, values[:, 5::2], 0 * ones, values[:, 3:4]], 1)


def _shared(values: Values, below: Sequence[Sequence[int]]) -> Values:
    """Scale the shares of the reaches below each one, which MODFLOW wants to add up to 1."""
    values = values.copy()
    reach = Reach(*values.swapaxes(0, 1))
    for following in filter(None, below):
        shares = (reach.share * (reach.rule == 0) * (reach.status != INACTIVE))[:, following]
        if shares.any(1).all():
            reach.share[:, following] = shares / shares.sum(1, keepdims=True)
    return values


def _settings(old: Reach, new: Reach, diversions: dict[int, tuple]) -> Iterator[tuple]:
    """Yield the settings of the reaches that differ from the last period's."""
    statuses = {code: word for word, code in STATUSES.items()}
    for keyword, name in {"status": "status", **SETTINGS, "diversion": "diverted"}.items():
        values = getattr(new, name)
        for i in np.flatnonzero(values != getattr(old, name)).tolist():
            if keyword == "status":
                yield i + 1, keyword, statuses[values[i]]
            elif keyword != "diversion":
                yield i + 1, keyword, values[i]
            elif i in diversions:
                yield diversions[i][0], keyword, diversions[i][1], values[i]


def _changes(periods: list[list[Any]]) -> Blocks:
    """Return a block for each period whose list is not that of the period before."""
    pairs = enumerate(itertools.pairwise([[], *periods]), 1)
    return {f"period {number}": rows for number, (last, rows) in pairs if rows != last}
