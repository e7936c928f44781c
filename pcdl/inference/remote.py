"""Running a plain Python function on the workers of a `concurrent.futures` executor."""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, Future, as_completed
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from pcdl.errors import PcdlError, reporting_errors
from pcdl.priors.prior import pick

RESUMING = " With a checkpoint, the same call on a new executor resumes from the finished runs."


@dataclass(frozen=True, eq=False)
class Remote:
    """A function whose every call runs on a worker. JAX cannot trace it, so it has no gradient."""

    function: Callable[[Any], Any]
    executor: Any

    def __post_init__(self) -> None:
        if hasattr(self.executor, "get_executor") or not hasattr(self.executor, "submit"):
            raise PcdlError(
                f"executor must be one of concurrent.futures, not {type(self.executor).__name__}. "
                "For Dask, pass client.get_executor()"
            )

    def as_finished(
        self, stack: Any, rows: Iterable[int]
    ) -> Generator[tuple[int, Any], None, None]:
        """Yield each of these rows with its result. A failure is raised last, so it loses none."""
        futures: dict[Future, int] = {}
        try:
            with reporting_errors("sending forward to the executor"):
                for row in rows:
                    futures[self._submit(pick(stack, row))] = row
            for future in as_completed(futures):
                if not future.cancelled() and future.exception() is None:
                    # Let go of it, or Dask would run it again if the worker that holds it died.
                    yield futures.pop(future), future.result()
            for future in futures:
                is_broken = not future.cancelled() and isinstance(
                    future.exception(), BrokenExecutor
                )
                with reporting_errors("forward", RESUMING if is_broken else ""):
                    future.result()
        finally:
            for future in futures:
                future.cancel()

    def __call__(self, one: Any) -> Any:
        return self._submit(one).result()

    def _submit(self, one: Any) -> Future:
        return self.executor.submit(self.function, jax.tree.map(lambda x: np.array(x, float), one))
