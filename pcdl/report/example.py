"""What a report shows of one test input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pcdl.app.data import Pairs
from pcdl.arrays.stacks import Inputs, take, unwrap
from pcdl.grid.grid import Grid
from pcdl.surrogate.metrics import half_width
from pcdl.surrogate.scoring import COVERAGE
from pcdl.surrogate.trained import Surrogate

Image = Float[np.ndarray, "row column"]


@dataclass(frozen=True)
class Example:
    """One test input, and one input from each of the other distributions."""

    grid: Grid
    k: Any  # K, or a dict of several inputs
    reference: dict[str, Image]
    mean: dict[str, Image]
    std: dict[str, Image]
    samples: dict[str, Float[np.ndarray, "sample row column"]] | None
    others: dict[str, Image]
    wells: Sequence[str]
    times: Sequence[float]
    has_rate: Bool[np.ndarray, " well"]

    @classmethod
    def of(
        cls, surrogate: Surrogate, test: Pairs, others: Mapping[str, Inputs], draws: int
    ) -> "Example":
        """Take the first of a whole stack, for which the programs are compiled already."""
        (inputs, solutions), problem, samples = test, surrogate.model.problem, None
        mean, std = (take(fields, 0) for fields in surrogate.moments(inputs))
        if surrogate.probabilistic:
            samples = take(surrogate.sample(inputs, 0, draws, spread="raw"), np.s_[:, 0])
        reference = {name: solutions[name][0] for name in mean if name in solutions}
        fields = reference, mean, std, samples, {n: unwrap(take(x, 0)) for n, x in others.items()}
        wells, times = problem.traits.wells, tuple(problem.coordinates.get("times", ()))
        has_rate = np.isin(wells, problem.traits.wells_with_rates)
        return cls(surrogate.grid, unwrap(take(inputs, 0)), *fields, wells, times, has_rate)

    @property
    def half_widths(self) -> dict[str, Image]:
        """The half widths of the 90% intervals."""
        return {name: half_width(COVERAGE) * x for name, x in self.std.items()}
