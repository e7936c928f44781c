"""Read a table of observations by its column names, and refuse a column that is not understood."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from pcdl.arrays.checks import check_finite
from pcdl.errors import PcdlError
from pcdl.io.formats import coordinates, names
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import pick_column, reporting_read_errors
from pcdl.io.formats.suffixes import TABLES, format_of

if TYPE_CHECKING:  # it would bring in pandas
    from pcdl.io.formats.tables.table import Table

# What each column holds, by the words of its name run together.
ROLES = {
    "x": r"(utm)?(x|easting)(co?ord(inate)?|pos(ition)?|loc(ation)?)?(k?m|ft|utm)?",
    "y": r"(utm)?(y|northing)(co?ord(inate)?|pos(ition)?|loc(ation)?)?(k?m|ft|utm)?",
    "z": r"(z|depth)(co?ord(inate)?|pos(ition)?|loc(ation)?)?(k?m|ft)?",
    "kind": r"kind|type|quantity|variable",
    "well": r"well(name|id)?",
    "time": r"t|time(s|h|d|min|sec|hours|days|years)?",
    "date": r"date.*|timestamp",
    "unit": r"units?",
    "noise": r"(noise(std|sd)?|std(dev|ev)?|sd|sigma|standarddeviation)(c?m|ft)?",
    "value": r"(obs(erved)?|measured|hydraulic)?(p|h|press(ure)?|heads?|readings?|values?|"
    r"obs(erved|ervations?)?)(obs(erved)?)?(m|ft|k?pa|bar|psi)?",
}
LABEL = r"|.*(id|name|note|comment|remark)s?|idx|index|n[or]|number|label|site|station|unnamed.*"
# These change what a row means, whether they hold numbers or words.
QUALIFIER = (
    r"(lay(er)?|elev(ation)?|screen.*|aquifer|weights?|lon(gitude)?|lat(itude)?|east|north|hour|"
    r"day|year|status|flag|quality|valid|use|active|exclude)(m|ft)?"
)
DEGREES = r"(?i)^[xy]\W*(deg|°)"
MISSING_CODES = (-999, -999.25, -999.99, -9999, -99999)


@dataclass(frozen=True)
class Observations:
    """Holds the rows of a table of observations. A number that a row leaves out is NaN."""

    origin: str
    lines: list[int]
    kinds: list[str]  # in a table with no such column, the name of the values' column
    has_kinds: bool  # if not, the values are of the problem's first field, or of K if so named
    wells: list[str]
    points: Float[np.ndarray, "row axis"]
    times: Float[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]
    noise: Float[np.ndarray, " row"]
    on_map: bool = False  # whether the points are eastings and northings

    def error(self, row: int, fault: str) -> PcdlError:
        return PcdlError(f"{self.origin}, line {self.lines[row]}: {fault}")


def read_observations(
    path: Path, options: ReadOptions, ndim: int
) -> tuple[Float[np.ndarray, "point axis"], Float[np.ndarray, " point"]]:
    """Return the points and the values of a table that observes a single field."""
    found = read_mixed_observations(path, options, ndim, transient=False)
    others = [kind for kind in found.kinds if found.has_kinds and _role(kind) != "value"]
    if others or not np.isnan(found.noise).all():
        raise PcdlError(
            f"{found.origin} gives {others[0] if others else 'noise'!r}, but a run takes only "
            "pressures, in a column named value, and --noise: give --config in place of --workdir"
        )
    check_finite(np.c_[found.points, found.values], str(path))
    return found.points, found.values


def read_mixed_observations(
    path: Path, options: ReadOptions, ndim: int, transient: bool, with_k_column: bool = False
) -> Observations:
    """Read a table whose rows may each have their own kind, well, time and noise.

    `with_k_column` lets a table with no kinds give K in a column beside the observed values.
    """
    from pcdl.io.formats.tables.table import read

    if format_of(path) != TABLES:
        raise PcdlError(f"{path} is no table of observations: save it as CSV or .xlsx")
    with reporting_read_errors(path):
        table = read(path, options)
    if table.is_ragged:
        short = table.place(table.cells[:, -1].tolist().index(""))
        raise PcdlError(f"{short}: it has too few cells. Separate them by commas, or write NA")
    columns = _find_columns(table, "xyz"[:ndim], with_k_column)
    count = len(table.cells)

    def words(role: str, default: str = "") -> np.ndarray:
        return table.cells[:, columns[role]] if role in columns else np.full(count, default, object)

    def numbers(role: str) -> np.ndarray:
        return (
            table.numbers([columns[role]], may_lack=True)[:, 0]
            if role in columns
            else np.full(count, np.nan)
        )

    header = {role: table.names[column] for role, column in columns.items()}
    if "date" in columns and (transient or "time" in columns):
        raise PcdlError(
            f"{table.origin}: the column {header['date']!r} is not read. Remove it, and give each "
            "row's whole time as one number in a column time"
        )
    if not transient and len(set(words("time")) - {""}) > 1:
        raise PcdlError(f"{path} has several times, but the problem is steady: remove the column")
    kinds, values, noise = words("kind", header["value"]), numbers("value"), numbers("noise")
    _check_units(table, header, kinds, words("unit"))
    rows = np.arange(count)
    if "K" in columns:  # a well may lack either value
        kinds = np.r_[kinds, [header["K"]] * count]
        values, noise = np.r_[values, numbers("K")], np.r_[noise, np.full(count, np.nan)]
        rows = np.flatnonzero(~np.isnan(values))
    for row in np.flatnonzero(np.isin(values, MISSING_CODES)).tolist():
        raise PcdlError(
            f"{table.place(row % count)}: {values[row]:g} is a code for no value: remove the row"
        )
    is_named = header["value"] and _role(header["value"]) != "value" and options.column is None
    return Observations(
        table.origin,
        table.lines[rows % count].tolist(),
        kinds[rows].tolist(),
        "kind" in columns or bool(is_named),
        words("well")[rows % count].tolist(),
        np.stack([numbers(axis) for axis in "xyz"[:ndim]], axis=1)[rows % count],
        numbers("time" if transient else "")[rows % count],
        values[rows],
        noise[rows],
        on_map="northing" in header.get("y", "").lower(),
    )


def _bare(name: str) -> str:
    return "".join(names.words(name))


def _role(name: str) -> str:
    return next((role for role, pattern in ROLES.items() if re.fullmatch(pattern, _bare(name))), "")


def _find_columns(table: "Table", axes: str, with_k_column: bool) -> dict[str, int]:
    """Return the column of each role. With no header, the coordinates come before the value."""
    header, chosen = table.names, table.options.column
    roles = [_role(name) for name in header]
    if axes == "xy" and "y" not in roles:  # a vertical section
        roles = ["y" if role == "z" else role for role in roles]
    if with_k_column and "kind" not in roles:
        roles = ["K" if names.is_permeability(n) else r for n, r in zip(header, roles, strict=True)]
    if chosen is not None:
        roles = ["" if role == "value" else role for role in roles]
        roles[pick_column(header, chosen, table.origin)] = "value"
    free = [
        i
        for i, name in enumerate(header)
        if not roles[i]
        and table.is_numeric(i)
        and not (any(header) and re.fullmatch(LABEL, _bare(name)))
    ]
    lacking = [role for role in (*axes, "value") if role not in roles]
    if len(free) == len(lacking) and (
        not any(header) or (lacking == ["value"] and "kind" not in roles)
    ):
        for role in lacking:
            roles[free.pop(0)] = role
    for i, name in enumerate(header):
        if i > 0 and any(header) and not name and not roles[i] and table.is_numeric(i):
            row = int(np.argmax(table.cells[:, i] != ""))
            raise PcdlError(f"{table.place(row)}: it has more cells than the header has names")
        is_unknown = (name and i in free and chosen is None) or re.fullmatch(QUALIFIER, _bare(name))
        if is_unknown or (roles[i] == "z" and axes == "xy") or re.search(DEGREES, name):
            raise PcdlError(
                f"{table.origin}: the column {name!r} is not understood, and may matter. Remove "
                f"it, or convert and rename it. pcdl reads {', '.join(axes)} (or easting, northing "
                "and depth) as lengths and not degrees, and kind, well, time, value and noise"
            )
    columns = {role: i for i, role in enumerate(roles) if role}
    for role in columns:
        if roles.count(role) > 1:
            both = f"{header[roles.index(role)]} and {header[columns[role]]}"
            raise PcdlError(f"{table.origin}: the columns {both} both give the {role}: rename one")
    if "value" not in columns or ("kind" not in columns and not set(axes) <= set(columns)):
        raise PcdlError(
            f"{table.origin} must have the columns {', '.join(axes)} and value. Name them so in a "
            "header, or choose the value with --column"
        )
    return columns


def _check_units(
    table: "Table", header: dict[str, str], kinds: Iterable[str], units: Iterable[str]
) -> None:
    """Refuse a quantity that is given in two units, since none is converted."""
    given = [("the coordinates", names.unit(header.get(axis, ""))) for axis in "xyz"]
    given += [
        ("the values and their noise", names.unit(header.get(role, "")))
        for role in ("value", "noise")
    ]
    for kind, unit in zip(kinds, units, strict=True):
        given.append(
            (_bare(kind).replace("pressure", "head") or "the values", unit or names.unit(kind))
        )
    seen: dict[str, str] = {}
    for what, unit in given:
        if unit and coordinates.symbol(seen.setdefault(what, unit)) != coordinates.symbol(unit):
            raise PcdlError(
                f"{table.origin} mixes the units {seen[what]} and {unit} for {what}. No unit is "
                "converted: give every row in the config's units"
            )
