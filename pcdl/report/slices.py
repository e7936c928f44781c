"""Pass fields and their grid on to `figures.moment_panels`, which takes them as they are."""

from typing import Any


def domain(grid: Any) -> Any:
    return grid


def planes(fields: Any, grid: Any) -> Any:
    return fields
