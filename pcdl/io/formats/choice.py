"""Choosing K among the arrays of a file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_size, reporting_read_errors
from pcdl.io.record import plane_of

# Inputs and their solutions in the data sets of the paper's authors, of PDEBench and of FNO.
PAIRS = {"input": "output", "nu": "tensor", "coeff": "sol"}


def choose(arrays: Mapping[str, Stored], key: str | None, path: Path) -> str:
    """The array asked for; else the input of a known layout; else the only possible one."""
    if not arrays:
        raise PcdlError(f"{path} holds no array")
    listing = ", ".join(f"{name} {stored.shape}" for name, stored in arrays.items())
    if list(arrays) == [""]:
        return ""
    if key is not None:
        for spell in (str, str.casefold):
            found = [name for name in arrays if spell(name) == spell(key.lstrip("/"))]
            if len(found) == 1:
                return found[0]
        raise PcdlError(f"{path} has no array {key!r}: --key takes one of {listing}")
    numeric = [name for name, stored in arrays.items() if stored.is_numeric]
    grids = [name for name in numeric if sum(size > 1 for size in arrays[name].shape) > 1]
    found = [name for name in arrays if name in PAIRS and name in grids] or grids or list(arrays)
    if len(found) > 1:
        raise PcdlError(f"{path} holds several arrays: choose one with --key from {listing}")
    return found[0]


def with_known_axes(key: str, stored: Stored, options: ReadOptions) -> Stored:
    """The published layouts put the fields first, whatever their number, and K has one channel."""
    shape = stored.shape
    if key in PAIRS and len(shape) == 3:
        return replace(stored, axes="nhw")
    if key in PAIRS and len(shape) == 4 and 1 not in shape[1::2] and options.column is None:
        return replace(stored, axes="ndhw")
    return stored


def directions(arrays: Mapping[str, Stored], options: ReadOptions) -> dict[str, str]:
    """The names of K along x, y and z, unless one array is asked for or is the input."""
    if options.key or set(arrays) & set(PAIRS):
        return {}
    return {a: name for a in "xyz" for name in arrays if name.lower() in (f"k{a}", f"perm{a}")}


def choose_scalar(arrays: Mapping[str, Stored], options: ReadOptions, path: Path) -> str:
    """As `choose`; but K by direction must be the same in the directions of its planes."""
    named = directions(arrays, options)
    if not named:
        return choose(arrays, options.key, path)
    block = arrays[min(named.values())].block
    first, *others = [named[a] for a in (plane_of(block) if block else "xyz") if a in named] or [""]
    if not first or not all(are_equal(path, arrays, first, name, options) for name in others):
        raise PcdlError(
            f"{path}: permeability depends on direction, but K is a scalar. Choose one of "
            f"{', '.join(named.values())} with --key"
        )
    return first


def are_equal(
    path: Path, arrays: Mapping[str, Stored], first: str, second: str, options: ReadOptions
) -> bool:
    a, b = (load_whole(path, name, arrays[name], options) for name in (first, second))
    return np.array_equal(a, b, equal_nan=True)


def load_whole(path: Path, name: str, stored: Stored, options: ReadOptions) -> np.ndarray:
    origin = f"{path}[{name}]" if name else str(path)
    if not stored.is_numeric:
        raise PcdlError(f"{origin} holds {stored.dtype.name} values: save plain real numbers")
    check_size(stored.shape, origin, options.max_bytes)
    with reporting_read_errors(path):
        return np.asarray(stored.load()[(slice(None),) * len(stored.shape)], float)
