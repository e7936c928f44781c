"""Time series and time-array series, and their values over time steps."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.io.formats import text
from pcdl.io.modflow.loading import packages_of

Edges = Float[np.ndarray, " edge"]  # the start of a period, and the end of each of its steps

NO_DATA = 3e30
METHODS = ("stepwise", "linear", "linearend")


class Series(NamedTuple):
    name: str
    method: str
    times: Float[np.ndarray, " time"]
    values: Float[np.ndarray, "time entry"]

    def over(self, edges: Edges) -> Float[np.ndarray, "step entry"]:
        """Return the mean over each step, or for LINEAREND the value at its end."""
        times, values, slack = self.times, self.values, 1e-12 * edges[-1]
        if edges[0] < times[0] - slack:
            raise PcdlError(f"the series {self.name} starts after time {edges[0]:g}")
        widths = np.diff(times)[:, None]
        rises = np.zeros_like(values)
        if self.method != "stepwise":
            rises[:-1] = np.diff(values, axis=0)
        slopes = rises / np.vstack([np.where(widths > 0, widths, 1), 1])
        totals = np.cumsum(np.vstack([0 * values[0], widths * (values + rises / 2)[:-1]]), 0)

        def span(time: np.ndarray) -> np.ndarray:
            return (np.searchsorted(times, time - slack) - 1).clip(0)

        def at(time: np.ndarray) -> np.ndarray:
            index = span(time)
            return values[index] + slopes[index] * (time - times[index])[:, None]

        starts, ends, index = edges[:-1], edges[1:], span(edges)
        if self.method == "linearend":
            return at(ends)
        areas = totals[index] + (values[index] + at(edges)) / 2 * (edges - times[index])[:, None]
        crosses = (span(starts + 2 * slack) < span(ends))[:, None]
        means = np.diff(areas, axis=0) / np.where(crosses, np.diff(edges)[:, None], 1)
        return np.where(crosses, means, at((starts + ends) / 2))


class SeriesValues:
    """The values of one package, each of which is a number or the name of one of its series."""

    def __init__(self, package: Any) -> None:
        self.file = package.filename
        files = [
            x for x in packages_of(package.model_or_sim, "ts", "tas") if x.parent_file is package
        ]
        self.series = {series.name: series for file in files for series in _series(file)}

    def column(self, given: Any, edges: Edges) -> Float[np.ndarray, "step row"]:
        """Return a list's column, with one step if it names no series."""
        with contextlib.suppress(ValueError):
            return given.astype(float)[None]
        words, rows = np.unique(given.astype(str), return_inverse=True)
        return np.hstack(np.broadcast_arrays(*(self.value(x, edges) for x in words)))[:, rows]

    def value(self, word: str, edges: Edges) -> Float[np.ndarray, "step entry"]:
        if text.is_number(word):
            return text.to_numbers([word], str)[None]
        name = word.strip("'\"").lower()
        if name not in self.series:
            raise PcdlError(f"{self.file}: {word} is neither a number nor one of its series")
        return self.series[name].over(edges)


def _series(file: Any) -> list[Series]:
    def attribute(name: str, default: Any = None) -> list[Any]:
        for key in (name, f"{name}_single"):
            if hasattr(file, key) and getattr(file, key).has_data():
                return [x for x in getattr(file, key).get_data()[0] if x is not None]
        return [default]

    names = [str(name).strip("'\"").lower() for name in attribute("time_series_namerecord")]
    methods, factors = attribute("interpolation_methodrecord"), attribute("sfacrecord", 1.0)
    if file.package_type == "ts":
        table = np.array(file.timeseries.get_data().tolist(), float)
        times, columns = table[:, 0], table.T[1:, :, None]
    else:
        times = np.array(sorted(key for key, _ in file.tas_array.get_active_key_list()))
        arrays = [np.ravel(file.tas_array.get_data(time, apply_mult=True)) for time in times]
        columns = np.array(np.broadcast_arrays(*arrays), float)[None]
    found = []
    for index, name in enumerate(names):
        method = str(methods[min(index, len(methods) - 1)]).lower()
        if method not in METHODS or (np.diff(times) < 0).any():
            raise PcdlError(f"the series {name} needs a METHOD, and times that increase")
        given = columns[index][:, 0] != NO_DATA
        values = columns[index][given] * factors[min(index, len(factors) - 1)]
        found.append(Series(name, method, times[given], values))
    return found
