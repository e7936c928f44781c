"""Naming the entries of a prediction, and warning about some of its inputs."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool

from pcdl.arrays.stacks import Stacks, fill_inactive
from pcdl.errors import PcdlWarning, UntrustedResultWarning
from pcdl.problems.system import System

LISTED = 20


def with_companions(
    fields: Mapping[str, Any], by_suffix: Mapping[str, Mapping[str, Any]], **others: Any
) -> dict[str, Any]:
    """Join `fields`, `<field>_<suffix>` and `others`. A user's field never loses its name."""
    result = dict(fields)
    companions = {f"{n}_{suffix}": x for suffix, part in by_suffix.items() for n, x in part.items()}
    for name, values in (companions | others).items():
        if name in fields:
            message = f"one of your fields is named {name}, so pcdl's own {name} is {name}_"
            warnings.warn(message, PcdlWarning, stacklevel=2)
        result[own_name(name, fields)] = values
    return result


def with_coordinates(result: dict[str, Any], problem: System) -> dict[str, Any]:
    return with_companions(result, {}, **problem.coordinates)


def own_name(name: str, fields: Any) -> str:
    return own_name(f"{name}_", fields) if name in fields else name


def warn_about(
    flags: Any, what: str, advice: str, category: type[Warning] = PcdlWarning, stacklevel: int = 3
) -> None:
    if len(indices := np.flatnonzero(flags)):
        listed = ", ".join(map(str, indices[:LISTED])) + ", ..." * (len(indices) > LISTED)
        message = f"{len(indices)} of {np.size(flags)} inputs {what} (counted from 0: {listed}). "
        warnings.warn(message + advice, category, stacklevel=stacklevel)


def not_finite(problem: System, *parts: Stacks) -> Bool[np.ndarray, " count"]:
    """Mark the inputs for which any array is not finite, other than in inactive cells."""
    finite = (
        fill_inactive(np.isfinite(x), problem.grid.active, True).reshape(len(x), -1).all(1)
        for part in parts
        for x in part.values()
    )
    return ~np.all(list(finite), 0)


class FiniteCheck:
    """A context that is shown predictions a chunk at a time, and warns once of any not finite.

    Within it NumPy does not warn of the same values.
    """

    def __init__(self, problem: System) -> None:
        self._problem, self._quiet = problem, np.errstate(over="ignore", invalid="ignore")
        self._flags: list[np.ndarray] = []

    def __call__(self, fields: Stacks, *companions: Stacks) -> Stacks:
        """Check the next inputs' `fields`, with any standard deviations, and return the fields."""
        self._flags.append(not_finite(self._problem, fields, *companions))
        return fields

    def __enter__(self) -> Self:
        self._quiet.__enter__()
        return self

    def __exit__(self, failure: Any, *details: Any) -> None:
        self._quiet.__exit__(failure, *details)
        if failure or not self._flags:
            return
        repair = "predict them with a tolerance, " * self._problem.traits.quadratic
        warn_about(
            np.concatenate(self._flags),
            "have a prediction that is not finite",
            f"A model can overflow on unfamiliar inputs: solve them, {repair}or finetune on such "
            "inputs",
            UntrustedResultWarning,
            stacklevel=4,
        )


def without_guarantees(result: Stacks, fields: Sequence[str]) -> Stacks:
    """Drop the bounds and intervals, which say nothing of a K that was resampled, and warn."""
    message = (
        "K was resampled, so the bounds and intervals are withheld: they would hold for the "
        "interpolated field, not the one given. Standard deviations and any tolerance leave out "
        "that difference too. `simulate` solves the field on its own grid"
    )
    warnings.warn(message, PcdlWarning, stacklevel=3)
    claims = re.compile(r"error_bound|_lower|_upper")
    return {name: x for name, x in result.items() if name in fields or not claims.search(name)}
