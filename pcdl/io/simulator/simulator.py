"""`ModflowSimulator`: a MODFLOW 6 simulation as a function from its inputs to its observations."""

import difflib
import functools
import hashlib
import math
import os
import shutil
import tempfile
import threading
import time
import weakref
from collections import Counter, OrderedDict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from pcdl.arrays.stacks import LONE_K, wrap
from pcdl.errors import PcdlError
from pcdl.io.modflow.blocks import Blocks, as_text
from pcdl.io.modflow.loading import simulation_file
from pcdl.io.simulator import process
from pcdl.io.simulator.flow_model import FlowModel
from pcdl.io.simulator.process import RunError

TIME_FACTOR, LEAST_SECONDS = 20, 20.0  # of the default time limit
RECENT_BYTES = 2**28  # of the latest results, so that forecasts need not repeat those runs
SLACK = 1e-9  # of the whole duration, within which a time is that of a step's end
FAILURES = {"failed": "failed", "not_converged": "did not converge", "timed_out": "took too long"}

Results = Float[np.ndarray, "step column"]  # the times, and then each observation

_recording = threading.Lock()


class ModflowSimulator(FlowModel):
    """Runs your own MODFLOW 6 on private copies of a model, as a forward function for `infer`.

    An input is K, or a dict by the names that an `Aquifer`'s problem takes. A run that fails, does
    not converge or passes the time limit gives NaN. Leaving a `with` block stops any that remain.

    Args:
        path: The simulation's `mfsim.nam`, or its folder.
        program: The name of MODFLOW 6 on the PATH, or its path.
        time_limit: The seconds that a run may take. By default, 20 times as many as the model takes
            with its own values, and at least 20.
        include_root: Any other folder that the model's files may lie in.

    Attributes:
        runs: The number of this process's runs that "finished", "failed", were "not_converged" or
            "timed_out".
        causes: The first cause of each of those failures.
    """

    def __init__(
        self,
        path: str | Path,
        program: str | Path = "mf6",
        time_limit: float | None = None,
        include_root: str | Path | None = None,
    ) -> None:
        found = shutil.which(os.path.expanduser(program))  # noqa: PTH111, since Path drops a ./
        if found is None:
            raise PcdlError(
                f"the program {program} is not on the PATH, and is no executable file: install "
                "MODFLOW 6, or give its path"
            )
        if time_limit is not None and not time_limit > 0:
            raise PcdlError(f"time_limit must be a positive number of seconds, not {time_limit}")
        self.program, self.time_limit = str(Path(found).absolute()), time_limit
        self._folder = Path(tempfile.mkdtemp(prefix="pcdl-model-"))
        weakref.finalize(self, shutil.rmtree, self._folder, True)
        super().__init__(simulation_file(Path(path)), include_root, self._folder)
        self._names = [name for name, *_ in self.template.observations]
        self.runs = dict.fromkeys(("finished", *FAILURES), 0)
        self.causes: dict[str, str] = {}
        self._recent: OrderedDict[bytes, Results] = OrderedDict()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)  # which every process's runs notice

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recent": OrderedDict()}

    def forward(self, names: Sequence[str], times: Any = None) -> Callable[[Any], np.ndarray]:
        """Return the function from an input to these observations, linear between time steps.

        Args:
            names: The name of each observation in the model's OBS files, in any case.
            times: A time or a date for each, or one for all. One steady period needs none.
        """
        times = np.ravel(np.array(times, object))
        if isinstance(names, str) or len(times) not in (1, len(names)):
            raise PcdlError("give a list of names, and a time for each of them or one for all")
        located = list(map(self.locate, names, np.broadcast_to(times, len(names))))
        columns, moments = map(np.array, zip(*located, strict=True))
        lacking = np.isnan(self._at(self._first, columns, moments))
        for row in np.flatnonzero(lacking).tolist():
            raise PcdlError(
                f"with the model's own values, {names[row]} has no value at the time "
                f"{moments[row]:g}: its cell is dry, or its boundary is absent"
            )
        return functools.partial(self._observe, columns, moments)

    def series(self, inputs: Any) -> dict[str, Float[np.ndarray, " time"]]:
        """Return every observation of the OBS files at the `times`, by its name in lower case."""
        results, seen, series = self._results(inputs), Counter[str](), {}
        for column, name in enumerate(self._names, 1):
            seen[name] += 1
            title = name if seen[name] == 1 else f"{name} ({seen[name]})"
            series[title] = self._interpolated(results, column, self.times)
        return series

    @property
    def times(self) -> Float[np.ndarray, " time"]:
        """The ends of the time steps that the model takes with its own values."""
        return self._first[:, 0]

    def describe_runs(self) -> str:
        total = sum(self.runs.values())
        sentences = [f"MODFLOW finished {self.runs['finished']:,} of {total:,} runs."]
        for outcome, cause in self.causes.items():
            sentences.append(f"{self.runs[outcome]:,} {FAILURES[outcome]} (the first: {cause}).")
        return " ".join(sentences)

    def locate(self, name: str, when: Any) -> tuple[int, float]:
        """Check one observation with no run, and return its column of the results and its time."""
        names, key = self._names, str(name).strip().lower()
        if key not in names:
            close = difflib.get_close_matches(key, names, 5) or names[:5]
            raise PcdlError(f"the OBS files do not name {name!r}. They have {', '.join(close)}")
        if names.count(key) > 1:
            raise PcdlError(f"the OBS files give the name {name!r} to several things: rename one")
        return names.index(key) + 1, self.time_of(when)

    @functools.cached_property
    def _first(self) -> Results:
        """The results with the model's own values, whose cost sets the time limit."""
        start = time.monotonic()
        try:
            results = self._run({})
        except RunError as error:
            raise PcdlError(
                f"{self.program} cannot solve {self.source.path} with its own values: {error.cause}"
            ) from None
        self.first_seconds = time.monotonic() - start
        self.time_limit = self.time_limit or max(LEAST_SECONDS, TIME_FACTOR * self.first_seconds)
        self.runs["finished"] += 1
        return results

    def _observe(self, columns: np.ndarray, times: np.ndarray, inputs: Any) -> np.ndarray:
        return self._at(self._results(inputs), columns, times)

    def _at(self, results: Results, columns: np.ndarray, times: np.ndarray) -> np.ndarray:
        values = np.empty(len(times))
        for column in np.unique(columns):
            rows = columns == column
            values[rows] = self._interpolated(results, column, times[rows])
        return values

    def _interpolated(self, results: Results, column: int, times: np.ndarray) -> np.ndarray:
        """Interpolate in time. At a step's end, the next step may have no value."""
        ends, slack = results[:, 0], SLACK * self.end
        near = ends[np.searchsorted(ends, times - slack).clip(max=len(ends) - 1)]
        times = np.where(abs(near - times) <= slack, near, times)
        before = None if self.periods[0].steady else np.nan
        return np.interp(times, ends, results[:, column], left=before)

    def _results(self, given: Any) -> Results:
        inputs = {"K" if k == LONE_K else k: np.asarray(x, float) for k, x in wrap(given).items()}
        first = self._first
        if not inputs:
            return first
        content = b"".join(name.encode() + inputs[name].tobytes() for name in sorted(inputs))
        digest = hashlib.sha256(content).digest()
        results = self._recent.get(digest)
        if results is not None:
            return results
        try:
            results = self._run(self.changed_files(inputs))
        except RunError as error:
            with _recording:
                self.runs[error.outcome] += 1
                self.causes.setdefault(error.outcome, error.cause)
            return np.c_[first[:, 0], np.nan * first[:, 1:]]
        with _recording:
            self.runs["finished"] += 1
            self._recent[digest] = results
            if len(self._recent) * results.nbytes > RECENT_BYTES:
                self._recent.popitem(last=False)
        return results

    def _run(self, changed: Mapping[str, Blocks]) -> Results:
        """Run MODFLOW in a new folder, with these files and links to the template's others."""
        with tempfile.TemporaryDirectory(prefix="pcdl-run-", ignore_cleanup_errors=True) as folder:
            try:
                for file in self._folder.iterdir():
                    if file.name in changed:
                        Path(folder, file.name).write_text(as_text(changed[file.name]))
                    else:
                        os.link(file, Path(folder, file.name))
            except OSError as error:
                raise PcdlError(f"cannot copy the model for a run: {error}") from None
            process.run(self.program, folder, self.time_limit or math.inf, self._folder.exists)
            try:
                results = self.template.results(Path(folder))
            except (OSError, ValueError, IndexError):
                raise RunError("failed", "it wrote no whole table of observations") from None
        if not results[:, 0].max(initial=-1) >= (1 - 1e-6) * self.end:
            raise RunError("failed", "it stopped before the last time step")
        return results
