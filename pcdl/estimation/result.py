"""The result of every estimator, and the checks of the arguments that they share."""

import warnings
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from pcdl.errors import PcdlError, PcdlWarning, UntrustedResultWarning


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate with its error bar.

    Attributes:
        value: The estimate: a number, or arrays in the form that the quantity returns.
        interval: The lower and upper ends of its 95% confidence interval, each in that form.
        evaluations: How many inputs the quantity has been evaluated on.
        failures: How many of those evaluations failed. None of them is averaged.
        shortfall: Why the interval is wider than was asked, or "" if it is not.
        doubts: The reasons not to trust the interval, if there are any.
    """

    value: Any
    interval: tuple[Any, Any]
    evaluations: int
    failures: int
    shortfall: str
    doubts: tuple[str, ...]

    @property
    def converged(self) -> bool:
        """Whether the interval is as narrow as was asked."""
        return not self.shortfall

    @property
    def trusted(self) -> bool:
        """Whether there is no known reason to doubt the interval."""
        return not self.doubts


def warn_of_faults(result: Estimate, stacklevel: int = 3) -> None:
    if result.doubts:
        message = f"this estimate cannot be trusted: {'; '.join(result.doubts)}"
        warnings.warn(message, UntrustedResultWarning, stacklevel=stacklevel)
    if result.shortfall:
        message = f"this estimate misses its tolerance: {result.shortfall}"
        warnings.warn(message, PcdlWarning, stacklevel=stacklevel)


def check_tolerance(rtol: Any, atol: Any = 0.0) -> None:
    if not (isinstance(rtol, Real) and float(rtol) > 0):
        raise PcdlError(f"rtol must be a positive number, not {rtol!r}")
    if not (isinstance(atol, Real) and float(atol) >= 0):
        raise PcdlError(f"atol must be a number, 0 or more, not {atol!r}")


def check_whole(name: str, number: Any, least: int) -> None:
    if not (isinstance(number, Integral) and int(number) >= least):
        raise PcdlError(f"{name} must be a whole number, {least:,} or more, not {number!r}")
