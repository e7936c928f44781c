"""Choose the array that holds K among the arrays of a file."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.formats import names
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_size, reporting_read_errors
from pcdl.io.record import plane_of

Arrays = Mapping[str, Stored]

# Inputs and their solutions in the data sets of the paper's authors, of PDEBench and of FNO.
PAIRS = {"input": "output", "nu": "tensor", "coeff": "sol"}
MAX_LISTED = 20


def find(among: Iterable[str], key: str) -> str | None:
    """Return the name that is `key`, or else the only one that ends with it in any letter case."""

    def parts(name: str) -> str:
        return "/" + name.casefold().replace(".", "/").lstrip("/").removesuffix("/value")  # Octave

    exact = [name for name in among if name == key.lstrip("/")]
    found = exact or [name for name in among if parts(name).endswith(parts(key))]
    return found[0] if len(found) == 1 else None


def choose(arrays: Arrays, key: str | None, path: Path) -> str:
    """Return the name of the array to read: `key`, a known layout's input, or the only option."""
    if not arrays:
        raise PcdlError(f"{path} holds no array")
    if list(arrays) == [""]:
        return ""
    if key is not None:
        name = find(arrays, key)
        if name is None:
            raise PcdlError(f"{path} has no array {key!r}: --key takes one of {listing(arrays)}")
        return name
    found = candidates(arrays)
    if len(found) > 1:
        raise PcdlError(
            f"{path} holds several arrays: choose one with --key from {listing(found)}. A list of "
            "values needs --shape too"
        )
    (name,) = found
    if names.is_other_property(name):
        raise PcdlError(
            f"{path}: {name} is not named as a permeability. To read it, give --key={name}"
        )
    return name


def candidates(arrays: Arrays) -> Arrays:
    """Return the arrays that may be K: grids, and others whose name or size suggests it."""
    free = {name: stored for name, stored in arrays.items() if not stored.is_auxiliary} or arrays
    numeric = {name: x for name, x in free.items() if x.is_numeric and x.size > 1}
    grids = {name: x for name, x in free.items() if x.is_grid}
    known = {name: grids[name] for name in PAIRS if name in grids}
    if known or not grids:
        return known or numeric or free
    cells = min(stored.size for stored in grids.values())
    return {
        name: stored
        for name, stored in free.items()
        if name in grids
        or (name in numeric and stored.size % cells == 0)
        or (names.is_permeability(name) and (stored.size > 1 or stored.dtype.hasobject))
    }


def listing(arrays: Arrays) -> str:
    likely = sorted(arrays, key=lambda name: not names.is_permeability(name))
    return ", ".join(f"{name} {arrays[name].shape}" for name in likely[:MAX_LISTED])


def directions(arrays: Arrays, options: ReadOptions) -> dict[str, str]:
    """Return the array names of K along x, y and z, unless a single array is selected."""
    if options.key or set(arrays) & set(PAIRS):
        return {}
    return {a: name for a in "xyz" for name in arrays if names.direction_of(name) == a}


def choose_scalar(arrays: Arrays, options: ReadOptions, path: Path) -> str:
    """Return the name of the array of scalar K, and refuse a K that varies with direction."""
    named = directions(arrays, options)
    if not named:
        return choose(arrays, options.key, path)
    block = arrays[min(named.values())].block
    used = [named[axis] for axis in (plane_of(block) if block else "xyz") if axis in named]
    if not used or not all(are_equal(path, arrays, used[0], name, options) for name in used[1:]):
        raise PcdlError(
            f"{path}: permeability depends on direction, but K is a scalar. Choose one of "
            f"{', '.join(named.values())} with --key"
        )
    return used[0]


def are_equal(path: Path, arrays: Arrays, first: str, second: str, options: ReadOptions) -> bool:
    a, b = (load_whole(path, name, arrays[name], options) for name in (first, second))
    return np.array_equal(a, b, equal_nan=True)


def load_whole(path: Path, name: str, stored: Stored, options: ReadOptions) -> np.ndarray:
    if not stored.is_numeric:
        raise PcdlError(f"{path}[{name}] holds {stored.dtype.name} values: save plain real numbers")
    check_size((max(8 * stored.size, stored.scratch),), path, options.max_bytes, item_bytes=1)
    with reporting_read_errors(path):
        return stored.read().data
