"""Observing a solution: fields at coordinates and times, and the rates of wells."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.grid.interpolation import Interpolation
from pcdl.problems.system import System


def observe(
    problem: System | Grid,
    field: Float[Any, "..."],
    points: ArrayLike,
    times: ArrayLike | None = None,
) -> Float[Array, "... point"]:
    """Interpolate a field linearly to points. It works under `jit`, `vmap` and `grad`.

    Args:
        problem: A `Problem`, a `Transient` or a `Grid`.
        field: An input or an output, such as `solution["pressure"]`. Leading axes are kept.
        points: A list of (x, y), or of x or (x, y, z), in the grid's units.
        times: For a transient field, one time for each point. Between the problem's output times
            the interpolation is linear, so it is best to make these times output times.
    """
    grid = problem if isinstance(problem, Grid) else problem.physical_grid
    if isinstance(field, Mapping):
        raise PcdlError(f"observe takes one field of the solution: {', '.join(field)}")
    return _read(Interpolation.of(grid, points), problem, field, times)


def observe_wells(
    problem: System,
    solution: Mapping[str, Any],
    wells: Sequence[str] | None = None,
    times: ArrayLike | None = None,
) -> Float[Array, "... well"]:
    """Return the rates of the named wells, or of all, which are positive for injection.

    `times` gives one time for each named well, as in `observe`. A name may be repeated.
    """
    names = list(problem.traits.wells)
    if not names or "well_rates" not in solution:
        raise PcdlError("this problem has no wells, so there are no rates to observe")
    wells = names if wells is None else [wells] if isinstance(wells, str) else list(wells)
    unknown = [name for name in wells if name not in names]
    if unknown:
        raise PcdlError(f"there is no well {unknown[0]!r}: the wells are {', '.join(names)}")
    indices = np.array([[names.index(name) for name in wells]], int)
    choice = Interpolation((len(names),), indices, np.ones(indices.shape))
    return _read(choice, problem, solution["well_rates"], times)


def _read(where: Interpolation, problem: System | Grid, values: Any, times: Any) -> Any:
    if times is not None:
        if isinstance(problem, Grid) or not problem.time_shape:
            raise PcdlError("observing at times needs a transient problem")
        where = where.in_time(problem.coordinates["times"], times)
    return where(values if isinstance(values, np.ndarray) else jnp.asarray(values))
