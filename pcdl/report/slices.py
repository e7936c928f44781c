"""Slice fields of any rank into the 2D images that figures draw."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pcdl.grid.boundary import X, Y, Z
from pcdl.grid.grid import Grid
from pcdl.report.canvas import SECTION, Domain


def domain(grid: Grid) -> Domain:
    box = Domain(grid.extent(X), grid.extent(Y), depth=grid.extent(Z))
    if not grid.georeference:
        return box
    ends = (grid.on_map(axis, at) for axis in (X, Y) for at in (0.0, grid.extent(axis)))
    return box._replace(labels=("easting", "northing"), on_map=tuple(map(float, ends)))


def planes(fields: Any, grid: Grid, times: Sequence[float] = ()) -> Any:
    """Return 2D slices: a volume's middle layer, and the first field's top layer and a section.

    Inactive cells become NaN. Outputs for each well are left out, and scalars stay. Over
    `times`, the first field is shown at three of them and the others at the last.
    """
    named = fields if isinstance(fields, Mapping) else {"input": fields}
    images: dict[str, Any] = {}
    for number, (name, values) in enumerate(named.items()):
        if np.shape(values)[-grid.ndim :] != grid.shape or name.startswith("well_"):
            images |= {} if np.ndim(values) else {name: values}
            continue
        values = np.where(grid.active_mask, values, np.nan)
        if times and values.ndim > grid.ndim:
            for i in [len(times) // 4, len(times) // 2] * (number == 0) + [-1]:
                snapshot = values[i, values.shape[1] // 2] if grid.ndim == 3 else values[i]
                images[f"{name} at {times[i]:.3g}"] = snapshot
            continue
        if grid.ndim == 2:
            images[name] = values
            continue
        layer, row = grid.shape[0] // 2, grid.shape[1] // 2
        if number == 0 and grid.shape[0] > 1:
            images[f"{name}, layer 0"] = values[..., 0, :, :]
            images[f"{name}{SECTION}{row}"] = values[..., row, :]
        images[f"{name}, layer {layer}"] = values[..., layer, :, :]
    return images
