"""Find what each column of a table of observations holds, and refuse one that is not understood."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from pcdl.errors import PcdlError
from pcdl.io.formats import coordinates, names
from pcdl.io.formats.stored import pick_column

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
    "weight": r"(obs)?weights?|wt",
    "noise": r"(noise(std|sd)?|std(dev|ev)?|sd|sigma|standarddeviation)(c?m|ft)?",
    "value": r"(obs(erved)?|measured|hydraulic|piezometric)?"
    r"(p|h|press(ure)?|heads?|readings?|val(ues?)?|obs(erved|ervations?)?)"
    r"(obs(erved)?)?(m|ft|k?pa|bar|psi)?",
}
# What only a groundwater model's table holds.
PLACES = {
    "layer": r"(model)?lay(er)?(n[or]|num(ber)?|id)?",
    "depth": ROLES["z"],
    "elevation": r"(screen)?elev(ation)?(m|ft)?",
    "screen_top": r"(screentop|top(of)?screen)(elev(ation)?)?(m|ft)?",
    "screen_bottom": r"(screenbot(tom)?|bot(tom)?(of)?screen)(elev(ation)?)?(m|ft)?",
    "reach": r"reach(n[or]|num(ber)?|id)?",
}
GROUNDWATER = PLACES | {
    "name": r"(obs(ervation)?)?na?me",
    "x": r"east(m|ft)?",
    "y": r"north(m|ft)?",
}
LABEL = (
    r".*(id|name|note|comment|remark)s?|idx|index|n[or]|number|label|site|station|point|sensor|"
    r"bore(hole)?|piezometer|unnamed.*"
)
# These change what a row means, whether they hold numbers or words.
QUALIFIER = (
    r".*(layer|elev|screen|weight).*|(lay|aquifer|reach|lon(gitude)?|lat(itude)?|east|north|hour|"
    r"day|month|year|datum|status|flag|quality|valid|use|active|exclude)(m|ft)?"
)
DEGREES = r"(?i)^[xy]\W*(deg|°)"
LENGTHS = ("x", "y", "z", "depth", "elevation", "screen_top", "screen_bottom")
SHARED_UNITS = dict.fromkeys(LENGTHS, "places") | {"value": "values", "noise": "values"}


def is_on_map(path: Path, header: dict[str, str]) -> bool:
    on_map = bool(re.search("north|utm", header.get("y", "").lower()))
    if on_map and _bare(header.get("depth", "")).startswith("z"):
        raise PcdlError(f"{path}: on a map, z is ambiguous. Name that column elevation or depth")
    return on_map


def _bare(name: str) -> str:
    return "".join(names.words(name))


def role_of(name: str, roles: dict[str, str] = ROLES) -> str:
    return next((role for role, pattern in roles.items() if re.fullmatch(pattern, _bare(name))), "")


def find_roles(table: "Table", axes: str, with_k_column: bool, groundwater: bool) -> list[str]:
    """Return each column's role, or "". With no header, the coordinates come before the value."""
    header, chosen = table.names, table.options.column
    roles = [role_of(name) for name in header]
    if groundwater:
        roles = [role_of(name, GROUNDWATER) or role_of(name) for name in header]
    if axes == "xy" and "y" not in roles:  # a vertical section
        roles = ["y" if role == "z" else role for role in roles]
    if with_k_column and "kind" not in roles:
        roles = ["K" if names.is_permeability(n) else r for n, r in zip(header, roles, strict=True)]
    if chosen is not None:
        roles = ["" if role == "value" else role for role in roles]
        roles[pick_column(header, chosen, table.origin)] = "value"
    free = [i for i, role in enumerate(roles) if not role and table.is_numeric(i)]
    is_placed = groundwater and {"name", "well", "reach"} & set(roles)
    needed = () if is_placed or "kind" in roles else axes
    lacking = [role for role in (*needed, "value") if role not in roles]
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
        qualifies = role in ("", "value") and re.fullmatch(QUALIFIER, _bare(name))
        may_matter = (i in free and chosen is None) or qualifies
        if may_matter or (role == "z" and axes == "xy") or re.search(DEGREES, name):
            others = f"name, date, {', '.join(PLACES)}" if groundwater else "depth, well"
            raise PcdlError(
                f"{table.origin}: the column {name or i!r} is not understood, and may matter. "
                f"Remove it, or convert and rename it. pcdl reads {', '.join(axes)} (or easting "
                f"and northing) as lengths and not degrees, and {others}, kind, time, value, noise "
                "and weight"
            )
    if not {*needed, "value"} <= set(roles):
        raise PcdlError(
            f"{table.origin} must have the columns {', '.join(axes)} and value. Name them so in a "
            "header, or choose the value with --column"
        )
    return roles


def check_units(path: Path, header: dict[str, str], kinds: list[str], units: list[str]) -> None:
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
