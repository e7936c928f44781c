"""Read files of several named arrays: inputs with their solutions, or several inputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.fields.contents import PAIRS, Contents
from pcdl.io.fields.stack import FieldStack
from pcdl.io.fields.values import Fields
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import FIELD_NAMES, Stored, check_size, reporting_read_errors

if TYPE_CHECKING:  # it would bring in JAX
    from pcdl.grid.grid import Grid


def read_several(
    path: str | Path, options: ReadOptions, shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, np.ndarray]:
    """Read the arrays named in `shapes`, of any sign, with the samples on their first axis."""
    file, found = Contents.of(path, options), {}
    for name, shape in shapes.items():
        if name not in file.arrays:
            raise PcdlError(f"{path} must hold arrays named {', '.join(shapes)}, but has no {name}")
        array = file.load(name)
        if array.ndim < len(shape) or not array.size:
            raise PcdlError(f"{path}[{name}] has shape {array.shape}, but must be {shape} each")
        found[name] = array.reshape(-1, *array.shape[array.ndim - len(shape) :])
    return found


def read_pairs(
    path: str | Path,
    options: ReadOptions,
    outputs: Sequence[str],
    grid: "Grid | None" = None,
    check_domain: Callable[[FieldStack], object] = lambda _: None,
) -> tuple[Fields, dict[str, Fields]]:
    """Read K, and as many of `outputs` as the file holds. Those of wells are (count, wells)."""
    file = Contents.of(path, options)
    fields = [name for name in outputs if not name.startswith("well_")]
    of_wells = [name for name in outputs if name not in fields and name in file.arrays]
    others = {name: stored for name, stored in file.arrays.items() if name not in outputs}
    key = replace(file, arrays=others or file.arrays).choose_scalar()
    K = file.open(key, grid)
    check_domain(K)
    solutions = {}
    if not of_wells or file.arrays.keys() & {*fields, PAIRS.get(key, "output")}:
        for field, (name, channel) in _locate(file, key, fields, "d" in K.axes).items():
            solutions[field] = _read_like(K, name, file.arrays[name], channel, grid)
    for name in of_wells:
        rows = np.atleast_2d(file.load(name))
        if options.layer is not None and "d" not in K.axes:  # it then picks one input
            rows = rows[options.layer :][:1]
        if rows.ndim != 2 or len(rows) != len(K):
            raise PcdlError(
                f"{path}[{name}] has shape {file.arrays[name].shape}, but needs a row for each of "
                f"the {len(K)} input(s) and a column for each well"
            )
        solutions[name] = rows
    return K[:], solutions


def _locate(
    file: Contents, key: str, fields: Sequence[str], volume: bool
) -> dict[str, tuple[str, int | None]]:
    """Return the array name and the channel of each solution field that the file holds."""
    named = [field for field in fields if field in file.arrays and field != key]
    if named:
        return {field: (field, None) for field in named}
    name = PAIRS.get(key, "output")
    if name not in file.arrays or name == key:
        raise PcdlError(
            f"{file.path} holds no solutions: it needs an array {name!r}, or arrays named "
            f"{', '.join(fields)}. `simulate` solves a file of inputs"
        )
    shape = file.arrays[name].shape
    if len(shape) != (5 if volume else 4):
        return {fields[0]: (name, None)}
    listed = _channel_names(file)
    channels = listed or fields[: shape[1]]
    if len(channels) != shape[1] or not set(channels) & set(fields):
        raise PcdlError(
            f"{file.path}[{name}] has shape {shape}, whose second axis does not have channels for "
            f"{', '.join(fields)}: it holds {', '.join(listed) or 'no names for them'}"
        )
    return {field: (name, channels.index(field)) for field in fields if field in channels}


def _channel_names(file: Contents) -> list[str]:
    stored = file.arrays.get(FIELD_NAMES)
    if stored is None or stored.dtype.kind not in "SU":
        return []
    check_size(stored.shape, f"{file.path}[{FIELD_NAMES}]", 2**20, stored.dtype.itemsize)
    with reporting_read_errors(file.path):
        listed = np.ravel(stored.load(...)).tolist()
        return [(name.decode() if isinstance(name, bytes) else name).strip() for name in listed]


def _read_like(
    K: FieldStack, name: str, stored: Stored, channel: int | None, grid: "Grid | None"
) -> Fields:
    """Read an array laid out like the inputs `K`, ignoring the options that convert K's values."""
    options, rank = K.options, len(stored.shape)
    usual = {3: "dhw", 4: "ndhw", 5: "ncdhw"} if "d" in K.axes else {4: "nchw"}
    own = options.axes or stored.axes or K.axes
    axes = own if len(own) == rank and stored.shape != K.shape[1:] else usual.get(rank)
    shape = K.shape[1:] if rank < 4 and options.shape else None
    plain = ReadOptions(
        shape=shape, layer=options.layer, column=channel, axes=axes, max_bytes=options.max_bytes
    )
    stack = Contents(K.path, plain, {name: stored}).open(name, grid, is_k=False)
    if stack.shape != K.shape:
        raise PcdlError(
            f"{K.path}: the inputs have shape {K.shape}, but {name!r} has shape {stack.shape}"
        )
    return stack[:]
