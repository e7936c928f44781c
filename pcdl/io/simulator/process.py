"""Run MODFLOW once, within a time limit, and leave no process behind."""

import os
import re
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress

from pcdl.errors import PcdlError

POLL_SECONDS = 0.2


class RunError(PcdlError):
    """A run gave no result. Its `outcome` is "failed", "not_converged" or "timed_out"."""

    def __init__(self, outcome: str, cause: str) -> None:
        super().__init__(outcome, cause)
        self.outcome, self.cause = outcome, cause


def run(program: str, folder: str, limit: float, is_wanted: Callable[[], bool]) -> None:
    """Run the program in `folder`, for at most `limit` seconds and while its result is wanted."""
    try:
        # In a session of its own it is spared a Ctrl-C, which would count as a failure of the run.
        process = subprocess.Popen(
            [program],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    except OSError as error:
        raise PcdlError(f"cannot start {program}: {error.strerror}") from None
    with process:
        try:
            printed = _output(process, limit, is_wanted)
        finally:
            if process.returncode is None:
                _kill(process)
    if "convergence failure" in printed.lower():
        steps = re.findall(r"Stress period: *(\d+) *Time step: *(\d+)", printed)
        where = " in period {}, step {}".format(*steps[-1]) if steps else ""
        raise RunError("not_converged", f"it missed its solver's closure{where}")
    if process.returncode:
        report = " ".join(printed.split("ERROR REPORT:", 1)[-1].split())
        report = report[:400] if "ERROR REPORT:" in printed else report[-200:]
        raise RunError("failed", f"it ended with status {process.returncode}: {report}")


def _output(process: subprocess.Popen, limit: float, is_wanted: Callable[[], bool]) -> str:
    deadline = time.monotonic() + limit
    while is_wanted():
        with suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=POLL_SECONDS)[0].decode(errors="replace")
        if time.monotonic() > deadline:
            raise RunError("timed_out", f"it was stopped after {limit:.3g} s")
    raise PcdlError("the simulator was closed during a run")


def _kill(process: subprocess.Popen) -> None:
    if hasattr(os, "killpg"):  # the program may be a script, which has started MODFLOW
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    else:
        process.kill()
