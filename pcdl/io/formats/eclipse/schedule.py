"""Replay a deck's later sections: its water, and its wells up to the step when they first flow."""

import fnmatch
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.formats.eclipse.keywords import HARMLESS_IN_SCHEDULE, KEYWORD
from pcdl.io.formats.eclipse.syntax import Items, Source

WATER_DENSITY = 999.014  # the default, in kg/m3
OF_WELLS = ("W", "G", "COMP")  # how the schedule's keywords for wells and groups begin
# The item that holds each target or limit, counted from 0.
TARGETS = {
    "WCONINJE": {"RATE": 4, "RESV": 5, "BHP": 6, "THP": 7},
    "WCONPROD": {"ORAT": 3, "WRAT": 4, "GRAT": 5, "LRAT": 6, "RESV": 7, "BHP": 8, "THP": 9},
    "WCONINJH": {"RATE": 3, "BHP": 4},
    "WCONHIST": {"ORAT": 3, "WRAT": 4, "BHP": 9},
}

Cell = tuple[int, int, int]  # K, J and I, counted from 0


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

    head: tuple[int, int] = (0, 0)  # I and J
    connections: dict[Cell, Connection] = field(default_factory=dict)
    status: str = "SHUT"
    sign: int = 0  # of its rate, once it has a control
    phase: str = ""  # that it injects
    mode: str = ""
    targets: dict[str, float] = field(default_factory=dict)
    crossflow: bool = True
    datum: float | None = None  # the depth at which its pressure is given
    # Without a datum, it is the centre of the first of these cells that is active.
    first_cells: list[Cell] = field(default_factory=list)
    keeps_order: bool = False  # of its connections as they are listed, and not from the top down

    @property
    def open_connections(self) -> dict[Cell, Connection]:
        """Those that are open, from the top down; none if the well is shut or has no control."""
        is_open = self.status in ("OPEN", "STOP") and self.sign
        return {cell: c for cell, c in sorted(self.connections.items()) if is_open and c.is_open}

    @property
    def flows(self) -> bool:
        has_target = self.mode == "BHP" or self.targets.get(self.mode) != 0
        return self.status == "OPEN" and has_target and bool(self.open_connections)


class WellSchedule:
    """Holds what the sections after the grid's say. Reads them from `source` when it is made."""

    def __init__(self, source: Source) -> None:
        self.source = source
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
        while source.files:
            for keyword in source.keywords():
                with source.going_on():
                    if source.section == "SCHEDULE":
                        self.read_event(keyword)
                    elif source.section != "SUMMARY":
                        self.read_state(keyword)

    def read_state(self, keyword: str) -> None:
        """Read a keyword that gives the water's properties or the initial pressure."""
        source = self.source
        if keyword == "PVTW":
            items = source.items()
            self.pressure, volume_factor, _, viscosity, viscosibility = map(items.number, range(5))
            self.viscosity = viscosity if viscosity and viscosity > 0 else None
            self.volume_factor = volume_factor or 1.0
            if viscosibility:
                self.ignored.add("the viscosibility in PVTW")
        elif keyword in ("DENSITY", "GRAVITY"):  # the second is relative to pure water
            density = source.items().number(1)
            self.is_in_own_unit = keyword == "DENSITY" and density is not None
            if keyword == "GRAVITY":
                density = 1000 * (density or 1)
            self.density = WATER_DENSITY if density is None else density
        elif keyword == "EQUIL":
            self.pressure_depth, self.pressure = map(source.items().number, range(2))
        elif keyword == "PRESSURE" and source.section == "SOLUTION":
            given = source.values()
            if given.size and np.isfinite(given).all():
                self.pressure = float(given.mean())

    def read_event(self, keyword: str) -> None:
        source = self.source
        handlers = {
            "WELSPECS": self.declare,
            "COMPDAT": self.connect,
            "COMPORD": self.order,
            "WELOPEN": self.switch,
            "WELTARG": self.retarget,
            "WLIST": self.enlist,
            **dict.fromkeys(TARGETS, lambda items: self.control(keyword, items)),
        }
        if keyword in ("TSTEP", "DATES", "TIME"):
            self.has_stepped |= any(bore.flows for bore in self.bores.values())
            if not self.has_stepped:
                self.idle_steps += len(source.records() if keyword == "DATES" else source.values())
        elif keyword == "ACTIONX":  # what follows is done only if a condition comes true
            self.ignored.add(keyword)
            source.skip_to("ENDACTIO")
        elif keyword in handlers and not self.has_stepped:
            for items in source.records():
                handlers[keyword](items)
            for bore in self.bores.values():  # later connections do not move a default datum
                bore.first_cells = bore.first_cells or list(bore.connections)
        elif keyword == "COMPLUMP":
            self.is_lumped = True
        elif source.pending or HARMLESS_IN_SCHEDULE.fullmatch(keyword):
            return
        elif KEYWORD.fullmatch(keyword):
            (self.later if self.has_stepped else self.ignored).add(keyword)

    def names(self, pattern: str) -> list[str]:
        """Return the wells that match a name or, if it begins with *, those of a list."""
        is_list = pattern.startswith("*") and len(pattern) > 1
        known, wanted = (self.lists, "[*]" + pattern[1:]) if is_list else (self.bores, pattern)
        found = [name for name in known if fnmatch.fnmatchcase(name, wanted.lstrip("\\"))]
        if not found:
            fault = "WLIST has no list" if is_list else "WELSPECS has no well"
            raise PcdlError(f"{self.source.place}: {fault} {pattern}")
        return [well for name in found for well in self.lists[name]] if is_list else found

    def named(self, items: Items) -> list[Wellbore]:
        return [self.bores[name] for name in self.names(items.texts[0])]

    def enlist(self, items: Items) -> None:
        name, action = items.texts[0], items.word(1)
        wells = {well for item in items.texts[2:] if item for well in self.names(item)}
        if action not in ("NEW", "ADD", "DEL", "MOV"):
            raise PcdlError(f"{items.place}: expected NEW, ADD, DEL or MOV, not {action!r}")
        if action == "MOV":
            self.lists = {other: members - wells for other, members in self.lists.items()}
        members = set() if action == "NEW" else self.lists.get(name, set())
        self.lists[name] = members - wells if action == "DEL" else members | wells

    def declare(self, items: Items) -> None:
        bore = self.bores.setdefault(items.texts[0], Wellbore())
        bore.head = items.index(2), items.index(3)
        bore.crossflow = items.word(9) != "NO"
        datum = items.number(4)
        bore.datum = datum if datum is not None and datum >= 0 else None

    def order(self, items: Items) -> None:
        for name in fnmatch.filter(self.bores, items.texts[0]):
            self.bores[name].keeps_order = items.word(1) == "INPUT"

    def connect(self, items: Items) -> None:
        i, j, first, last = map(items.index, range(1, 5))
        factor, diameter, kh, radius = (max(0, items.number(n) or 0) for n in (7, 8, 9, 13))
        skin, is_open = items.number(10) or 0.0, items.word(5) in ("", "OPEN")
        is_vertical = items.word(12) in ("", "Z") or factor > 0  # a given factor has its direction
        connection = Connection(factor, diameter, kh, skin, radius, is_vertical, is_open)
        if not 0 <= first <= last < 100_000:
            raise PcdlError(f"{items.place}: {items.texts[0]} needs a first and a last layer")
        for bore in self.named(items):
            for k in range(first, last + 1):
                cell = k, bore.head[1] if j < 0 else j, bore.head[0] if i < 0 else i
                bore.connections[cell] = connection

    def control(self, keyword: str, items: Items) -> None:
        injects = "INJ" in keyword
        given = {mode: items.number(n) for mode, n in TARGETS[keyword].items()}
        mode = items.word(11) or "RATE" if keyword == "WCONINJH" else items.word(2 + injects)
        if "H" in keyword:  # a history: what is not the control was only observed
            rates = {name: given.get(name) or 0.0 for name in ("ORAT", "WRAT", "RATE")}
            mode = ("RATE" if injects else "LRAT") if mode == "RESV" else mode
            given = {mode: {**given, **rates, "LRAT": sum(rates.values())}.get(mode)}
        for bore in self.named(items):
            bore.sign, bore.phase = (1, items.word(1)) if injects else (-1, "")
            bore.status, bore.mode = items.word(1 + injects) or "OPEN", mode
            bore.targets = {name: value for name, value in given.items() if value is not None}

    def retarget(self, items: Items) -> None:
        mode, value = items.word(1), items.number(2)
        for bore in self.named(items):
            if value is None or mode not in TARGETS["WCONPROD"]:
                self.ignored.add("WELTARG")
            else:
                is_own = bore.sign > 0 and mode == f"{bore.phase[:1]}RAT"
                bore.targets["RATE" if is_own else mode] = value

    def switch(self, items: Items) -> None:
        status = items.word(1) or "OPEN"
        i, j, k, first, last = map(items.index, range(2, 7))
        if self.is_lumped and max(first, last) >= 0:
            self.ignored.add("WELOPEN of lumped completions")
            return
        for bore in self.named(items):
            if not any(items.texts[2:7]):
                bore.status = status
                continue
            for n, (cell, connection) in enumerate(bore.connections.items()):
                is_there = all(a < 0 or a == b for a, b in zip((k, j, i), cell, strict=True))
                if is_there and first <= n and (last < 0 or n <= last):
                    bore.connections[cell] = connection._replace(is_open=status == "OPEN")

    def not_applied(self, of_wells: bool) -> list[str]:
        """Return notes on the ignored keywords that act on the wells, or else on the others."""
        notes, later = (
            sorted(word for word in words if word.startswith(OF_WELLS) == of_wells)
            for words in (self.ignored, self.later)
        )
        if later:
            step = f"step {self.idle_steps + 1}" if self.idle_steps else "the first step"
            notes.append(f"the schedule after {step} ({', '.join(later)})")
        return notes
