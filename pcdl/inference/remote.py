"""Running a plain Python function on the workers of a `concurrent.futures` executor."""

from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor, Future, as_completed
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from pcdl.errors import PcdlError, reporting_errors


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

    def __call__(self, one: Any) -> Any:
        return self._submit(one).result()

    def as_finished(self, inputs: Mapping[int, Any]) -> Generator[tuple[int, Any], None, None]:
        """Yield each input's key and result. A failure is raised last, so that it loses none."""
        futures: dict[Future, int] = {}
        try:
            with reporting_errors("sending forward to the executor"):
                for key, one in inputs.items():
                    futures[self._submit(one)] = key
            for future in as_completed(futures):
                if not future.cancelled() and future.exception() is None:
                    yield futures[future], future.result()
            for future in futures:
                with reporting_errors("forward", _advice(future)):
                    future.result()
        finally:
            for future in futures:
                future.cancel()

    def _submit(self, one: Any) -> Future:
        return self.executor.submit(self.function, jax.tree.map(lambda x: np.array(x, float), one))


def _advice(future: Future) -> str:
    if future.cancelled() or not isinstance(future.exception(), BrokenExecutor):
        return ""
    return " With a checkpoint, the same call on a new executor resumes from the finished runs."
