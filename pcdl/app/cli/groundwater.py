"""`simulate` for a MODFLOW 6 model: its heads, flows and water budget, for each stress period."""

import warnings
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from pcdl.app.cli import outputs
from pcdl.equations.aquifers.aquifer import Aquifer, located
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.grid import Grid
from pcdl.io import writers
from pcdl.io.formats.options import ReadOptions
from pcdl.io.modflow.loading import ROUTE
from pcdl.io.modflow.reader import read_modflow
from pcdl.solvers.solve import solve

OTHER_FLAGS = ("config", "overrides", "refinement", "centring", "size", "flow")
BY_REACH = ("stream_stage", "stream_upstream_flow", "stream_downstream_flow", "streams_rates")


def _drying(aquifer: Aquifer, heads: np.ndarray) -> str:
    for period, dry in enumerate(aquifer.is_dry(heads), 1):
        if dry.any():
            return f"in period {period} the aquifer goes dry {located(dry)}"
    saturation = np.asarray(aquifer.saturation(heads)).min(0)
    driest = located(saturation == saturation.min())
    return f"the aquifer goes dry, since no solution is wet. It is driest {driest}"


def simulate(flags: Namespace, options: ReadOptions) -> tuple[dict[str, Any], Grid, dict[str, Any]]:
    """Return the arrays to write, their grid, and the summary."""
    aquifer = read_modflow(flags.input, options.include_root)
    allowed = vars(ReadOptions(include_root=options.include_root, simplify=options.simplify))
    reading = [name for name, x in vars(options).items() if x != allowed[name]]
    for name in [name for name in OTHER_FLAGS if getattr(flags, name)] + reading:
        flag = "config.KEY" if name == "overrides" else name
        raise PcdlError(
            f"a MODFLOW model is solved whole, as it is written, so it takes no --{flag}"
        )
    outputs.protect(flags.input)
    problem, grid = aquifer.problem, aquifer.grid
    writers.check_output(flags.output, grid)
    is_on_grid = flags.output.suffix.lower() not in writers.ARRAY_WRITERS
    if is_on_grid and grid.georeference is None:
        message = "the grid is rotated, so its outputs are not placed on a map"
        warnings.warn(message, PcdlWarning, stacklevel=2)
    with jax.enable_x64(), warnings.catch_warnings(action="ignore", category=PcdlWarning):
        solution = solve(problem, aquifer.k, tolerance=flags.tolerance, last_iterate=True)
        budget = jax.device_get(aquifer.budget(solution))
    fields = {
        name: np.reshape(x, (-1, *grid.shape))
        for name, x in jax.device_get(solution).items()
        if name == "head" or name.startswith("flow_") or name.endswith("_inflow")
    }
    if solution.status == "dry":
        raise PcdlError(
            f"{flags.input}: {_drying(aquifer, fields['head'])}. Dry cells need the NEWTON option. "
            + ROUTE
        )
    if not solution.converged:
        advice = solution.status.advice  # type: ignore[union-attr]
        raise PcdlError(f"{flags.input} did not converge: {advice.rstrip('.')}. {ROUTE}")
    shape = (len(aquifer.periods), grid.layers or 1, *grid.shape[-2:])
    dry = aquifer.is_dry(fields["head"])
    arrays = {"head": fields["head"]} | fields | ({"dry": dry} if aquifer.upstream else {})
    arrays = {name: np.where(grid.active_mask, x, np.nan) for name, x in arrays.items()}
    if not is_on_grid:
        arrays = {name: x.reshape(shape) for name, x in arrays.items()}
    times = np.cumsum([period.length for period in aquifer.periods])
    summary: dict[str, Any] = dict(
        zip(("periods", "layers", "rows", "columns"), map(int, shape), strict=True)
    )
    summary["times"] = times.tolist()
    summary["dry_cells"] = dry.reshape(len(times), -1).sum(1).tolist()
    summary["budget"] = {name: np.ravel(x).tolist() for name, x in budget.items()}
    return arrays | _streams(aquifer, solution) | {"times": times}, grid, summary


def _streams(aquifer: Aquifer, solution: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return the outputs by period and reach, and each reach's layer, row and column."""
    if "streams" not in aquifer.tables:
        return {}
    cells = aquifer.tables["streams"].cells
    arrays = {name: np.reshape(np.asarray(solution[name]), (-1, len(cells))) for name in BY_REACH}
    return arrays | {
        "stream_cells": np.transpose(np.unravel_index(cells, aquifer.layers.active.shape))
    }
