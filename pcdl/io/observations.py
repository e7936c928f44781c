"""Read a table of observations by its column names, and refuse a column that is not understood."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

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
    "value": r"(obs(erved)?|measured|hydraulic|piezometric)?"
    r"(p|h|press(ure)?|heads?|readings?|values?|obs(erved|ervations?)?)"
    r"(obs(erved)?)?(m|ft|k?pa|bar|psi)?",
}
LABEL = (
    r".*(id|name|note|comment|remark)s?|idx|index|n[or]|number|label|site|station|point|sensor|"
    r"bore(hole)?|piezometer|unnamed.*"
)
# These change what a row means, whether they hold numbers or words.
QUALIFIER = (
    r"(lay(er)?|elev(ation)?|screen.*|aquifer|weights?|lon(gitude)?|lat(itude)?|east|north|hour|"
    r"day|year|status|flag|quality|valid|use|active|exclude)(m|ft)?"
)
DEGREES = r"(?i)^[xy]\W*(deg|°)"
SHARED_UNITS = {"x": "places", "y": "places", "z": "places", "value": "values", "noise": "values"}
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
    axes = "xyz"[:ndim]
    roles = _find_roles(table, axes, with_k_column)
    header = dict(zip(roles, table.names, strict=True))

    def words(role: str, default: str = "") -> list[str]:
        return [row[roles.index(role)] if role in roles else default for row in table.cells]

    def numbers(role: str) -> np.ndarray:
        if role not in roles:
            return np.full(len(table.cells), np.nan)
        return table.numbers([roles.index(role)], may_lack=True)[:, 0]

    if "date" in roles and (transient or "time" in roles):
        raise PcdlError(
            f"{path}: the column {header['date']!r} is not read. Remove it, and give each row's "
            "whole time as one number in a column time"
        )
    if not transient and len(set(words("time")) - {""}) > 1:
        raise PcdlError(f"{path} has several times, but the problem is steady: remove the column")
    kinds, values, noise = words("kind", header["value"]), numbers("value"), numbers("noise")
    _check_units(path, header, kinds, words("unit"))
    kept = np.arange(len(values))
    if "K" in roles:  # each line gives two observations, and may lack either
        kinds += words("kind", header["K"])
        values, noise = np.r_[values, numbers("K")], np.r_[noise, np.full_like(noise, np.nan)]
        kept = np.flatnonzero(~np.isnan(values))
    rows = kept % len(table.cells)
    is_named = _role(header["value"] or "value") != "value" and options.column is None
    found = Observations(
        origin=table.origin,
        lines=table.lines[rows].tolist(),
        kinds=np.take(kinds, kept).tolist(),
        has_kinds="kind" in roles or is_named,
        wells=np.take(words("well"), rows).tolist(),
        points=np.transpose([numbers(axis) for axis in axes])[rows],
        times=numbers("time" if transient else "none")[rows],
        values=values[kept],
        noise=noise[kept],
        on_map="northing" in header.get("y", "").lower(),
    )
    for row, value in enumerate(found.values):
        if value in MISSING_CODES:
            raise found.error(row, f"{value:g} is a code for no value: remove the row")
    return found


def _bare(name: str) -> str:
    return "".join(names.words(name))


def _role(name: str) -> str:
    return next((role for role, pattern in ROLES.items() if re.fullmatch(pattern, _bare(name))), "")


def _find_roles(table: "Table", axes: str, with_k_column: bool) -> list[str]:
    """Return each column's role, or "". With no header, the coordinates come before the value."""
    header, chosen = table.names, table.options.column
    roles = [_role(name) for name in header]
    if axes == "xy" and "y" not in roles:  # a vertical section
        roles = ["y" if role == "z" else role for role in roles]
    if with_k_column and "kind" not in roles:
        roles = ["K" if names.is_permeability(n) else r for n, r in zip(header, roles, strict=True)]
    if chosen is not None:
        roles = ["" if role == "value" else role for role in roles]
        roles[pick_column(header, chosen, table.origin)] = "value"
    free = [i for i, role in enumerate(roles) if not role and table.is_numeric(i)]
    lacking = [role for role in (*axes, "value") if role not in roles]
    if any(header):
        free = [i for i in free if not re.fullmatch(LABEL, _bare(header[i])) and (i or header[i])]
    is_settled = not any(header) or (lacking == ["value"] and "kind" not in roles)
    if is_settled and len(free) == len(lacking):
        for role in lacking:
            roles[free.pop(0)] = role
    for i, (name, role) in enumerate(zip(header, roles, strict=True)):
        if role and roles.index(role) < i:
            first = header[roles.index(role)]
            raise PcdlError(f"{table.origin}: {first} and {name} both give the {role}: rename one")
        may_matter = (i in free and chosen is None) or re.fullmatch(QUALIFIER, _bare(name))
        if may_matter or (role == "z" and axes == "xy") or re.search(DEGREES, name):
            raise PcdlError(
                f"{table.origin}: the column {name or i!r} is not understood, and may matter. "
                f"Remove it, or convert and rename it. pcdl reads {', '.join(axes)} (or easting, "
                "northing and depth) as lengths and not degrees, and kind, well, time, value and "
                "noise"
            )
    if "value" not in roles or ("kind" not in roles and not set(axes) <= set(roles)):
        raise PcdlError(
            f"{table.origin} must have the columns {', '.join(axes)} and value. Name them so in a "
            "header, or choose the value with --column"
        )
    return roles


def _check_units(path: Path, header: dict[str, str], kinds: list[str], units: list[str]) -> None:
    """Refuse a quantity that is given in two units, since none is converted."""
    given = [(what, names.unit(header.get(role, ""))) for role, what in SHARED_UNITS.items()]
    for kind, unit in zip(kinds, units, strict=True):
        given.append((_bare(kind).replace("pressure", "head"), unit or names.unit(kind)))
    seen: dict[str, str] = {}
    for what, unit in given:
        if unit and coordinates.symbol(seen.setdefault(what, unit)) != coordinates.symbol(unit):
            raise PcdlError(
                f"{path} mixes the units {seen[what]} and {unit} for {what}. No unit is "
                "converted: give every row in the config's units"
            )
