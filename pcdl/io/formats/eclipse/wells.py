"""Turn the wells of a deck's schedule into pcdl's, with their connections, controls and datums."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pcdl.equations.darcy.well import Well
from pcdl.errors import PcdlError
from pcdl.io.formats.coordinates import METRES
from pcdl.io.formats.eclipse.keywords import PHASES
from pcdl.io.formats.eclipse.schedule import Cell, Connection, Wellbore, WellSchedule
from pcdl.io.record import Units

FOOT = {"m": 0.3048, "ft": 1.0, "cm": 30.48}  # the default diameter
ATMOSPHERE = {"bar": 1.01325, "psi": 14.6959, "atm": 1.0}  # a producer's default BHP limit
INJECTOR_LIMIT = 6804.6  # its default in atmospheres, which is 100,000 psi
PASCALS = {"bar": 1e5, "psi": 6894.757, "atm": 101325.0}
DENSITIES = {"m": 1.0, "ft": 16.018463, "cm": 1000.0}  # a deck's unit in kg/m3, by its length
GRAVITY = 9.80665

Cells = Float[np.ndarray, "*cell"]


class Rock(NamedTuple):
    active: Bool[np.ndarray, "*cell"]
    is_permeable: Bool[np.ndarray, "*cell"]
    kx: Cells
    ky: Cells
    net_to_gross: Cells | None

    def holds(self, cell: Cell) -> bool:
        return all(0 <= i < size for i, size in zip(cell, self.active.shape, strict=True))


def open_wells(
    schedule: WellSchedule, rock: Rock, sizes: Mapping[str, np.ndarray], units: Units
) -> tuple[dict[str, Well], list[str]]:
    """Return the open wells in the deck's order, and notes on what is ignored."""
    wells = {}
    notes = defaultdict(list)  # the names of the wells, by the words before and after them
    for name, bore in schedule.bores.items():
        if not all(map(rock.holds, bore.open_connections)):
            notes["", ", placed outside the grid"].append(name)
            continue
        cells = {
            cell: c
            for cell, c in bore.open_connections.items()
            if rock.is_permeable[cell] and (c.factor or rock.kx[cell] * rock.ky[cell])
        }
        if not cells:  # a simulator shuts it too
            continue
        if len({c[1:] for c in cells}) > 1 or not all(c.is_vertical for c in cells.values()):
            notes["", ", for not being vertical"].append(name)
            continue
        well = _completed(name, cells, rock, sizes, units)
        rates = _rate_targets(bore, schedule, units)
        control = f"{bore.phase} {bore.mode}".strip() or "missing"
        if bore.status == "STOP":  # closed at the surface, and still open between layers
            wells[name] = replace(well, rate=0.0)
        elif bore.mode in (*rates, "BHP"):
            wells[name] = _controlled(well, bore, rates, units)
            if rates and not schedule.viscosity:
                notes["the viscosity in the rate of ", " (no PVTW: 1 cP is used)"].append(name)
        elif "BHP" in bore.targets:
            wells[name] = _controlled(well, bore, rates, units)
            notes[f"the {control} control of ", " (its BHP limit is used)"].append(name)
        else:
            notes["", f", for its {control} control with no BHP"].append(name)
            continue
        if bore.targets.get("THP") and bore.mode != "THP":
            notes["the THP limit of ", ""].append(name)
        if not bore.crossflow and len(cells) > 1:
            notes["the ban on crossflow in ", ""].append(name)
    if schedule.bores and not (wells or notes):
        return {}, ["its wells, none of which is open in an active cell"]
    return wells, [", ".join(names).join(around) for around, names in notes.items()]


def pressure_gradient(schedule: WellSchedule, units: Units) -> float:
    """Return the water's weight in the deck's pressure for each unit of depth, or else NaN."""
    seen = schedule.source.seen
    if "NOGRAV" in seen:
        return 0.0
    if "WATER" not in seen and seen & PHASES:
        return math.nan
    density = schedule.density * (DENSITIES[units.length] if schedule.is_in_own_unit else 1)
    weight = GRAVITY * density / schedule.volume_factor
    return weight * METRES[units.length] / PASCALS[units.pressure]


def under_gravity(
    wells: dict[str, Well], schedule: WellSchedule, rock: Rock, depths: Cells, gradient: float
) -> tuple[dict[str, Well], float | None, list[str]]:
    """Refer the wells and the initial pressure to the first well's datum, or note why not.

    The flow of one incompressible phase follows the pressure less its hydrostatic part.
    """
    first, *others = (_datum(schedule.bores[name], rock, depths) for name in wells)
    shifts = [0.0 if datum == first else float(gradient * (datum - first)) for datum in others]
    if np.isnan(shifts).any():
        note = "gravity between the wells' datum depths, which needs water's DENSITY, and TOPS"
        return wells, schedule.pressure, [note]
    named = zip(wells.items(), [0.0, *shifts], strict=True)
    wells = {name: replace(well, hydrostatic=shift or None) for (name, well), shift in named}
    depth = schedule.pressure_depth
    if depth is None:
        depth = depths[rock.active].mean()
    shift = float(np.nan_to_num(gradient * (depth - first)))
    return wells, schedule.pressure and schedule.pressure - shift, []


def _datum(bore: Wellbore, rock: Rock, depths: Cells) -> float:
    """Return the depth at which a well's pressure is given."""
    if bore.datum is not None:
        return bore.datum
    first = bore.first_cells if bore.keeps_order else sorted(bore.first_cells)
    cells = [*first, *sorted(bore.connections)]
    return next(depths[cell] for cell in cells if rock.holds(cell) and rock.active[cell])


def _rate_targets(bore: Wellbore, schedule: WellSchedule, units: Units) -> dict[str, float]:
    """Return those of a well's rates that one phase of water can apply, in pcdl's units."""
    volumes = {"RESV": 1.0, "LRAT": schedule.volume_factor}
    if schedule.source.seen & PHASES <= {"WATER"}:
        volumes["WRAT"] = schedule.volume_factor
    if bore.phase.startswith("WAT"):
        volumes["RATE"] = schedule.volume_factor
    scale = bore.sign * (schedule.viscosity or 1.0) / units.darcy
    return {m: bore.targets[m] * volumes[m] * scale for m in volumes if m in bore.targets}


def _controlled(well: Well, bore: Wellbore, rates: Mapping[str, float], units: Units) -> Well:
    """Give a well its limits, and hold it at the least of its `rates` or else at its BHP."""
    max_rate = min(rates.values(), key=abs, default=bore.sign * math.inf)
    default = ATMOSPHERE[units.pressure] * (INJECTOR_LIMIT if bore.sign > 0 else 1)
    limit = bore.targets.get("BHP", default)
    return replace(
        well,
        rate=max_rate if bore.mode in rates else None,
        pressure=None if bore.mode in rates else limit,
        rate_range=(min(0, max_rate), max(0, max_rate)),
        pressure_range=(-math.inf, limit) if bore.sign > 0 else (limit, math.inf),
    )


def _completed(
    name: str,
    cells: Mapping[Cell, Connection],
    rock: Rock,
    sizes: Mapping[str, np.ndarray],
    units: Units,
) -> Well:
    """Return a well with no control yet. A change of diameter becomes the equivalent skin."""
    radii = [(c.diameter or FOOT[units.length]) / 2 for c in cells.values()]
    skins, indices = [], []
    for ((layer, row, column), c), radius in zip(cells.items(), radii, strict=True):
        skins.append(c.skin - math.log(radius / radii[0]))
        indices.append(c.factor / units.darcy)
        if c.factor or not (c.kh or c.equivalent_radius):
            continue
        if len(sizes) < 3:
            raise PcdlError(f"the Kh or equivalent radius of {name} needs the sizes of the cells")
        cell = layer, row, column
        ratio = math.sqrt(rock.ky[cell] / rock.kx[cell])
        net = sizes["z"][layer] * (1 if rock.net_to_gross is None else rock.net_to_gross[cell])
        peaceman = 0.28 * math.hypot(ratio * sizes["x"][column], sizes["y"][row]) / (ratio + 1)
        resistance = math.log((c.equivalent_radius or peaceman) / radius) + c.skin
        if resistance <= 0:
            raise PcdlError(f"the connection factor of {name} is negative: raise its skin")
        indices[-1] = float(2 * math.pi * (c.kh or rock.kx[cell] * ratio * net) / resistance)
    skin, index = tuple(skins) if np.ptp(skins) else skins[0], tuple(indices)
    layers = tuple(cell[0] for cell in cells)
    return Well(
        column, row, radii[0], layers=layers, skin=skin, well_index=index if any(index) else None
    )
