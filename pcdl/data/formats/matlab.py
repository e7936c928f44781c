"""MATLAB's .mat: through SciPy up to version 7, and as HDF5 from version 7.3."""

from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import matlab

from pcdl.data.formats.options import ReadOptions
from pcdl.data.formats.stored import Stored

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
DTYPES = {name: name for name in ["double", "single", *INTEGERS]} | {"logical": "?", "char": "U1"}


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    if matlab.matfile_version(path, appendmat=False)[0] == 2:
        from pcdl.data.formats import hdf5

        return hdf5.list_arrays(path, options)
    return {
        name: Stored(shape, np.dtype(DTYPES.get(kind, object)), partial(load, path, name))
        for name, shape, kind in matlab.whosmat(path, appendmat=False)
    }


def load(path: Path, name: str) -> np.ndarray:
    return matlab.loadmat(path, appendmat=False, variable_names=[name])[name]
