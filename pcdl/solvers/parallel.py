"""Sharing independent solves among the machine's cores.

SciPy's banded Cholesky holds the interpreter lock, so threads do not help, and it slows down when
BLAS uses several. Each solve therefore gets one core, in joblib's worker processes. These start
afresh instead of forking, which is safe beside JAX's threads, and serve later calls too.
"""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

IDLE_SECONDS = 20  # workers then exit, even if their parent was killed


@cache
def thread_pools() -> ThreadpoolController:
    """Found once, as the search takes longer than a small solve."""
    return ThreadpoolController()


def parallel_map(
    function: Callable[[np.ndarray], Result], items: np.ndarray, workers: int
) -> list[Result]:
    """`function` of each item, from up to `workers` processes; from this one if under two."""

    def apply(share: np.ndarray) -> list[Result]:
        with thread_pools().limit(limits=1, user_api="blas"):
            return [function(item) for item in share]

    workers = min(workers, len(items))
    if workers < 2:
        return apply(items)
    workers = min(workers, joblib.cpu_count())
    pool = joblib.Parallel(workers, max_nbytes=None, idle_worker_timeout=IDLE_SECONDS)
    shares = pool(joblib.delayed(apply)(share) for share in np.array_split(items, workers))
    return [result for share in shares for result in share]
