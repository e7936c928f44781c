"""Read a table with a line for each cell, in any order, placed by its coordinates or indices."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from pcdl.errors import PcdlError
from pcdl.io.formats import coordinates, names
from pcdl.io.formats.stored import Stored, check_size, pick_column
from pcdl.io.formats.tables.table import Table

Ticks = tuple[Float[np.ndarray, " point"], Int[np.ndarray, " line"]]  # and each line's index


def as_grids(table: Table) -> dict[str, Stored]:
    """Return the chosen column, or K in each direction, as grids; {} if no cells are listed."""
    roles = find_roles(table)
    if not roles:
        return {}
    ticks = {role: ticks_of(table, column) for role, column in roles.items()}
    axes = [next((role for role in pair if role in roles), "") for pair in ("n", "kz", "yj", "xi")]
    shape = [len(ticks[role][0]) if role else 1 for role in axes]
    check_size(shape, table.origin, table.options.max_bytes)
    cells = np.ravel_multi_index([ticks[role][1] if role else 0 for role in axes], shape)
    again = np.setdiff1d(np.arange(len(cells)), np.unique(cells, return_index=True)[1])
    if len(again):
        raise PcdlError(
            f"{table.place(again[0])}: this cell is listed twice. If the table holds several "
            "fields, number them in a column realisation"
        )
    if math.prod(shape) > len(cells) and table.options.nodata != "nan":
        raise PcdlError(
            f"{table.origin} lists {len(cells)} cells, but their places span "
            f"{' x '.join(str(n) for n in shape if n > 1)}. If it is not cut short, scattered or "
            "rotated, and the others are inactive, give --nodata=nan"
        )
    given = {axis: table.names[roles[axis]] for axis in "xyz" if axis in roles}
    counts = dict(zip("zyx", shape[1:], strict=True))
    factors = coordinates.unit_factors({a: names.unit(given[a]) for a in given}, table.origin)
    points = {a: ticks[a][0] * factors[a] for a in given if len(ticks[a][0]) == counts[a]}
    facts = coordinates.measure(points, in_degrees=any(map(names.is_degrees, given.values())))
    arrays = {}
    for name, column in value_columns(table, roles).items():
        values = np.full(shape, np.nan)
        values.flat[cells] = table.numbers([column])[:, 0]
        stored = Stored.of_block(values)
        block = stored.block if counts["z"] > 1 else None
        arrays[name] = replace(stored, block=block, describe=lambda: facts)
    return arrays


def find_roles(table: Table) -> dict[str, int]:
    """Return the columns of coordinates and indices by role, if the header names two directions."""
    header = table.names
    if "".join(header).upper().startswith("ABC"):  # a spreadsheet's letters, with I and J
        return {}
    roles = {names.role(name): i for i, name in reversed(list(enumerate(header)))}
    roles = {role: i for role, i in roles.items() if role and table.is_numeric(i)}
    if len({names.DIRECTION[role] for role in roles if role != "n"}) < 2:
        return {}
    rest = [i for i in range(len(header)) if i not in roles.values() and table.is_numeric(i)]
    for i in rest:  # beside another column of values, k is a layer and not the permeability
        others = [header[other] for other in rest if other != i]
        is_layer = any(map(names.is_permeability, others)) or ("j" in roles and others)
        if header[i].lower() == "k" and is_layer and all(map(str.isdecimal, table.cells[:, i])):
            roles.setdefault("k", i)
    if not rest and set("xyz") <= set(roles):  # XYZ, in which z is the value
        del roles["z"]
    return roles


def value_columns(table: Table, roles: dict[str, int]) -> dict[str, int]:
    header, options = table.names, table.options
    is_key = options.key and options.key.casefold() in map(str.casefold, header)
    choice = options.key if is_key and options.column is None else options.column
    if choice is not None:
        return {"": pick_column(header, choice, table.origin)}
    rest = [i for i in range(len(header)) if i not in roles.values() and table.is_numeric(i)]
    rest = [i for i in rest if not names.INDEX.fullmatch(header[i])]
    likely = [i for i in rest if names.is_permeability(header[i])] or rest
    if len(likely) == 1 and not names.is_other_property(header[likely[0]]):
        return {"": likely[0]}
    if likely and all(names.direction_of(header[i]) for i in likely) and not options.key:
        return {header[i]: i for i in likely}
    listing = ", ".join(header[i] for i in rest) or "a column of numbers"
    raise PcdlError(f"{table.origin} lists cells: choose their K with --column from {listing}")


def ticks_of(table: Table, column: int) -> Ticks:
    """Return the distinct positions along an axis, with any regular gaps, and each line's index."""
    places = table.numbers([column], may_lack=True)[:, 0]
    if not np.isfinite(places).all():
        raise PcdlError(f"{table.place(int(np.isfinite(places).argmin()))}: the cell has no place")
    distinct = np.unique(places)
    gaps = np.diff(distinct)  # rounding may spell one place in several ways
    distinct = distinct[np.append(True, gaps > 1e-5 * gaps.max(initial=0))]
    ranks = np.searchsorted(distinct, places, "right") - 1
    role = names.role(table.names[column])
    is_index = role not in tuple("xyzn")
    steps = (distinct - distinct[0]) / (1 if is_index else np.diff(distinct).min(initial=np.inf))
    is_regular = np.all(abs(steps - steps.round()) < coordinates.ROUNDING)
    may_lack = is_index or (table.options.nodata == "nan" and role != "n")
    if may_lack and is_regular and steps[-1] < 10 * len(places):
        ranks = steps.round().astype(int)[ranks]
        distinct = np.linspace(distinct[0], distinct[-1], ranks.max() + 1)
    return distinct, ranks
