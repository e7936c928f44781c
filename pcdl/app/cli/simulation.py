"""`simulate`: from a file and flags to a problem, its solution, and the summary that is printed."""

import math
import warnings
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from pcdl.app import simulation
from pcdl.app.cli import outputs
from pcdl.app.config.configs import get_config
from pcdl.app.config.keys import BUILT_IN
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.records import check_several
from pcdl.arrays.checks import shapes_in
from pcdl.arrays.stacks import LONE_K
from pcdl.equations.reference import can_refine
from pcdl.errors import PcdlWarning
from pcdl.grid.grid import Grid
from pcdl.io import files, writers
from pcdl.io.formats.options import ReadOptions
from pcdl.io.pairs import read_several
from pcdl.io.record import EXTENTS, LEFT_OUT, Record, counts_of
from pcdl.io.reservoir import Domain

REFINED_POINTS = 2**20  # the most that it refines to unless it is asked for more


def simulate(
    flags: Namespace, options: ReadOptions, overrides: Mapping[str, Any], size: Sequence[float]
) -> tuple[dict[str, np.ndarray], Grid, dict[str, Any]]:
    """Return the arrays to write, their grid, and the summary."""
    if flags.refinement is not None:
        overrides = {"reference.refinement": flags.refinement, **overrides}
    config = get_config(flags.config, overrides)
    outputs.protect_named(config)
    record, job = _read(flags, options, config, size)
    grid, refinement = job.problem.grid, config.reference.refinement
    writers.check_output(flags.output, grid)
    if not can_refine(job.problem.reference):
        refinement = 1
    elif "reference.refinement" not in overrides:
        affordable = int((REFINED_POINTS / math.prod(grid.shape)) ** (1 / grid.ndim) + 1e-9)
        refinement = min(refinement, max(1, affordable))

    result = job.run(refinement, flags.tolerance)
    summary = {"grid": _described(grid), "refinement": refinement}
    totals = ("total_flow", "effective_permeability")
    summary |= {name: result[name].tolist() for name in totals if name in result}
    if "well_rates" in result:
        summary |= _well_report(record, job.problem.traits.wells, result)
    if job.left_out:
        summary[LEFT_OUT] = job.left_out
    given = job.inputs if job.given is None else job.given
    return writers.named_inputs(given, result) | result, grid, summary


def _read(
    flags: Namespace, options: ReadOptions, config: ConfigDict, size: Sequence[float]
) -> tuple[Record | None, simulation.Simulation]:
    if config.inputs.kind not in BUILT_IN["inputs.kind"]:  # only a prior can name several inputs
        experiment = Experiment(resolve(config))
        shapes = shapes_in(experiment.data.take("test", 1), experiment.grid.shape)
        if LONE_K not in shapes:
            config.grid.update(dict(zip(EXTENTS, size, strict=False)))
            config.grid.centring = flags.centring or config.grid.centring
            if flags.flow:
                config.physics.boundary = simulation.pressure_drop(flags.flow)
            inputs = read_several(flags.input, options, shapes)
            job = simulation.of_arrays(inputs, config)
            grid = job.problem.grid
            shapes = {name: x.shape[1:] for name, x in inputs.items()}
            return None, job._replace(left_out=check_several(flags.input, options, shapes, grid))
    volume = len(size) == 3 or bool(config.grid.layers) or "d" in (options.axes or "")
    volume = volume and (options.layer is None or len(size) == 3)
    active = None if config.grid.active is None else resolve(config).grid.active
    record = files.record_of(flags.input, options, volume or flags.flow == "z", active)
    centring = flags.overrides.get("grid.centring", flags.centring)
    domain = Domain(size, centring, flags.flow, volume, layered=bool(options.key))
    return record, simulation.of_record(record, config, domain, options.simplify, flags.overrides)


def _well_report(
    record: Record | None, names: Sequence[str], result: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """Report each well's rates and pressures for each input, with their units."""

    def by_name(values: Float[np.ndarray, "n well"]) -> dict[str, list[float]]:
        return dict(zip(names, np.moveaxis(values, -1, 0).tolist(), strict=True))

    units, viscosity = (record.units, record.viscosity) if record else (None, None)
    product = f"mD {units.length} {units.pressure}" if units else "K x length x pressure"
    report: dict[str, Any] = {
        "well_rates": by_name(result["well_rates"]),
        "well_rates_unit": f"{product}, for unit viscosity; injection is positive",
    }
    if "well_pressures" in result:
        report["well_pressures"] = by_name(result["well_pressures"])
    if units and viscosity:
        report["water_rates"] = by_name(result["well_rates"] * units.darcy / viscosity)
        report["water_rates_unit"] = f"{units.rate} in the reservoir, at {viscosity:g} cP"
    if record and units and tuple(record.wells) == names and "times" not in result:
        _warn_of_limits(record, units.pressure, result)
    return report


def _warn_of_limits(record: Record, unit: str, result: Mapping[str, np.ndarray]) -> None:
    """Say what holds each well that does not keep to its own control."""
    notes = []
    for i, (name, well) in enumerate(record.wells.items()):
        rate, pressure = result["well_rates"][0, i], result["well_pressures"][0, i]
        if np.isclose(pressure if well.rate is None else rate, well.control, rtol=1e-6, atol=0):
            continue
        if not rate:
            notes.append(f"{name} is stopped, as it would flow backwards")
        elif well.rate is None:
            notes.append(f"{name} is held at its rate limit")
        else:
            notes.append(f"{name} is held at its BHP limit of {pressure:g} {unit}")
    if not notes and all(well.rate is not None for well in record.wells.values()):
        notes.append(
            "every well has a rate, which fixes only differences of pressure, so the mean of the "
            f"cells stays at {np.nanmean(result['pressure']):.5g} {unit}"
        )
    if notes:
        warnings.warn(f"{record.origin}: {'; '.join(notes)}", PcdlWarning, stacklevel=2)


def _described(grid: Grid) -> dict[str, Any]:
    extents = zip(EXTENTS, map(grid.extent, grid.axes), strict=False)
    active = {} if grid.active is None else {"active_cells": int(np.sum(grid.active))}
    return {"centring": grid.centring, **counts_of(grid.shape), **dict(extents), **active}
