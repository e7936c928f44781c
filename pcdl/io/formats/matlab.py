"""Read MATLAB's .mat files: up to version 7 through SciPy, and version 7.3 as HDF5."""

import pickle
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import whosmat

from pcdl.errors import PcdlError
from pcdl.io.formats import hdf5
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_size

# A damaged file can crash SciPy's compiled reader, so that runs in a process of its own.
LOAD = """
import pickle, sys, scipy.io
pickle.dump(scipy.io.loadmat(sys.argv[1]), sys.stdout.buffer)
"""


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    if h5py.is_hdf5(path):
        return hdf5.list_arrays(path, options)
    with path.open("rb") as file:
        start = file.read(8)
        if not start.startswith(b"MATLAB") and 0 not in start[:4]:  # version 4 begins with a code
            raise PcdlError(
                f"cannot read {path}: it is no MAT-file. If it is Octave's text or binary format, "
                "write it with `save -v7`; if it is a plain table, rename it to .txt"
            )
        declared = whosmat(file)
    for _, shape, _ in declared:
        check_size(shape, path, options.max_bytes)
    child = subprocess.run([sys.executable, "-Pc", LOAD, path], capture_output=True, check=False)
    if child.returncode:
        raise ValueError("SciPy cannot load it")
    found = pickle.loads(child.stdout)
    return {
        key: stored
        for name, _, kind in declared
        if name in found and not name.startswith("__")
        for key, stored in flatten(name, found[name], kind)
    }


def flatten(name: str, value: Any, kind: str = "double") -> Iterator[tuple[str, Stored]]:
    """Yield a variable's name and array, or those of each field if it is a struct."""
    array = np.asarray(value)
    if array.dtype.names and array.size == 1:
        for field in array.dtype.names:
            yield from flatten(f"{name}.{field}", array[field].item())
    elif array.dtype.kind in "iu" and kind in ("double", "logical"):
        # MATLAB saves whole numbers in the smallest type that holds them, whatever their class.
        yield name, Stored.of(array.astype(float if kind == "double" else bool))
    else:
        yield name, Stored.of(array)
