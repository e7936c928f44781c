"""Read a table of observations by its column names."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.column_roles import PLACES, check_units, find_roles, is_on_map, role_of
from pcdl.io.formats import names
from pcdl.io.formats.dates import parse_dates
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import reporting_read_errors
from pcdl.io.formats.suffixes import TABLES, format_of

if TYPE_CHECKING:  # they would bring in JAX and pandas
    from pcdl.inference.sensors import Sensor
    from pcdl.io.formats.tables.table import Table

MISSING_CODES = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
NO_FLOW = 1e29  # MODFLOW marks dry and inactive cells by values beyond this
LINES_LISTED = 10


@dataclass(frozen=True)
class Observations:
    """Holds the rows of a table of observations. A number that a row leaves out is NaN."""

    origin: str
    header: dict[str, str]  # the name of each column, by its role
    has_kinds: bool  # if not, the values are of the problem's first field, or of K if so named
    on_map: bool  # whether the points are eastings and northings
    skipped: str  # a sentence on the rows that were left out
    lines: list[int]
    kinds: list[str]  # in a table with no such column, the name of the values' column
    names: list[str]  # from the column name or well
    points: Float[np.ndarray, "row axis"]
    places: list[dict[str, float]]  # what each row gives of `PLACES`
    times: Float[np.ndarray, " row"]
    dates: list[datetime | None]
    values: Float[np.ndarray, " row"]
    noise: Float[np.ndarray, " row"]
    units: list[str]  # of the values

    @contextmanager
    def naming(self, row: int) -> Iterator[None]:
        """Add a row's line to the message of any error."""
        try:
            yield
        except PcdlError as error:
            raise PcdlError(f"{self.origin}, line {self.lines[row]}: {error}") from None

    def check_values(self, row: int, needs_noise: bool = True) -> None:
        value, noise = self.values[row], self.noise[row]
        if not np.isfinite(value):
            raise PcdlError("the value is missing or not finite: correct it, or remove the row")
        if needs_noise and np.isnan(noise):
            raise PcdlError(
                "it has no noise: give a standard deviation in a column noise, or --noise"
            )
        if needs_noise and not 0 < noise < np.inf:
            raise PcdlError(f"the noise must be a positive standard deviation, not {noise:g}")

    def sites(self, sensors: Sequence["Sensor"]) -> dict[str, list[int]]:
        """Group the rows that observe one thing at one place, by a title for each group."""
        groups: dict[tuple, list[int]] = {}
        for row, (kind, point, name, _) in enumerate(sensors):
            key = kind, str(point.tolist()), name, *self.places[row].items()
            groups.setdefault(key, []).append(row)
        sites: dict[str, list[int]] = {}
        for rows in groups.values():
            title, point = self.names[rows[0]], self.points[rows[0]]
            if not (title or self.on_map or np.isnan(point).any()):
                title = f"({', '.join(f'{x:g}' for x in point)})"
            if not title or title in sites:
                title = f"{title} line {self.lines[rows[0]]}".strip()
            sites[title] = rows
        return sites


def read_mixed_observations(
    path: Path,
    options: ReadOptions,
    ndim: int,
    transient: bool,
    with_k_column: bool = False,
    *,
    groundwater: bool = False,
    noise: float | None = None,
) -> Observations:
    """Read a table whose rows may each have their own kind, well, time and noise.

    `with_k_column` lets a table with no kinds give K in a column beside the observed values. With
    `groundwater`, it may give names, dates and `PLACES`. `noise` serves the rows that have none.
    """
    from pcdl.io.formats.tables.table import read

    if noise is not None and not 0 < noise < np.inf:
        raise PcdlError(f"--noise must be a positive standard deviation, not {noise:g}")
    if format_of(path) != TABLES:
        raise PcdlError(f"{path} is no table of observations: save it as CSV or .xlsx")
    with reporting_read_errors(path):
        table = read(path, options)
    if table.is_ragged:
        short = table.place(table.cells[:, -1].tolist().index(""))
        raise PcdlError(f"{short}: it has too few cells. Separate them by commas, or write NA")
    axes = "xy" if groundwater else "xyz"[:ndim]
    roles = find_roles(table, axes, with_k_column, groundwater)
    header = dict(zip(roles, table.names, strict=True))
    columns, skipped = _used_rows(_Columns(table, roles), groundwater)
    words, numbers = columns.words, columns.numbers
    times, dates = _times(columns, transient, groundwater)
    kinds, values = words("kind", header["value"]), numbers("value")
    errors, labels = _noise(columns, noise), words("name" if "name" in roles else "well")
    by_name = "name" in roles and "kind" not in roles and "unit" in roles
    check_units(path, header, labels if by_name else kinds, words("unit"))
    units = [
        unit or names.unit(kind) or names.unit(header["value"])
        for unit, kind in zip(words("unit"), kinds, strict=True)
    ]
    kept = np.arange(len(values))
    if "K" in roles:  # each line gives two observations, and may lack either
        kinds += words("kind", header["K"])
        values = np.r_[values, numbers("K")]
        errors = np.r_[errors, np.full_like(errors, noise or np.nan)]
        kept = np.flatnonzero(~np.isnan(values) & ~columns.is_code(values))
    rows = kept % len(times)
    is_named = role_of(header["value"] or "value") != "value"
    places = {role: numbers(role) for role in PLACES if role in roles}
    places = {role: np.where(columns.is_code(x), np.nan, x) for role, x in places.items()}
    return Observations(
        origin=table.origin,
        header=header,
        has_kinds="kind" in roles or (is_named and options.column is None),
        on_map=is_on_map(path, header),
        skipped=skipped,
        lines=columns.table.lines[rows].tolist(),
        kinds=[kinds[index] for index in kept],
        names=[labels[row] for row in rows],
        points=np.transpose([numbers(axis) for axis in axes])[rows],
        places=[{k: x[row] for k, x in places.items() if not np.isnan(x[row])} for row in rows],
        times=times[rows],
        dates=[dates[row] for row in rows],
        values=values[kept],
        noise=errors[kept],
        units=[units[row] for row in rows],
    )


@dataclass(frozen=True)
class _Columns:
    """A table whose columns are found by their roles. One that it lacks is empty."""

    table: "Table"
    roles: list[str]

    def words(self, role: str, default: str = "") -> list[str]:
        if role not in self.roles:
            return [default] * len(self.table.cells)
        return self.table.cells[:, self.roles.index(role)].tolist()

    def numbers(self, role: str) -> np.ndarray:
        if role not in self.roles:
            return np.full(len(self.table.cells), np.nan)
        return self.table.numbers([self.roles.index(role)], may_lack=True)[:, 0]

    def is_code(self, values: np.ndarray) -> np.ndarray:
        """Mark the codes for no value."""
        is_huge = np.isfinite(values) & (abs(values) > NO_FLOW)
        nodata = self.table.options.nodata
        is_given = np.isnan(values) if nodata == "nan" else values == float(nodata or "nan")
        return np.isin(values, MISSING_CODES) | is_huge | is_given

    def without(self, rows: np.ndarray, fault: str) -> tuple["_Columns", str]:
        """Leave out these rows, and say so."""
        table = self.table
        if rows.all():
            raise PcdlError(f"{table.origin} has no observations: every row has {fault}")
        rest = replace(
            self, table=replace(table, cells=table.cells[~rows], lines=table.lines[~rows])
        )
        listing = ", ".join(map(str, table.lines[rows][:LINES_LISTED]))
        if rows.sum() > LINES_LISTED:
            listing += f" and {rows.sum() - LINES_LISTED:,} more"
        lines = "lines" if rows.sum() > 1 else "line"
        return rest, f"Left out for {fault}: {lines} {listing}. " if rows.any() else ""


def _used_rows(columns: _Columns, may_be_empty: bool) -> tuple[_Columns, str]:
    """Leave out the rows that have a weight of zero or no value, and return a sentence on them."""
    columns, unweighted = columns.without(columns.numbers("weight") == 0, "a weight of 0")
    if "K" in columns.roles:  # such a line may still give K
        return columns, unweighted.strip()
    values = columns.numbers("value")
    lacking = columns.is_code(values) | (np.isnan(values) & may_be_empty)
    columns, missing = columns.without(lacking, "no value, or a code for none such as -9999")
    if missing:
        warnings.warn(f"{columns.table.origin}: {missing.strip()}", PcdlWarning, stacklevel=3)
    return columns, (unweighted + missing).strip()


def _noise(columns: _Columns, default: float | None) -> np.ndarray:
    """Return each row's own noise, or else one over its weight, or else the default."""
    noise, weights = columns.numbers("noise"), columns.numbers("weight")
    for row in np.flatnonzero(weights < 0).tolist():
        raise PcdlError(f"{columns.table.place(row)}: a weight cannot be negative")
    if (weights == 1).all():  # these only say which rows to use
        return np.where(np.isnan(noise), default or 1.0, noise)
    for row in np.flatnonzero(abs(noise * weights - 1) > 0.01).tolist():
        raise PcdlError(
            f"{columns.table.place(row)}: a weight is one over the noise, but the row has a weight "
            f"of {weights[row]:g} and a noise of {noise[row]:g}. Remove one of the columns"
        )
    noise = np.where(np.isnan(noise), 1 / weights, noise)
    return np.where(np.isnan(noise), default or np.nan, noise)


def _times(
    columns: _Columns, transient: bool, with_dates: bool
) -> tuple[np.ndarray, list[datetime | None]]:
    """Return the rows' times or their dates. A time beside a date is that of the day."""
    from pcdl.io.formats.tables.table import MISSING, is_numeric

    table, unset = columns.table, columns.numbers("none")
    clocks, days = (
        ["" if MISSING.fullmatch(word) else word for word in columns.words(role)]
        for role in ("time", "date")
    )
    is_number = any(map(is_numeric, clocks))
    if "date" in columns.roles and (is_number or (transient and not with_dates)):
        name = table.names[columns.roles.index("date")]
        raise PcdlError(
            f"{table.origin}: the column {name!r} is not read. Remove it, and give each row's "
            "whole time in a column time"
        )
    if not transient:
        if len(set(clocks) - {""}) > 1:
            raise PcdlError(
                f"{table.origin} has several times, but the problem is steady: remove the column"
            )
        return unset, [None] * len(unset)
    if is_number or not with_dates:
        return columns.numbers("time"), [None] * len(unset)
    spelled = [f"{day} {clock}".strip() for day, clock in zip(days, clocks, strict=True)]
    return unset, parse_dates(spelled, table.place)
