"""Run Equinor's iterative-ensemble-smoother, the library that the KLE benchmark compares with."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from benchmarks.common import Unavailable
from benchmarks.inference.common import rms, timed

BATCH = 8  # members solved together; one size, so that the solver compiles once
PILOT = 200  # members
MOST = 16_000  # members, since ESMDA's memory grows as their square


class Variant(NamedTuple):
    name: str
    smoother: type
    rounds: int
    truncation: float


def variants() -> list[Variant]:
    """Return the library's defaults, and a setting for many members."""
    try:
        import iterative_ensemble_smoother as ies
    except ImportError:
        raise Unavailable("it needs the package iterative-ensemble-smoother") from None
    return [
        Variant("`ESMDA`, 5 rounds", ies.ESMDA, 5, 0.99),
        # With no taper this is ESMDA's update, at a cost that is linear in the members.
        Variant("`LocalizedESMDA`, no taper, 16 rounds", ies.LocalizedESMDA, 16, 1.0),
    ]


def assimilate(
    variant: Variant,
    solve: Callable[[Float[np.ndarray, "batch term"]], Any],
    members: Float[np.ndarray, "member term"],
    observed: Float[np.ndarray, " observation"],
    noise: float,
) -> tuple[Float[np.ndarray, "member term"], float]:
    """Return the updated members and their misfit."""

    def simulate(x: Float[np.ndarray, "term member"]) -> Float[np.ndarray, "observation member"]:
        return np.concatenate([solve(batch) for batch in x.T.reshape(-1, BATCH, len(x))]).T

    variance, x = np.full_like(observed, noise**2), members.T
    smoother = variant.smoother(variance, observed, alpha=variant.rounds, seed=0)
    for _ in range(smoother.num_assimilations()):
        smoother.prepare_assimilation(Y=simulate(x), truncation=variant.truncation)
        x = smoother.assimilate_batch(X=x)
    return x.T, rms((simulate(x).T - observed) / noise)


def affordable(job: Callable[[int], Any], seconds: float) -> int:
    """Return the number of members for which `job` takes these CPU seconds, by untimed trials."""
    members = PILOT
    for _ in range(2):  # the cost is not quite proportional to the members
        members = BATCH * max(round(members * seconds / timed(job, members)[1] / BATCH), 2)
        members = min(members, MOST)
    return members
