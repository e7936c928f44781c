"""Checking that a grid is another resolution of a problem's domain."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcdl.arrays.stacks import format_shape
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.grid.schedule import alternatives


def same_domain(old: Grid, new: Grid) -> Grid:
    """Return the `new` grid, with the boundary conditions of the `old` one if it has none."""
    if not isinstance(new, Grid):
        raise PcdlError(f"give a pcdl.Grid, not {new!r}")
    before, after = (tuple(map(grid.extent, grid.axes)) for grid in (old, new))
    if len(before) != len(after) or not np.allclose(before, after, 1e-6, 0):
        raise PcdlError(
            f"the new grid must cover the same domain, {format_shape(before)}, not "
            f"{format_shape(after)}"
        )
    if old.active is not None and new.active is None:
        raise PcdlError("this domain has inactive cells, so the new grid needs its own `active`")
    if not new.boundaries:
        conditions = (x for sides in old.boundaries.values() for x in sides.values())
        if any("array" in _outline(condition) for condition in conditions):
            raise PcdlError("a boundary value varies along its side, so the new grid must give it")
        new = replace(new, boundaries=old.boundaries, periodic=new.periodic or old.periodic)
    new = replace(new, georeference=new.georeference or old.georeference)
    if new.periodic != old.periodic:
        raise PcdlError(f"the new grid must have the same periodic axes, {old.periodic}")
    for name, sides in new.boundaries.items():
        for side, condition in sides.items():
            trained = old.boundaries.get(name)
            if not trained or _outline(condition) != _outline(trained[side]):
                raise PcdlError(f"boundaries.{name}.{side} is not what the model was trained with")
    return replace(new, boundaries={**old.boundaries, **new.boundaries})


def _outline(condition: Any) -> list[Any]:
    """Return what of a boundary condition is the same at every resolution."""
    values = (x for given in vars(condition).values() for x in alternatives(given))
    return [type(condition), *("array" if np.ndim(x) else x for x in values)]
