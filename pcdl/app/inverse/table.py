"""Read a table of wells as the arguments of `InverseModel.invert`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pcdl.app.inversion import kinds
from pcdl.arrays.stacks import LONE_K
from pcdl.errors import PcdlError
from pcdl.io.formats.options import ReadOptions
from pcdl.io.observations import read_mixed_observations
from pcdl.problems.system import System


def read_wells(path: Path, options: ReadOptions, problem: System, noise: float) -> dict[str, Any]:
    """Return `points`, `readings`, `noise` and `known`. A row's own noise comes before `noise`."""
    grid, name = problem.grid, problem.space.names[0]
    table = read_mixed_observations(path, options, grid.ndim, False, with_k_column=True)
    ones = np.ones((1, *grid.shape))
    observable = kinds.observable(problem, {LONE_K: ones}, dict.fromkeys(problem.space.names, ones))
    found = kinds.match(table, [kind for kind in observable if kind.is_input or kind.name == name])
    is_k = np.array([kind.is_input for kind in found])
    # Measured K is exact, so it needs no noise.
    stds = np.where(is_k, 1, np.where(np.isnan(table.noise), noise, table.noise))
    kinds.check_rows(replace(table, noise=stds), found, problem, {})
    if is_k.all():
        raise PcdlError(f"{table.origin} has no observations of {name}")
    pairs = zip(found, table.values, strict=True)
    with np.errstate(over="ignore"):
        k = [np.power(kind.base, x) if kind.base else x for kind, x in pairs if kind.is_input]
    return {
        "points": table.points[~is_k],
        "readings": table.values[~is_k],
        "noise": stds[~is_k],
        "known": (table.points[is_k], np.array(k)),
    }
