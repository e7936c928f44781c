"""Name the entries of a prediction, and warn about some of its inputs."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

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
    """Return the name of one of pcdl's outputs, with an underscore if a user's field has it."""
    return own_name(f"{name}_", fields) if name in fields else name


def warn_about(
    flags: Any, what: str, advice: str, category: type[Warning] = PcdlWarning, stacklevel: int = 4
) -> None:
    """Warn of the inputs that `flags` marks, if there are any."""
    indices = np.flatnonzero(flags)
    if len(indices):
        listed = ", ".join(map(str, indices[:LISTED]))
        if len(indices) > LISTED:
            listed += ", ..."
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


@contextmanager
def finite_check(problem: System) -> Iterator[Callable[..., Stacks]]:
    """Yield a check of each chunk's predictions, and warn once, at the end, of any not finite.

    The check takes the fields and any standard deviations, and returns the fields.
    """
    flags: list[bool] = []

    def check(fields: Stacks, *companions: Stacks) -> Stacks:
        flags.extend(not_finite(problem, fields, *companions))
        return fields

    with np.errstate(over="ignore", invalid="ignore"):
        yield check
    repair = "predict them with a tolerance, " if problem.traits.quadratic else ""
    advice = f"A model can overflow on unfamiliar inputs: solve them, {repair}or finetune on them"
    warn_about(flags, "have a prediction that is not finite", advice, UntrustedResultWarning, 5)
