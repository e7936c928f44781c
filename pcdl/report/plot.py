"""The one figure that a notebook needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcdl.arrays.checks import as_stack
from pcdl.arrays.stacks import count, take
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.io.record import Record
from pcdl.report.figures import Arrays, prediction_panels

COMPANIONS = ("_std", "_lower", "_upper")


def plot(
    K: Any,
    prediction: Arrays,
    reference: Arrays | None = None,
    *,
    index: int = 0,
    aspect: float | None = None,
    grid: Grid | None = None,
) -> Figure:
    """Plot the input at `index` and each field of `predict` or `simulate`, beside any reference.

    A `grid` gives the axes their units, the domain its proportions and any volume its rank. Without
    one the axes count points, and `aspect` may give the domain's height over its width. It shows a
    volume's middle layer, and the last of any times. `K` may be a record, which gives the grid.
    """
    if isinstance(K, Record):
        grid = grid or K.grid([np.shape(x) for x in prediction.values()])
        K = K.masked(grid.ndim).filled(np.nan)
    rank = max(map(np.ndim, prediction.values()), default=0) - ("times" in prediction)
    ndim = grid.ndim if grid else 3 if "flux_z" in prediction or rank > 3 else 2
    if ndim == 1:
        raise PcdlError("plot draws planes and volumes, and this grid is a line")
    if isinstance(K, Mapping):
        stack = {n: as_stack(x, n, ndim) if np.ndim(x) > 1 else np.ravel(x) for n, x in K.items()}
    else:
        stack = {"input": as_stack(K, "input", ndim)}
    if not -count(stack) <= index < count(stack):
        raise PcdlError(f"index {index} is beyond the {count(stack)} inputs")
    predicted = _fields(prediction, ndim, index)
    if not predicted:
        raise PcdlError("nothing to draw: the prediction holds no field")
    companions = {name + suffix for name in predicted for suffix in COMPANIONS}
    mean = {name: x for name, x in predicted.items() if name not in companions}
    std = {name: predicted[f"{name}_std"] for name in mean if f"{name}_std" in predicted}
    grid = grid or _grid_of_points(next(iter(mean.values())).shape, aspect)
    return prediction_panels(
        take(stack, index), _fields(reference or {}, ndim, index), mean, std, grid
    )


def _fields(results: Arrays, ndim: int, index: int) -> Arrays:
    """Return the fields among the results for one input, at the last of any times."""
    if "times" in results:
        rank = max(map(np.ndim, results.values()))
        results = {
            n: np.take(x, -1, -1 - ndim) for n, x in results.items() if np.ndim(x) == rank > ndim
        }
    names = [n for n, x in results.items() if np.ndim(x) >= ndim and not n.startswith("well_")]
    return {name: as_stack(np.asarray(results[name]), name, ndim)[index] for name in names}


def _grid_of_points(shape: tuple[int, ...], aspect: float | None) -> Grid:
    rows, columns = shape[-2:]
    width, height = (1.0, aspect) if aspect else (columns, rows)
    volume: dict[str, Any] = {"layers": shape[0], "depth": shape[0]} if len(shape) == 3 else {}
    return Grid(rows, columns, width, height, "cell", **volume)
