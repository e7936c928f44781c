"""MATLAB's .mat: through SciPy up to version 7, and as HDF5 from version 7.3.

SciPy's compiled reader trusts the types and lengths that a file declares, so damage can crash it or
make it allocate gigabytes. The head of every variable is therefore read and checked here first.
"""

import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import matlab

from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored

PREAMBLE, LONGEST_HEAD = 128, 4096  # bytes
COMPRESSED = 15  # a type of element
ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1}  # by that type
CHAR, NUMERIC, OPAQUE = 4, range(6, 16), 17  # classes of variable
LOGICAL, COMPLEX = 0x200, 0x800  # its flags


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    version, _ = matlab.matfile_version(path, appendmat=False)
    if version == 2:
        from pcdl.io.formats import hdf5

        return hdf5.list_arrays(path, options)
    variables = list_version_4(path) if version == 0 else list_version_5(path)
    arrays: dict[str, Stored] = {}
    for name, shape, dtype in variables:
        if name:  # of two with one name, SciPy loads the first
            arrays.setdefault(name, Stored(shape, np.dtype(dtype), partial(load, path, name)))
    return arrays


def load(path: Path, name: str) -> np.ndarray:
    return matlab.loadmat(path, appendmat=False, variable_names=[name])[name]


def list_version_4(path: Path) -> Iterator[tuple[str, tuple[int, ...], type]]:
    for name, shape, kind in matlab.whosmat(path, appendmat=False):
        yield name, shape, float if kind == "double" else object


def list_version_5(path: Path) -> Iterator[tuple[str, tuple[int, ...], type]]:
    with path.open("rb") as file:
        order = "<" if file.read(PREAMBLE).endswith(b"IM") else ">"
        while tag := file.read(8):
            kind, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            if end > path.stat().st_size:
                raise ValueError("a variable runs past the end of the file")
            head = file.read(min(length, LONGEST_HEAD))
            if kind == COMPRESSED:
                head = zlib.decompressobj().decompress(head, LONGEST_HEAD)[8:]
            yield describe(head, order)
            file.seek(end)


def describe(head: bytes, order: str) -> tuple[str, tuple[int, ...], type]:
    """A variable's name, shape and type, from its elements: flags, dimensions, name, values."""
    (flags,) = struct.unpack_from(f"{order}I", head, 8)
    category = flags & 0xFF
    if category == OPAQUE:
        return "", (), object
    parts = elements(head[16:] + bytes(8), order)  # an empty cell array has no element of values
    (_, length, dimensions), (_, _, label), (kind, size, _) = itertools.islice(parts, 3)
    name, shape = label.decode("latin-1"), struct.unpack(f"{order}{length // 4}I", dimensions)
    sound = kind in ITEM_BYTES and size == math.prod(shape) * ITEM_BYTES[kind]
    if category not in NUMERIC:
        return name, shape, np.str_ if category == CHAR and sound else object
    if not sound:
        raise ValueError(f"the values of {name!r} do not match its shape {shape}")
    return name, shape, complex if flags & COMPLEX else bool if flags & LOGICAL else float


def elements(head: bytes, order: str) -> Iterator[tuple[int, int, bytes]]:
    """The type, length and content of each element. Only the last one taken may be incomplete."""
    while True:
        kind, length = struct.unpack_from(f"{order}II", head)
        if kind >> 16:  # up to four bytes are packed into the tag
            yield kind & 0xFFFF, kind >> 16, head[4:8][: kind >> 16]
            head = head[8:]
        else:
            yield kind, length, head[8 : 8 + length]
            head = head[8 + length + -length % 8 :]
