"""Read a deck's wells as they stand when they first flow, and the properties of its water."""

import fnmatch
import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pcdl.equations.darcy.well import Well
from pcdl.errors import PcdlError
from pcdl.io.formats import text
from pcdl.io.formats.eclipse_keywords import HARMLESS_IN_SCHEDULE, KEYWORD
from pcdl.io.formats.eclipse_syntax import Source
from pcdl.io.record import Units

STEPS = ("TSTEP", "DATES", "TIME")
FOOT = {"m": 0.3048, "ft": 1.0, "cm": 30.48}  # the default diameter
ATMOSPHERE = {"bar": 1.01325, "psi": 14.6959, "atm": 1.0}  # a producer's default BHP limit
INJECTOR_LIMIT = 6804.6  # its default in atmospheres, which is 100,000 psi
WATER_DENSITY = 999.014  # the default, in kg/m3
OF_WELLS = ("W", "G", "COMP")  # how the schedule's keywords for wells and groups begin
# The item that holds each target or limit, counted from 0.
TARGETS = {
    "WCONINJE": {"RATE": 4, "RESV": 5, "BHP": 6, "THP": 7},
    "WCONPROD": {"ORAT": 3, "WRAT": 4, "GRAT": 5, "LRAT": 6, "RESV": 7, "BHP": 8, "THP": 9},
    "WCONINJH": {"RATE": 3, "BHP": 4},
    "WCONHIST": {"ORAT": 3, "WRAT": 4, "BHP": 9},
}


class Rock(NamedTuple):
    active: Bool[np.ndarray, "*cell"]
    is_permeable: Bool[np.ndarray, "*cell"]
    kx: Float[np.ndarray, "*cell"]
    ky: Float[np.ndarray, "*cell"]
    net_to_gross: Float[np.ndarray, "*cell"] | None


class Connection(NamedTuple):
    """A well's opening into one cell. A number that the deck does not give is 0."""

    factor: float
    diameter: float
    kh: float
    skin: float
    equivalent_radius: float
    is_vertical: bool
    is_open: bool


@dataclass
class Wellbore:
    """Accumulates what the deck has said about one well so far."""

    head: tuple[int, int]  # I and J
    connections: dict[tuple[int, int, int], Connection] = field(default_factory=dict)  # by K, J, I
    status: str = "SHUT"
    sign: int = 0  # of its rate, once it has a control
    phase: str = ""  # that it injects
    mode: str = ""
    targets: dict[str, float] = field(default_factory=dict)
    crossflow: bool = True
    datum: float | None = None  # the depth at which its pressure is given
    # Without a datum, it is the centre of the first of these cells that is active.
    first_cells: list[tuple[int, int, int]] = field(default_factory=list)
    keeps_order: bool = False  # of its connections as they are listed, and not from the top down

    @property
    def is_open(self) -> bool:
        is_connected = not self.connections or any(c.is_open for c in self.connections.values())
        return self.status in ("OPEN", "STOP") and bool(self.sign) and is_connected

    @property
    def flows(self) -> bool:
        has_target = self.mode == "BHP" or self.targets.get(self.mode) != 0
        return self.is_open and self.status == "OPEN" and bool(self.connections) and has_target

    def datum_place(self, active: Bool[np.ndarray, "*cell"]) -> Any:
        """Return the depth of its datum, or the cell at whose centre that lies."""
        if self.datum is not None:
            return self.datum
        first = self.first_cells if self.keeps_order else sorted(self.first_cells)
        cells = [*first, *sorted(self.connections)]
        return next(x for x in cells if is_inside(x, active.shape) and active[x])


class WellSchedule:
    def __init__(self) -> None:
        self.bores: dict[str, Wellbore] = {}
        self.viscosity: float | None = None
        self.volume_factor = 1.0  # water's formation volume factor: reservoir over surface volume
        self.density = math.nan  # of water at the surface
        self.is_in_own_unit = False  # the density is in the deck's unit, and not in kg/m3
        self.pressure: float | None = None
        self.pressure_depth: float | None = None  # without one, it is the mean over the cells
        self.lists: dict[str, set[str]] = {}
        self.has_stepped, self.idle_steps, self.is_lumped = False, 0, False
        self.ignored: set[str] = set()
        self.later: set[str] = set()

    def read(self, keyword: str, source: Source, section: str) -> None:
        handlers: dict[str, Callable[[str, list[str], str], None]] = {
            "WELSPECS": self.declare,
            "COMPDAT": self.connect,
            "COMPORD": self.order,
            "WELOPEN": self.switch,
            "WELTARG": self.retarget,
            "WLIST": self.enlist,
            **dict.fromkeys(TARGETS, self.control),
        }
        if keyword == "PVTW":
            water = [number(x, source.place) for x in padded(source.items())[:5]]
            self.pressure, volume_factor, _, viscosity, viscosibility = water
            self.viscosity = viscosity if viscosity and viscosity > 0 else None
            self.volume_factor = volume_factor or 1.0
            self.ignored |= {"the viscosibility in PVTW"} if viscosibility else set()
        elif keyword in ("DENSITY", "GRAVITY"):  # the second is relative to pure water
            density = number(padded(source.items())[1], source.place)
            self.is_in_own_unit = keyword == "DENSITY" and density is not None
            if keyword == "GRAVITY":
                density = 1000 * (density or 1)
            self.density = WATER_DENSITY if density is None else density
        elif keyword == "EQUIL":
            items = padded(source.items())[:2]
            self.pressure_depth, self.pressure = (number(x, source.place) for x in items)
        elif keyword == "PRESSURE" and section == "SOLUTION":
            given = source.values(0)
            self.pressure = (
                float(given.mean()) if given.size and np.isfinite(given).all() else self.pressure
            )
        elif section != "SCHEDULE":
            return
        elif keyword in STEPS:
            self.has_stepped |= any(bore.flows for bore in self.bores.values())
            if not self.has_stepped:
                steps = list(source.records()) if keyword == "DATES" else source.values(0)
                self.idle_steps += len(steps)
        elif keyword == "ACTIONX":  # what follows is done only if a condition comes true
            self.ignored.add(keyword)
            next((word for word in source.keywords() if word == "ENDACTIO"), None)
        elif keyword in handlers and not self.has_stepped:
            for items in list(source.records()):
                handlers[keyword](keyword, padded(items), source.place)
            for bore in self.bores.values():  # later connections do not move a default datum
                bore.first_cells = bore.first_cells or list(bore.connections)
        elif keyword == "COMPLUMP":
            self.is_lumped = True
        elif source.pending or HARMLESS_IN_SCHEDULE.fullmatch(keyword):
            return
        elif KEYWORD.fullmatch(keyword):
            (self.later if self.has_stepped else self.ignored).add(keyword)

    def names(self, pattern: str, place: str) -> list[str]:
        """Return the wells that match a name or, if it begins with *, those of a list."""
        is_list = pattern.startswith("*") and len(pattern) > 1
        known, wanted = (self.lists, "[*]" + pattern[1:]) if is_list else (self.bores, pattern)
        found = [name for name in known if fnmatch.fnmatchcase(name, wanted.lstrip("\\"))]
        if not found:
            source = "WLIST has no list" if is_list else "WELSPECS has no well"
            raise PcdlError(f"{place}: {source} {pattern}")
        return [well for name in found for well in self.lists[name]] if is_list else found

    def named(self, pattern: str, place: str) -> list[Wellbore]:
        return [self.bores[name] for name in self.names(pattern, place)]

    def enlist(self, _: str, items: list[str], place: str) -> None:
        name, action = items[0], items[1].upper()
        wells = {well for item in items[2:] if item for well in self.names(item, place)}
        if action not in ("NEW", "ADD", "DEL", "MOV"):
            raise PcdlError(f"{place}: expected NEW, ADD, DEL or MOV, not {action!r}")
        if action == "MOV":
            self.lists = {other: members - wells for other, members in self.lists.items()}
        members = set() if action == "NEW" else self.lists.get(name, set())
        self.lists[name] = members - wells if action == "DEL" else members | wells

    def declare(self, _: str, items: list[str], place: str) -> None:
        head = index(items[2], place), index(items[3], place)
        bore = self.bores.setdefault(items[0], Wellbore(head))
        bore.head, bore.crossflow = head, items[9].upper() != "NO"
        datum = number(items[4], place)
        bore.datum = datum if datum is not None and datum >= 0 else None

    def order(self, _: str, items: list[str], place: str) -> None:
        for name in fnmatch.filter(self.bores, items[0]):
            self.bores[name].keeps_order = items[1].upper() == "INPUT"

    def connect(self, _: str, items: list[str], place: str) -> None:
        i, j, first, last = (index(item, place) for item in items[1:5])
        factor, diameter, kh, radius = (max(0, number(items[n], place) or 0) for n in (7, 8, 9, 13))
        skin, is_open = number(items[10], place) or 0.0, items[5].upper() in ("", "OPEN")
        is_vertical = items[12].upper() in "Z" or factor > 0  # a given factor has its direction
        connection = Connection(factor, diameter, kh, skin, radius, is_vertical, is_open)
        if not 0 <= first <= last < 100_000:
            raise PcdlError(f"{place}: {items[0]} needs a first and a last layer")
        for bore in self.named(items[0], place):
            for k in range(first, last + 1):
                cell = k, bore.head[1] if j < 0 else j, bore.head[0] if i < 0 else i
                bore.connections[cell] = connection

    def control(self, keyword: str, items: list[str], place: str) -> None:
        injects = "INJ" in keyword
        given = {mode: number(items[n], place) for mode, n in TARGETS[keyword].items()}
        mode = (items[11] or "RATE" if keyword == "WCONINJH" else items[2 + injects]).upper()
        if "H" in keyword:  # a history: what is not the control was only observed
            rates = {name: given.get(name) or 0.0 for name in ("ORAT", "WRAT", "RATE")}
            liquid = sum(rates.values())
            mode = ("RATE" if injects else "LRAT") if mode == "RESV" else mode
            given = {mode: {**given, **rates, "LRAT": liquid}.get(mode)}
        for bore in self.named(items[0], place):
            bore.sign, bore.phase = (1, items[1].upper()) if injects else (-1, "")
            bore.status, bore.mode = items[1 + injects].upper() or "OPEN", mode
            bore.targets = {name: value for name, value in given.items() if value is not None}

    def retarget(self, _: str, items: list[str], place: str) -> None:
        mode, value = items[1].upper(), number(items[2], place)
        for bore in self.named(items[0], place):
            if value is None or mode not in TARGETS["WCONPROD"]:
                self.ignored.add("WELTARG")
            else:
                is_own = bore.sign > 0 and mode == f"{bore.phase[:1]}RAT"
                bore.targets["RATE" if is_own else mode] = value

    def switch(self, keyword: str, items: list[str], place: str) -> None:
        status = items[1].upper() or "OPEN"
        i, j, k, first, last = (index(item, place) for item in items[2:7])
        if self.is_lumped and max(first, last) >= 0:
            self.ignored.add(f"{keyword} of lumped completions")
            return
        for bore in self.named(items[0], place):
            if not any(items[2:7]):
                bore.status = status
                continue
            for n, (cell, connection) in enumerate(bore.connections.items()):
                is_there = all(a < 0 or a == b for a, b in zip((k, j, i), cell, strict=True))
                if is_there and first <= n and (last < 0 or n <= last):
                    bore.connections[cell] = connection._replace(is_open=status == "OPEN")

    def wells(
        self, rock: Rock, sizes: Mapping[str, np.ndarray], units: Units, water_only: bool
    ) -> tuple[dict[str, Well], list[str]]:
        """Return the flowing wells in the deck's order, and notes on what is ignored."""
        wells, notes = {}, defaultdict(list)
        for name, bore in self.bores.items():
            if not bore.is_open:
                continue
            cells = {cell: c for cell, c in sorted(bore.connections.items()) if c.is_open}
            if not all(is_inside(cell, rock.kx.shape) for cell in cells):
                notes["{}, placed outside the grid"].append(name)
                continue
            cells = {
                cell: c
                for cell, c in cells.items()
                if rock.is_permeable[cell] and (c.factor or rock.kx[cell] * rock.ky[cell])
            }
            if not cells:  # a simulator shuts it too
                continue
            if len({c[1:] for c in cells}) > 1 or not all(c.is_vertical for c in cells.values()):
                notes["{}, for not being vertical"].append(name)
                continue
            well, note = self.controlled(
                completed(name, cells, rock, sizes, units), bore, units, water_only
            )
            if note:
                notes[note].append(name)
            if well.pressure is None and well.rate is None:
                continue
            wells[name] = well
            if bore.targets.get("THP") and bore.mode != "THP":
                notes["the THP limit of {}"].append(name)
            if not bore.crossflow and len(cells) > 1:
                notes["the ban on crossflow in {}"].append(name)
        left_out = [note.format(", ".join(names)) for note, names in notes.items()]
        if self.bores and not (wells or left_out):
            left_out.append("its wells, none of which is open in an active cell")
        return wells, left_out

    def not_applied(self) -> tuple[list[str], list[str]]:
        """Return notes on the ignored keywords that act on the wells, and on the others."""
        step = f"step {self.idle_steps + 1}" if self.idle_steps else "the first step"
        found = []
        for of_wells in (True, False):
            now, later = (
                sorted(word for word in words if word.startswith(OF_WELLS) == of_wells)
                for words in (self.ignored, self.later)
            )
            if later:
                now.append(f"the schedule after {step} ({', '.join(later)})")
            found.append(now)
        return found[0], found[1]

    def under_gravity(
        self,
        wells: dict[str, Well],
        active: Bool[np.ndarray, "*cell"],
        depths: Float[np.ndarray, "*cell"],
        gradient: float,
    ) -> tuple[dict[str, Well], float | None, list[str]]:
        """Refer the wells and the initial pressure to the first well's datum, or note why not.

        The flow of one incompressible phase follows the pressure less its hydrostatic part.
        """
        places = [self.bores[name].datum_place(active) for name in wells]
        datums = np.array([depths[x] if isinstance(x, tuple) else x for x in places])
        heights = datums - datums[0]
        shifts = np.where(heights == 0, 0, gradient * heights)
        if np.isnan(shifts[1:]).any():
            note = "gravity between the wells' datum depths, which needs water's DENSITY, and TOPS"
            return wells, self.pressure, [note]
        for name, shift in zip(list(wells)[1:], shifts[1:].tolist(), strict=True):
            wells = wells | {name: replace(wells[name], hydrostatic=shift or None)}
        depth = depths[active].mean() if self.pressure_depth is None else self.pressure_depth
        shift = float(np.nan_to_num(gradient * (depth - datums[0])))
        return wells, self.pressure and self.pressure - shift, []

    def controlled(
        self, well: Well, bore: Wellbore, units: Units, water_only: bool
    ) -> tuple[Well, str]:
        """Return the well with its pressure or rate control, and a note on what is ignored."""
        if bore.status == "STOP":  # closed at the surface, and still open between layers
            return replace(well, rate=0.0), ""
        volumes = {"RESV": 1.0, "LRAT": self.volume_factor}
        volumes |= {"WRAT": self.volume_factor} if water_only else {}
        volumes |= {"RATE": self.volume_factor} if bore.phase.startswith("WAT") else {}
        scale = bore.sign * (self.viscosity or 1.0) / units.darcy
        rates = {m: bore.targets[m] * volumes[m] * scale for m in volumes if m in bore.targets}
        max_rate = min(rates.values(), key=abs, default=bore.sign * math.inf)
        default = ATMOSPHERE[units.pressure] * (INJECTOR_LIMIT if bore.sign > 0 else 1)
        limit = bore.targets.get("BHP", default)
        well = replace(
            well,
            rate_range=(min(0, max_rate), max(0, max_rate)),
            pressure_range=(-math.inf, limit) if bore.sign > 0 else (limit, math.inf),
        )
        note = ""
        if rates and not self.viscosity:
            note = "the viscosity in the rate of {} (no PVTW: 1 cP is used)"
        if bore.mode in rates:
            return replace(well, rate=max_rate), note
        if bore.mode == "BHP":
            return replace(well, pressure=limit), note
        control = re.sub("[{}]", "", f"{bore.phase} {bore.mode}".strip()) or "missing"
        if "BHP" not in bore.targets:
            return well, f"{{}}, for its {control} control with no BHP"
        return replace(
            well, pressure=limit
        ), f"the {control} control of {{}} (its BHP limit is used)"


def completed(
    name: str,
    cells: Mapping[tuple[int, int, int], Connection],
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


def is_inside(cell: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return all(0 <= i < size for i, size in zip(cell, shape, strict=True))


def padded(items: list[str]) -> list[str]:
    return items + [""] * 14


def number(item: str, place: str) -> float | None:
    value = float(text.to_numbers([item], lambda _: place)[0]) if item else None
    if value is not None and not math.isfinite(value):
        raise PcdlError(f"{place}: {item} is not finite")
    return value


def index(item: str, place: str) -> int:
    """Convert a 1-based item to a 0-based index, or -1 if it is defaulted."""
    return int(number(item, place) or 0) - 1
