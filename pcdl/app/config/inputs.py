"""Check the keys of a config's prior, and turn their files and functions into numbers."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl import priors
from pcdl.app.config.functions import is_record
from pcdl.app.config.keys import GAUSSIAN_ONLY, KEYS
from pcdl.errors import PcdlError, reporting_errors
from pcdl.grid.grid import Grid
from pcdl.io.files import read_array
from pcdl.priors.arguments import mean_field, numbers

ARGUMENTS = ("mean", "std", "length_scale", *GAUSSIAN_ONLY)


def resolve_inputs(inputs: ConfigDict, grid: Grid) -> None:
    """Replace the prior's settings with JSON values, and refuse any that its kind would ignore."""
    if isinstance(inputs.mean, str | os.PathLike):
        inputs.mean = read_array(os.fspath(inputs.mean), grid=grid)[0]
    elif callable(inputs.mean):
        with reporting_errors("inputs.mean"):
            inputs.mean = inputs.mean(*map(grid.coordinate, grid.axes))
    with _naming_keys():
        inputs.mean = mean_field(grid, inputs.mean).tolist()
        for name in ("length_scale", "angle", "points", "values", "noise"):
            value = numbers(name, inputs[name]).tolist()
            inputs[name] = tuple(value) if isinstance(value, list) else value
    if not isinstance(kind := inputs.kind, str) or kind == "gaussian" or inputs.file:
        return
    ignored = [name for name in GAUSSIAN_ONLY if inputs[name] != KEYS[f"inputs.{name}"][0]]
    if ignored:
        raise PcdlError(f"inputs.{ignored[0]} needs inputs.kind=gaussian, not {kind}")
    if kind != "kle" and np.any(inputs.mean):
        raise PcdlError(f"inputs.mean needs inputs.kind=kle or gaussian, not {kind}")
    if kind == "kle" and np.ndim(inputs.length_scale):
        raise PcdlError("an inputs.length_scale for each axis needs inputs.kind=gaussian, not kle")


def as_one_prior(kind: Any) -> Any:
    """Combine a dict of priors into one, and leave any other `inputs.kind` as it is."""
    return priors.combine(kind) if isinstance(kind, Mapping) and not is_record(kind) else kind


def gaussian_prior(inputs: ConfigDict, grid: Grid) -> priors.Prior:
    with _naming_keys():
        return priors.gaussian(grid, **{name: inputs[name] for name in ARGUMENTS})


def kle_prior(inputs: ConfigDict, grid: Grid, terms: int) -> priors.Prior:
    if np.ndim(inputs.length_scale):
        raise PcdlError("a KLE takes one inputs.length_scale, not one for each axis")
    with _naming_keys():
        return priors.kle(grid, terms, inputs.length_scale, inputs.std, inputs.mean)


@contextmanager
def _naming_keys() -> Iterator[None]:
    """Name the config's key in an error that begins with a prior's argument."""
    try:
        yield
    except PcdlError as error:
        raise PcdlError(re.sub(rf"^({'|'.join(ARGUMENTS)})\b", r"inputs.\1", str(error))) from None
