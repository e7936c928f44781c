"""The one figure that a notebook needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcdl.app import records
from pcdl.arrays.checks import as_stack
from pcdl.arrays.stacks import count, each, take
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.io.record import Record
from pcdl.report import slices
from pcdl.report.canvas import Domain
from pcdl.report.figures import prediction_panels

NOT_FIELDS = ("_std", "_lower", "_upper")


def plot(
    K: Any,
    prediction: Mapping[str, np.ndarray],
    reference: Mapping[str, np.ndarray] | None = None,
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

    def at_the_end(results: Mapping[str, Any]) -> Mapping[str, Any]:
        rank = max(map(np.ndim, results.values()), default=0)
        if "times" not in results:
            return results
        axis = -4 if rank > 4 else -3
        return {n: np.take(x, -1, axis) for n, x in results.items() if np.ndim(x) == rank}

    def images(results: Mapping[str, Any]) -> dict[str, np.ndarray]:
        fields = {n: np.asarray(x) for n, x in results.items() if np.ndim(x) >= ndim}
        return {n: as_stack(x, n, ndim)[index] for n, x in fields.items() if n[:5] != "well_"}

    def planes(fields: Any) -> Any:
        return each(lambda x: x[len(x) // 2] if x.ndim > 2 else x, fields)

    if isinstance(K, Record):
        grid = grid or records.grid_of(K, [np.shape(x) for x in prediction.values()])
        K = records.masked_values(K, grid.ndim).filled(np.nan)
    prediction, reference = at_the_end(prediction), at_the_end(reference or {})
    given = K if isinstance(K, Mapping) else {"input": K}
    ndim = 3 if "flux_z" in prediction or max(map(np.ndim, prediction.values())) > 3 else 2
    ndim = max(2, grid.ndim) if grid else ndim
    stack = {
        n: as_stack(x, n, ndim) if np.ndim(x) > 1 or x is K else np.ravel(x)
        for n, x in given.items()
    }
    if not -count(stack) <= index < count(stack):
        raise PcdlError(f"index {index} is beyond the {count(stack)} inputs")
    predicted = planes(images(prediction))
    companions = {name + suffix for name in predicted for suffix in NOT_FIELDS}
    mean = {name: image for name, image in predicted.items() if name not in companions}
    std = {name: predicted[f"{name}_std"] for name in mean if f"{name}_std" in predicted}
    rows, columns = next(iter(mean.values())).shape if mean else (1, 1)
    domain = Domain(1.0, aspect) if aspect else Domain(columns, rows, ("column", "row"))
    return prediction_panels(
        planes(take(stack, index)),
        planes(images(reference or {})) or None,
        mean,
        std or None,
        slices.domain(grid) if grid else domain,
    )
