"""Read the arrays, geometry and wells of Eclipse decks, grids and include files."""

import functools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool

from pcdl.errors import PcdlError
from pcdl.io.formats.eclipse import grid, keywords
from pcdl.io.formats.eclipse.deck import (
    MULTIPLIERS,
    PERMEABILITIES,
    TRANSMISSIBILITIES,
    Deck,
    check_count,
)
from pcdl.io.formats.eclipse.schedule import WellSchedule
from pcdl.io.formats.eclipse.wells import Rock, open_wells, pressure_gradient, under_gravity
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


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    key = options.key.upper() if options.key else None
    deck = Deck(path, options, {*PERMEABILITIES, "ACTNUM", key or "PERMX"}, {*ACTIVITY, *FACTORS})
    given = [name for name in PERMEABILITIES if name in deck.arrays]
    if key is None and not given:
        raise PcdlError(
            f"{path} has no permeability (PERMX, PERMY or PERMZ). If another keyword holds it, "
            "name that with --key"
        )
    if key == "ACTNUM" and (given or key in deck.arrays):  # a mask has every kind of inactive cell
        inactive, marker = inactive_cells(deck, deck.known_of([key, *given]))
        if marker or key in deck.arrays:
            return {key: as_stored(1.0 - inactive)}
    arrays = deck.known_of([key] if key else given)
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
    multipliers = grid.multipliers(deck, [name for name in held if name != "NTG"])
    rest = functools.partial(describe, path, options, rock, multipliers)

    def store(values: np.ndarray) -> Stored:
        stored = as_stored(np.ma.array(values, mask=inactive) if marker else values)
        return replace(stored, marker=marker, unapplied=ignored, in_record=held, describe=rest)

    return {name: store(values) for name, values in arrays.items()}


def as_stored(values: np.ndarray) -> Stored:
    return Stored.of_block(values) if values.ndim == 3 else Stored.of(values)


def inactive_cells(
    deck: Deck, arrays: dict[str, np.ndarray]
) -> tuple[Bool[np.ndarray, "*cell"], str]:
    """Return the mask of inactive cells, and the keywords or values that mark them."""
    first = next(iter(arrays.values()))
    for name, given in arrays.items():
        check_count(name, given.size, first.size, str(deck.path))
    causes = {"1e33": np.any([values == np.inf for values in arrays.values()], axis=0)}
    for name, values in deck.known_of(ACTIVITY).items():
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
        if name != "NTG" and changed.ndim == 3:
            changed = grid.on_inner_faces(name, changed)
        return bool(changed.any())

    may_pinch = inactive.any() and inactive.ndim == 3 and len(inactive) > 2
    connections = (*CONNECTIONS, "PINCH") if may_pinch else CONNECTIONS
    return (
        *filter(matters, (*FACTORS, "MULTFLT")),
        *(name for name in ACTIVITY if name in deck.unknown and name != "NTG"),
        *(name for name in connections if name in deck.seen),
    )


def describe(
    path: Path, options: ReadOptions, rock: Rock, multipliers: dict[str, np.ndarray]
) -> Facts:
    """Read the deck again and to its end, for its geometry, its wells and all that is left out."""
    has_grid = rock.active.ndim == 3
    deck = Deck(path, options, (), grid.KEYWORDS if has_grid else ())
    schedule = WellSchedule(deck.source)
    harmless = {*CONNECTIONS, (options.key or "").upper()}
    if deck.settings["TABDIMS"].word(1) in ("", "1"):  # there is one table of fluid properties
        harmless.add("PVTNUM")
    others = keywords.not_applied(deck.seen - harmless)
    if not has_grid:
        return Facts(centring="cell", left_out=tuple(others))
    units = next((units for name, units in UNITS.items() if name in deck.seen), METRIC)
    sizes, left_out = grid.measure(deck, rock.active, units.length)
    phases = sorted(deck.seen & keywords.PHASES)
    if len(phases) > 1:
        left_out.append(f"multiphase flow ({', '.join(phases)})")
    elif phases == ["GAS"]:
        left_out.append("the expansion of GAS")
    wells, notes = open_wells(schedule, rock, sizes, units)
    gradient, pressure = pressure_gradient(schedule, units), schedule.pressure
    if wells and gradient:
        stated = {schedule.pressure_depth, *(schedule.bores[name].datum for name in wells)}
        top = 0.0 if stated == {None} else math.nan  # without those, only differences count
        depths = grid.depths(deck, rock.active, sizes, units.length, top)
        wells, pressure, unknown = under_gravity(wells, schedule, rock, depths, gradient)
        notes += unknown
    notes += schedule.not_applied(of_wells=True)
    unread = [f"what could not be read ({cause})" for cause in deck.source.unread[:3]]
    left_out += [*others, *notes, *schedule.not_applied(of_wells=False), *unread]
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
