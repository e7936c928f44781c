"""Read NumPy's .npy and .npz files. Plain data are memory-mapped, and nothing is unpickled."""

import struct
import zipfile
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_size

ZIP_ENTRY = struct.Struct("<26xHH")  # a local header ends with the lengths of a name and an extra


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            shape, _, dtype = read_header(file)
        # It is mapped anew for each read, so that pages already read do not stay in memory.
        return {"": Stored(shape, dtype, lambda index: np.load(path, "r")[index])}
    with zipfile.ZipFile(path) as archive:
        return {
            member.filename.removesuffix(".npy"): declare(path, archive, member, options.max_bytes)
            for member in archive.infolist()
            if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX")
        }


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if npy_format.read_magic(stream) == (1, 0):
        return npy_format.read_array_header_1_0(stream)
    return npy_format.read_array_header_2_0(stream)


def declare(
    path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, max_bytes: int
) -> Stored:
    """Describe an array of an .npz file, which `np.load` could only load whole."""
    with archive.open(member) as stream:
        shape, is_fortran, dtype = read_header(stream)
        header_bytes = stream.tell()

    @cache
    def inflate() -> np.ndarray:
        check_size(shape, path, max_bytes, dtype.itemsize)
        with np.load(path) as arrays:
            return arrays[member.filename]

    @cache
    def find_start() -> int:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            while stream.read(2**20):  # zipfile verifies the checksum at the end
                pass
        with path.open("rb") as file:
            file.seek(member.header_offset)
            return sum(ZIP_ENTRY.unpack(file.read(ZIP_ENTRY.size))) + file.tell() + header_bytes

    def read_mapped(index: Any) -> np.ndarray:
        return np.memmap(path, dtype, "r", find_start(), shape, "F" if is_fortran else "C")[index]

    if member.compress_type == zipfile.ZIP_STORED:
        return Stored(shape, dtype, read_mapped)
    return Stored(shape, dtype, lambda index: inflate()[index])
