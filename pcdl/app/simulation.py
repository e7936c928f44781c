"""Solve a config's problem for the inputs of an array or a file."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app import percolation, records, well_limits
from pcdl.app.config.configs import as_config, flatten, from_flat
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.arrays.checks import as_inputs, as_stack, shapes_in
from pcdl.arrays.stacks import count, take
from pcdl.errors import PcdlWarning, reporting_errors
from pcdl.io.record import Record
from pcdl.surrogate.results import with_coordinates


def simulate(
    K: Any, config: ConfigDict | str | None = None, *, tolerance: float | None = None
) -> dict[str, np.ndarray]:
    """Compute the reference solution on K's own grid, for `config`'s physics or the paper's.

    Darcy flow adds `inflow_<side>`, the `total_flow` through the domain, any `well_rates` and
    `well_pressures` and, where it is defined, the `effective_permeability`.

    Args:
        K: One field or a stack, or a dict of several inputs. If the config has `grid.layers`, a
            field is (layers, rows, columns). Masked cells are inactive. A record from
            `read_record` is solved on its own grid, with its wells.
        config: A config, or the name of one.
        tolerance: The relative error allowed, as for `solve`. With none, it is near rounding.
    """
    settings = as_config(config)
    if isinstance(K, Record):
        case = records.make_case(K, settings, records.Request(volume=bool(settings.grid.layers)))
        own = case.settings | ({"reference.refinement": 1} if case.wells else {})
        return solve_case(case, from_flat(flatten(settings) | own), tolerance, K)
    shape = _field_shape(K, settings.grid)
    if record := records.record_of_inputs(K, len(shape)):
        settings = from_flat(flatten(settings) | records.inactive_cells(record, shape, settings))
    if grid := percolation.blocked_grid(settings, shape):
        inputs, single = as_inputs(K, shapes_in(K, shape), active=grid.active)
        return percolation.no_flow(grid, settings, () if single else (count(inputs),))
    experiment = Experiment(on_grid(settings, shape))
    inputs, single = experiment.problem.checked(K)
    with reporting_errors("solving"):
        results = take(experiment.solve(inputs, tolerance), 0 if single else ...)
    return with_coordinates(results, experiment.problem)


def solve_case(
    case: records.Case, config: ConfigDict, tolerance: float | None, limits: Record | None
) -> dict[str, np.ndarray]:
    """Solve a case whose settings `config` has, holding its wells at the `limits` of its record."""

    def solve(wells: Mapping[str, Any]) -> dict[str, np.ndarray]:
        own = {"physics.wells": case.well_settings(wells)} if wells else {}
        settings = from_flat(flatten(config) | _counts(case.shape) | own)
        return case.through_thickness(simulate(case.inputs, settings, tolerance=tolerance))

    if not (limits and case.wells):
        return solve({})
    if np.size(config.time.times):
        message = f"{limits.origin}: the limits of its wells are not applied in time"
        warnings.warn(message, PcdlWarning, stacklevel=3)
        return solve(case.wells)
    is_closed = not Experiment(on_grid(config, case.shape)).grid.anchors("pressure")
    return well_limits.solve_within_limits(solve, limits, is_closed, tolerance)


def on_grid(config: ConfigDict, shape: tuple[int, ...]) -> ConfigDict:
    return resolve(flatten(config) | _counts(shape))


def _counts(shape: tuple[int, ...]) -> dict[str, int | None]:
    return dict(zip(("grid.layers", "grid.rows", "grid.columns"), (None, *shape)[-3:], strict=True))


def _field_shape(K: Any, grid: ConfigDict) -> tuple[int, ...]:
    own = (*[grid.layers] * bool(grid.layers), grid.rows, grid.columns)
    fields = [x for x in K.values() if np.ndim(x) > 1] if isinstance(K, Mapping) else [K]
    return as_stack(fields[0], "K", len(own)).shape[1:] if fields else own
