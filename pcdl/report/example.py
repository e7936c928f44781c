"""Collect what a report shows of one test input. Every process of a run takes part in this."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcdl.arrays.stacks import Inputs, Stacks, take, unwrap
from pcdl.grid.grid import Grid
from pcdl.surrogate.metrics import half_width
from pcdl.surrogate.trained import Surrogate

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Example:
    """One test input with its outputs, and in `others` an input of each distribution."""

    grid: Grid
    times: tuple[float, ...]
    traits: Any
    inputs: Arrays
    reference: Arrays
    mean: Arrays
    std: Arrays
    samples: Arrays
    others: Arrays

    @classmethod
    def of(
        cls, surrogate: Surrogate, test: tuple[Inputs, Stacks], others: Mapping[str, Inputs], n: int
    ) -> "Example":
        """Take the first test input. The whole stack is predicted, since that is compiled."""
        stack, solutions = test
        problem = surrogate.model.problem
        mean, std = (take(fields, 0) for fields in surrogate.moments(stack))
        reference = {name: solutions[name][0] for name in mean if name in solutions}
        samples = {}
        if surrogate.probabilistic:
            samples = take(surrogate.sample(stack, 0, n, spread="raw"), np.s_[:, 0])
        given = unwrap(take(stack, 0))
        inputs = given if isinstance(given, Mapping) else {"input": given}
        gallery = {}
        if others:
            gallery = {name: unwrap(take(x, 0)) for name, x in {"test": stack, **others}.items()}
        times = tuple(problem.coordinates.get("times", ()))
        outputs = reference, mean, std, samples
        return cls(surrogate.grid, times, problem.traits, dict(inputs), *outputs, gallery)

    @property
    def half_widths(self) -> Arrays:
        """The half widths of the 90% intervals."""
        return {name: half_width(0.9) * x for name, x in self.std.items()}

    def snapshots(self, outputs: Arrays) -> Arrays:
        """Return the outputs that are fields: the first at three times, the others at the last."""
        grid, count = self.grid, len(self.times)
        fields = {}
        for name, values in outputs.items():
            if values.shape[-grid.ndim :] != grid.shape or name.startswith("well_"):
                continue
            if not count:
                fields[name] = values
                continue
            for i in [count // 4, count // 2, -1] if name == next(iter(self.mean)) else [-1]:
                fields[f"{name} at {self.times[i]:.3g}"] = np.take(values, i, -1 - grid.ndim)
        return fields

    def wells(self, output: str) -> tuple[list[str], Arrays]:
        """Return the wells whose `output` is not prescribed, and its values at the last time."""
        if output not in self.mean:
            return [], {}
        names = np.array(self.traits.wells, object)
        shown = np.isin(names, self.traits.wells_with_rates) == (output == "well_pressures")
        columns = {"prediction": self.mean[output]}
        if output in self.reference:
            columns["reference"] = self.reference[output]
        if output in self.std:
            columns["5%"] = self.mean[output] - self.half_widths[output]
            columns["95%"] = self.mean[output] + self.half_widths[output]
        return list(names[shown]), {key: np.atleast_2d(x)[-1, shown] for key, x in columns.items()}
