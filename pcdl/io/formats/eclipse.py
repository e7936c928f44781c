"""Read the arrays, geometry and wells of Eclipse decks, grids and include files."""

import functools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool

from pcdl.errors import PcdlError
from pcdl.io.formats import eclipse_grid, eclipse_keywords
from pcdl.io.formats.coordinates import METRES
from pcdl.io.formats.eclipse_deck import (
    MULTIPLIERS,
    PERMEABILITIES,
    TRANSMISSIBILITIES,
    Deck,
    check_count,
)
from pcdl.io.formats.eclipse_wells import Rock, WellSchedule
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored
from pcdl.io.record import Facts, Units

ACTIVITY = ("ACTNUM", "PORO", "NTG", "PORV", "MULTPV")  # a cell is inactive where any of these is 0
FACTORS = ("NTG", *MULTIPLIERS, *TRANSMISSIBILITIES)
# `read` looks no further than these, whereas a record names every keyword that is not harmless.
CONNECTIONS = ("MULTREGT", "NNC", "EDITNNC", "EDITNNCR", "PERMXY", "PERMYZ", "PERMZX")
UNITS = {
    "FIELD": Units("ft", "psi", "rb/day", 0.00112712),
    "LAB": Units("cm", "atm", "cm3/hour", 3.6),
    "PVT-M": Units("m", "atm", "m3/day", 0.00864),
}
METRIC = Units("m", "bar", "m3/day", 0.00852702)
PASCALS = {"bar": 1e5, "psi": 6894.757, "atm": 101325.0}
DENSITIES = {"m": 1.0, "ft": 16.018463, "cm": 1000.0}  # a deck's unit in kg/m3, by its length
GRAVITY = 9.80665


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    key = options.key.upper() if options.key else None
    deck = Deck(path, options, {*PERMEABILITIES, "ACTNUM", key or "PERMX"}, {*ACTIVITY, *FACTORS})
    given = [name for name in PERMEABILITIES if name in deck.arrays]
    if key is None and not given:
        raise PcdlError(
            f"{path} has no permeability (PERMX, PERMY or PERMZ). If another keyword holds it, "
            "name that with --key"
        )
    if key == "ACTNUM":
        names = [name for name in (key, *given) if name in deck.arrays]
        if names and (mask := active_cells(deck, names)):
            return {key: mask}
    names = [key] if key else given
    arrays = {name: values for name in names if (values := deck.known(name)) is not None}
    if not arrays:
        raise PcdlError(
            f"{path} has no {key}: check --key. It has {', '.join(given) or 'no permeability'}"
        )
    inactive, marker = inactive_cells(deck, arrays)
    ignored = unapplied(deck, inactive)
    held = tuple(n for n in ignored if n in FACTORS and n not in deck.unknown and deck.shape)
    held = tuple(n for n in held if n != "NTG" or key != "PERMZ")  # it does not act in z
    ignored = tuple(name for name in ignored if name not in held)
    ntg = np.where(inactive, 1, deck.known("NTG")) if "NTG" in held else None  # type: ignore[arg-type]
    kx = arrays.get("PERMX", next(iter(arrays.values())))
    is_open = ~inactive & np.any([values != 0 for values in arrays.values()], 0)
    rock = Rock(~inactive, is_open, kx, arrays.get("PERMY", kx), ntg)
    multipliers = eclipse_grid.multipliers(deck, [name for name in held if name != "NTG"])
    rest = functools.partial(describe, path, options, rock, multipliers)

    def store(values: np.ndarray) -> Stored:
        values = np.ma.array(values, mask=inactive) if marker else values
        stored = Stored.of_block(values) if values.ndim == 3 else Stored.of(values)
        return replace(stored, marker=marker, unapplied=ignored, in_record=held, describe=rest)

    return {name: store(values) for name, values in arrays.items()}


def active_cells(deck: Deck, names: list[str]) -> Stored | None:
    """Return an ACTNUM array that combines all marks of inactive cells, or None without any."""
    inactive, marker = inactive_cells(deck, {name: np.asarray(deck.known(name)) for name in names})
    store = Stored.of_block if deck.shape else Stored.of
    return store(1.0 - inactive) if marker or "ACTNUM" in names else None


def inactive_cells(
    deck: Deck, arrays: dict[str, np.ndarray]
) -> tuple[Bool[np.ndarray, "*cell"], str]:
    """Return the mask of inactive cells, and the keywords or values that mark them."""
    first = next(iter(arrays.values()))
    for name, given in arrays.items():
        check_count(name, given.size, first.size, str(deck.path))
    causes = {"1e33": np.any([values == np.inf for values in arrays.values()], axis=0)}
    for name in ACTIVITY:
        if (values := deck.known(name)) is not None:
            with deck.tracking(name):
                check_count(name, values.size, first.size, str(deck.path))
                causes[name if name == "ACTNUM" else f"{name} of 0"] = values == 0
    marker = ", ".join(name for name, cells in causes.items() if cells.any())
    return np.any(list(causes.values()), axis=0), marker


def unapplied(deck: Deck, inactive: Bool[np.ndarray, "*cell"]) -> tuple[str, ...]:
    """List the keywords besides K that change the flow. A factor of 1 changes nothing."""

    def matters(name: str) -> bool:
        factors = deck.known(name)
        if factors is None or factors.shape != inactive.shape:
            return name in deck.unknown or factors is not None
        changed = (factors != 1) & ~inactive
        if name != "NTG" and changed.ndim == 3:  # the outer face leads nowhere
            changed = np.delete(changed, 0 if name.endswith("-") else -1, "ZYX".index(name[4]))
        return bool(changed.any())

    pinched = "PINCH" in deck.seen and inactive.any() and inactive.ndim == 3 and len(inactive) > 2
    return (
        *filter(matters, (*FACTORS, "MULTFLT")),
        *(name for name in ACTIVITY if name in deck.unknown and name != "NTG"),
        *(name for name in CONNECTIONS if name in deck.seen),
        *["PINCH"] * bool(pinched),
    )


def pressure_gradient(deck: Deck, schedule: WellSchedule, units: Units) -> float:
    """Return the water's weight in the deck's pressure for each unit of depth, or else NaN."""
    if "NOGRAV" in deck.seen:
        return 0.0
    if "WATER" not in deck.seen and deck.seen & eclipse_keywords.PHASES:
        return math.nan
    density = schedule.density * (DENSITIES[units.length] if schedule.is_in_own_unit else 1)
    weight = GRAVITY * density / schedule.volume_factor
    return weight * METRES[units.length] / PASCALS[units.pressure]


def describe(
    path: Path, options: ReadOptions, rock: Rock, multipliers: dict[str, np.ndarray]
) -> Facts:
    schedule, active = WellSchedule(), rock.active
    deck = Deck(path, options, (), eclipse_grid.KEYWORDS * (active.ndim == 3), schedule.read)
    harmless = {*CONNECTIONS, (options.key or "").upper()}
    harmless |= {"PVTNUM"} if deck.records.get("TABDIMS", [])[1:2] in ([], [""], ["1"]) else set()
    others = eclipse_keywords.not_applied(deck.seen - harmless)
    if active.ndim < 3:
        return Facts(centring="cell", left_out=tuple(others))
    units = next((units for name, units in UNITS.items() if name in deck.seen), METRIC)
    sizes, left_out = eclipse_grid.measure(deck, active, units.length)
    if len(phases := sorted(deck.seen & eclipse_keywords.PHASES)) > 1:
        left_out.append(f"multiphase flow ({', '.join(phases)})")
    elif phases == ["GAS"]:
        left_out.append("the expansion of GAS")
    wells, notes = schedule.wells(rock, sizes, units, water_only=set(phases) <= {"WATER"})
    gradient, pressure = pressure_gradient(deck, schedule, units), schedule.pressure
    if wells and gradient:
        stated = [schedule.pressure_depth, *(schedule.bores[name].datum for name in wells)]
        top = 0.0 if set(stated) == {None} else math.nan  # without those, only differences count
        depths = eclipse_grid.depths(deck, active, sizes, units.length, top)
        wells, pressure, unknown = schedule.under_gravity(wells, active, depths, gradient)
        notes += unknown
    of_wells, of_rock = schedule.not_applied()
    notes += of_wells
    unread = [f"what could not be read ({cause})" for cause in deck.unread[:3]]
    left_out += [*others, *notes, *of_rock, *unread]
    remarks = []
    if schedule.idle_steps and any(bore.flows for bore in schedule.bores.values()):
        remarks.append(f"report step {schedule.idle_steps + 1} is solved, the first with flow")
    return Facts(
        sizes=sizes,
        centring="cell",
        wells=wells,
        units=units,
        viscosity=schedule.viscosity,
        pressure=pressure,
        net_to_gross=rock.net_to_gross,
        multipliers=multipliers,
        left_out=tuple(left_out),
        wells_only=tuple(notes),
        remarks=tuple(remarks),
    )
