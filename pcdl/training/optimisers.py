"""Optimisers and learning-rate schedules, all from optax."""

from collections.abc import Callable

import optax
from optax.contrib import MuonDimensionNumbers

from pcdl.training.packing import VECTOR, Packed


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


def muon(schedule: optax.Schedule) -> optax.GradientTransformation:
    """Muon for the stacks of matrices in packed weights, and Adam for their vector."""

    def axes(packed: Packed) -> dict[str, MuonDimensionNumbers | None]:
        return {name: None if name == VECTOR else MuonDimensionNumbers(1, 2) for name in packed}

    return optax.contrib.muon(schedule, consistent_rms=0.2, muon_weight_dimension_numbers=axes)


def lbfgs(_: optax.Schedule) -> optax.GradientTransformation:
    """Its line search sets the step. It needs the same batch at every step."""
    return optax.lbfgs(memory_size=50)


SCHEDULES: dict[str, Callable[[float, int], optax.Schedule]] = {
    "linear": linear_decay,
    "one_cycle": one_cycle,
}
OPTIMISERS: dict[str, Callable[[optax.Schedule], optax.GradientTransformation]] = {
    "muon": muon,
    "adam": optax.adam,
    "lbfgs": lbfgs,
}


def make_optimiser(
    name: str, schedule: str, rate: float, steps: int, clip: float
) -> optax.GradientTransformationExtraArgs:
    """`clip` bounds the gradient's norm; 0 leaves it alone."""
    clipping = optax.clip_by_global_norm(clip) if clip else optax.identity()
    return optax.chain(clipping, OPTIMISERS[name](SCHEDULES[schedule](rate, steps)))
