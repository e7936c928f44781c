"""`simulate`: from a file and flags to a config, its solution, and the summary that is printed."""

import math
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from pcdl.app import percolation, records, simulation
from pcdl.app.cli import outputs
from pcdl.app.config.configs import assign, get_config
from pcdl.app.config.keys import BUILT_IN
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.arrays.checks import shapes_in
from pcdl.arrays.stacks import LONE_K
from pcdl.grid.grid import Grid
from pcdl.io import files, writers
from pcdl.io.formats.options import ReadOptions
from pcdl.io.record import Record

REFINED_POINTS = 2**20  # the most that it refines to unless it is asked for more


def simulate(
    flags: Namespace, options: ReadOptions, overrides: Mapping[str, Any], size: Sequence[float]
) -> tuple[dict[str, np.ndarray], Grid, dict[str, Any]]:
    """Return the arrays to write, their grid, and the summary."""
    outputs.protect_named(config := get_config(flags.config, overrides))
    record, case = _read(flags, options, config, size)
    for key, value in case.settings.items():
        assign(config, key, value)
    config.reference.refinement = _affordable(config, case.shape)
    if flags.refinement is not None:
        config.reference.refinement = flags.refinement
    for key, value in overrides.items():
        assign(config, key, value)
    if not (grid := percolation.blocked_grid(config, case.shape)):
        config = simulation.on_grid(config, case.shape)
        grid = Experiment(config).grid
    writers.check_output(flags.output, grid)

    has_own_wells = any(key.startswith("physics.wells") for key in overrides)
    result = simulation.solve_case(case, config, flags.tolerance, None if has_own_wells else record)
    summary = {"grid": _described(grid), "refinement": config.reference.refinement}
    summary |= {
        n: result[n].tolist() for n in ("total_flow", "effective_permeability") if n in result
    }
    if "well_rates" in result:
        summary |= _well_report(record, list(config.physics.wells), result)
    given = case.inputs if case.given is None else case.given
    return writers.named_inputs(given, result) | result, grid, summary


def _read(
    flags: Namespace, options: ReadOptions, config: ConfigDict, size: Sequence[float]
) -> tuple[Record | None, records.Case]:
    if config.inputs.kind not in BUILT_IN["inputs.kind"]:  # only a prior can name several inputs
        experiment = Experiment(resolve(config))
        shapes = shapes_in(experiment.data.take("test", 1), experiment.grid.shape)
        if LONE_K not in shapes:
            inputs = files.read_several(flags.input, options, shapes)
            settings = {f"grid.{name}": x for name, x in zip(records.EXTENTS, size, strict=False)}
            settings |= {"grid.centring": flags.centring} if flags.centring else {}
            shape = max(x.shape[1:] for x in inputs.values()) or experiment.grid.shape
            return None, records.Case(
                inputs, shape, settings | records.flow_boundaries(flags.flow), {}
            )
    volume = len(size) == 3 or bool(config.grid.layers) or "d" in (options.axes or "")
    volume = volume and (options.layer is None or len(size) == 3)
    active = None
    if config.grid.active is not None:
        active = Experiment(resolve(config)).grid.active
    record = files.record_of(flags.input, options, volume or flags.flow == "z", active)
    centring = flags.overrides.get("grid.centring", flags.centring)
    request = records.Request(size, centring, flags.flow, volume, layered=bool(options.key))
    return record, records.make_case(record, config, request)


def _well_report(
    record: Record | None, names: Sequence[str], result: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """Report each well's rates and pressures for each input, with their units."""

    def by_name(values: Float[np.ndarray, "n well"]) -> dict[str, list[float]]:
        return dict(zip(names, values.T.tolist(), strict=True))

    units, viscosity = (record.units, record.viscosity) if record else (None, None)
    product = f"mD {units.length} {units.pressure}" if units else "K x length x pressure"
    report = {
        "well_rates": by_name(result["well_rates"]),
        "well_rates_unit": f"{product}, for unit viscosity; injection is positive",
        "well_pressures": by_name(result["well_pressures"]),
    }
    if units and viscosity:
        report["water_rates"] = by_name(result["well_rates"] * units.darcy / viscosity)
        report["water_rates_unit"] = f"{units.rate} in the reservoir, at {viscosity:g} cP"
    return report


def _affordable(config: ConfigDict, shape: tuple[int, ...]) -> int:
    physics = config.physics
    if physics.wells or physics.multipliers or np.size(config.time.times):  # none is refined
        return 1
    most = int((REFINED_POINTS / math.prod(shape)) ** (1 / len(shape)) + 1e-9)
    return min(config.reference.refinement, max(1, most))


def _described(grid: Grid) -> dict[str, Any]:
    counts = zip(("columns", "rows", "layers"), reversed(grid.shape), strict=False)
    extents = zip(records.EXTENTS, map(grid.extent, grid.axes), strict=False)
    active = {} if grid.active is None else {"active_cells": int(np.sum(grid.active))}
    return {"centring": grid.centring, **dict(counts), **dict(extents), **active}
