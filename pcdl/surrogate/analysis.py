"""Predictions for a stack of inputs, with what is needed to say how far to trust them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from pcdl.arrays.stacks import LONE_K, Inputs, Stacks, per_input
from pcdl.problems.scaling import FEATURE, KScale, Scaling
from pcdl.problems.system import Indicators
from pcdl.surrogate.calibration import Calibration, Statistics, weighted_std

ROUNDING = 4 * np.finfo(np.float32).eps  # no field is known better than this share of its range


@dataclass(frozen=True)
class Analysis:
    """Dimensionless predictions and error indicators. The methods return the user's units."""

    fields: Stacks
    indicators: Indicators
    statistics: Statistics
    units: Scaling
    k_scale: KScale

    def mean(self) -> Stacks:
        return self.units.dimensionalise(self.fields, self.k_scale)

    def std(self, calibration: Calibration | None, kind: str) -> Stacks:
        def std(name: str, mean: Any) -> Any:
            if kind == "raw" or calibration is None:
                return weighted_std({"model": 1.0}, self.indicators.components[name])
            size = per_input(abs(mean).max(tuple(range(1, mean.ndim))), mean)
            weights = calibration.spreads[kind][name].weights
            return weighted_std(weights, self.indicators.components[name]) + ROUNDING * size

        stds = {name: std(name, mean) for name, mean in self.fields.items()}
        return self.units.dimensionalise(stds, self.k_scale, offsets=False)


def input_statistics(inputs: Inputs, units: Scaling) -> dict[str, Float[np.ndarray, " count"]]:
    """Return the mean and deviation of each input, which show whether it is unfamiliar."""
    features = {f" of {name}": inputs[FEATURE + name] for name in units.scales.entries}
    features = features or {"": np.log(inputs[LONE_K]) + np.log(units.scales.coefficient)}
    statistics: dict[str, np.ndarray] = {}
    for label, feature in features.items():
        flat = feature.reshape(len(feature), -1)
        statistics |= {f"contrast{label}": flat.std(1), f"level{label}": flat.mean(1)}
    if units.scales.relative:
        del statistics["level"]
    return statistics
