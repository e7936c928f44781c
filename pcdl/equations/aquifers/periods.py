"""Stress periods: spans of time, with the boundaries and sources that act in each."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError, reporting_errors

DEFAULT_STEPS, DEFAULT_MULTIPLIER = 100, 1.04  # which leave an error of about 0.5% of a drawdown
MAX_STEPS = 10**6
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "years": 31_557_600}


class Label(NamedTuple):
    """Where one row of a list came from: its package, and any name that it has there."""

    package: str = ""
    name: str = ""


SCENARIO = Label("scenario:")  # of a row that no uncertain factor applies to


@dataclass(frozen=True, eq=False)
class StressPeriod:
    """A span of time, with the boundaries and sources of an `Aquifer` during it.

    Each row of a list begins with a cell: (row, column) or (layer, row, column), counted from 0. A
    list whose values change within the period is a stack of such lists, one for each time step.

    Args:
        length: Its duration, which may be 0 if it is steady.
        steady: Whether the heads are in balance throughout, with no change in storage.
        steps: The number of its time steps. By default a steady period has one, and any other has
            100 that each grow by 4%.
        multiplier: The ratio of each of those `steps` to the one before.
        fixed_heads: Rows of the cell and its head. Nothing else acts on such a cell.
        wells: Rows of the cell and a volumetric rate, which is negative for pumping. A further
            value is the share of an unconfined cell's thickness below which pumping fades out.
        recharge: The inflow per unit area: a number or a plane, for the uppermost active cells; a
            value for each cell of a volume; or an array by step, layer, row and column.
        rivers: Rows of the cell, the stage, the bed's conductance, and the bed's bottom.
        drains: Rows of the cell, the drain's elevation and its conductance. A further value is the
            distance up from that elevation over which the conductance grows from zero.
        general_heads: Rows of the cell, the head beyond it, and the conductance to that.
        evapotranspiration: Rows of the cell, the surface, the greatest loss per unit area, and the
            depth at which that has fallen to zero. Further values are the share of the loss at the
            surface, and then pairs of a share of the depth and the share of the loss there.
        barriers: Rows of two neighbouring cells of a layer, and the barrier's conductivity over its
            thickness. A value that is not positive is minus a factor on the cells' conductance.
        streams: A row for each reach of the aquifer's `downstream`: see `streams.Reach`.
        labels: A `Label` for each row, by kind.
    """

    length: float = 1.0
    _: KW_ONLY
    steady: bool = False
    steps: int | None = None
    multiplier: float = 1.0
    fixed_heads: Any = ()
    wells: Any = ()
    recharge: Any = 0.0
    rivers: Any = ()
    drains: Any = ()
    general_heads: Any = ()
    evapotranspiration: Any = ()
    barriers: Any = ()
    streams: Any = ()
    labels: Mapping[str, Sequence[Label]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        is_finite = isinstance(self.length, Real) and 0 <= self.length < np.inf
        if not (is_finite and (self.length or self.steady)):
            raise PcdlError(f"a stress period's length must be positive, not {self.length!r}")
        steps = 1 if self.steps is None else self.steps
        if not (isinstance(steps, Integral) and 0 < steps <= MAX_STEPS):
            raise PcdlError(f"a stress period needs from 1 to {MAX_STEPS:,} steps, not {steps!r}")
        if not (isinstance(self.multiplier, Real) and 0 < self.multiplier < np.inf):
            raise PcdlError(f"the steps' multiplier must be positive, not {self.multiplier!r}")
        if not (self.steady or self.durations.min() > 0):
            raise PcdlError(f"a multiplier of {self.multiplier:g} leaves a step with no length")

    @property
    def durations(self) -> Float[np.ndarray, " step"]:
        """The length of each time step."""
        steps, multiplier = self.steps or 1, self.multiplier
        if self.steps is None and not self.steady:
            steps, multiplier = DEFAULT_STEPS, DEFAULT_MULTIPLIER
        logs = np.arange(steps) * np.log(multiplier)
        shares = np.exp(logs - logs.max())
        return self.length * shares / shares.sum()


def time_of(when: Any, start: datetime | None, unit: str) -> float:
    """Return the time from `start` to a date, in this unit. A number stays as it is."""
    if isinstance(when, int | float | np.number):
        return float(when)
    if start is None or unit not in SECONDS:
        raise PcdlError(
            f"{when} is a date, but the model has no start or no unit of time "
            "(START_DATE_TIME and TIME_UNITS): give the time as a number"
        )
    with reporting_errors(f"reading {when!r} as an ISO date"):
        moment = datetime.fromisoformat(str(when))
    if not (moment.tzinfo and start.tzinfo):  # both are then taken as local
        moment = moment.replace(tzinfo=start.tzinfo)
    return (moment - start).total_seconds() / SECONDS[unit]
