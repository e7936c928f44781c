"""The optimiser and the learning-rate schedules of the two recipes, from optax."""

from typing import Any

import jax
import optax
from optax.contrib import MuonDimensionNumbers

from pcdl.training.packing import is_stack, matrix_shape


def linear_decay(rate: float, steps: int) -> optax.Schedule:
    """Up to `rate` over 100 steps, or a tenth of a short run, then down to zero."""
    warm_up = max(1, min(100, steps // 10))
    rise = optax.linear_schedule(rate / warm_up, rate, warm_up)
    return optax.join_schedules([rise, optax.linear_schedule(rate, 0, steps - warm_up)], [warm_up])


def one_cycle(rate: float, steps: int) -> optax.Schedule:
    """The paper's: linear from half of `rate` over 30% of the run, then a cosine."""
    return optax.warmup_cosine_decay_schedule(
        rate / 2, rate, int(0.3 * steps), steps, end_value=rate / 20_000
    )


def muon(rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """Muon for kernels, convolutions' included, and Adam for the rest. It takes Adam's rates."""

    def axes(path: tuple, leaf: Any) -> MuonDimensionNumbers | None:
        if is_stack(path):
            return MuonDimensionNumbers(1, 2)
        *inputs, outputs = range(leaf.ndim)[-4:] or [0]
        return MuonDimensionNumbers(inputs, outputs) if matrix_shape(path, leaf) else None

    return optax.contrib.muon(
        rate,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda params: jax.tree.map_with_path(axes, params),
    )
