"""Match each row of a table of observations to a quantity of the problem, and check the row."""

import re
from pathlib import Path

import numpy as np

from pcdl.errors import PcdlError
from pcdl.inference.sensors import Observable, Sensor, WellSettings, check_sensors
from pcdl.io.formats import names
from pcdl.io.formats.options import ReadOptions
from pcdl.io.observations import Observations, read_mixed_observations
from pcdl.problems.system import System

SYNONYMS = {
    "head": ("pressure", "water level", "groundwater level"),
    "stream_flow": ("flow", "discharge"),
    "stream_stage": ("stage",),
    "pressure": ("head",),
    "well_rate": ("well_rates", "rate"),
    "well_pressure": ("well_pressures", "well_head", "bhp"),
}


def read_table(
    path: Path, options: ReadOptions, problem: System, noise: float | None, k_column: bool = False
) -> Observations:
    """Read a table, with its points in the grid's coordinates. `noise` serves rows with none."""
    grid = problem.physical_grid
    transient = bool(problem.time_shape)
    table = read_mixed_observations(path, options, grid.ndim, transient, k_column, noise=noise)
    if table.on_map and grid.georeference:
        for column, axis in enumerate(grid.axes[:2]):  # a depth stays as it is
            start, end = grid.on_map(axis, np.array([0, grid.extent(axis)]))
            table.points[:, column] -= start
            table.points[:, column] *= grid.extent(axis) / (end - start)
    return table


def sensors_of(
    table: Observations,
    known: list[Observable],
    problem: System,
    wells: WellSettings,
    exact_inputs: bool = False,
) -> list[Sensor]:
    """Return the sensor of each row, or name the first line that the problem cannot simulate.

    With `exact_inputs`, the noise of a measured input is ignored.
    """
    sensors = list(map(Sensor, kinds_of(table, known), table.points, table.names, table.times))
    for row, sensor in enumerate(sensors):
        with table.naming(row):
            table.check_values(row, needs_noise=not (exact_inputs and sensor.kind.is_input))

    def check(start: int, stop: int) -> None:
        """Check many rows at once, which is fast, and find any faulty one by halving."""
        try:
            check_sensors(problem, wells, sensors[start:stop])
        except PcdlError:
            if stop - start == 1:
                with table.naming(start):
                    raise
            check(start, (start + stop) // 2)
            check((start + stop) // 2, stop)

    check(0, len(sensors))
    return sensors


def kinds_of(table: Observations, known: list[Observable]) -> list[Observable]:
    """Return the kind of each row. Case, punctuation and a unit in brackets do not count."""
    spellings = {plain(x): kind for kind in known for x in SYNONYMS.get(kind.label, ())}
    spellings |= {plain(kind.label): kind for kind in reversed(known)}
    found = {kind.label: kind for kind in reversed(known)}
    for row, word in enumerate(table.kinds):
        if word in found:
            continue
        bare = re.sub(r"\s*[(\[][^(\[]*[)\]]$", "", word)
        meant = spellings.get(plain(word)) or spellings.get(plain(bare))
        if not meant and (table.has_kinds or names.is_permeability(word)):
            fault = f"the kind {word!r} is unknown" if word else "the kind is missing"
            listing = ", ".join(kind.label for kind in known)
            with table.naming(row):
                raise PcdlError(f"{fault}. This problem has {listing}")
        found[word] = meant or known[0]
    return [found[word] for word in table.kinds]


def plain(word: str) -> str:
    return re.sub(r"[\W_]", "", word.casefold())
