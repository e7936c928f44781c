"""HDF5. Data sets stay on disk, and nothing that points outside the file is followed."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import FIELD_NAMES, Stored, check_size


@dataclass(frozen=True)
class View:
    """A data set that opens its file for each read, so that no handle or lock is left behind."""

    path: Path
    name: str
    max_bytes: int
    reverse_axes: bool

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        with h5py.File(self.path, "r") as file:
            dataset = file[self.name]
            origin = f"{self.path}[{self.name}]"
            if dataset.is_virtual or dataset.external:
                raise PcdlError(f"{origin} keeps its values in other files: read those instead")
            # A chunk is expanded whole, however little of it is asked for.
            check_size(dataset.chunks or (), origin, self.max_bytes, dataset.dtype.itemsize)
            return dataset[index[::-1]].T if self.reverse_axes else dataset[index]


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"  # column-major, so HDF5 sees the axes reversed
    arrays = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and name[0] != "#":
            kind = item.attrs.get("MATLAB_class", b"") if from_matlab else b""
            dtype = np.dtype({b"logical": bool, b"char": object}.get(kind, item.dtype))
            shape = item.shape[::-1] if from_matlab else item.shape
            load = partial(View, path, name, options.max_bytes, from_matlab)
            arrays[name] = Stored(shape, dtype, load, streams=True)

    with h5py.File(path, "r") as file:
        file.visititems(note)  # visits hard links only
        if FIELD_NAMES in file.attrs:
            arrays.setdefault(FIELD_NAMES, Stored.of(np.asarray(file.attrs[FIELD_NAMES])))
    if not arrays:
        raise PcdlError(f"{path} holds no data set (links to other files are not followed)")
    return arrays
