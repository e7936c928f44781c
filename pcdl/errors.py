"""What pcdl raises and warns about when the cause lies with its input."""

import os
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class PcdlError(ValueError):
    """A fault that the user can mend. The message names the cause; commands print it alone."""


class PcdlWarning(UserWarning):
    """Something went on, but not as the user may assume."""


class Interrupted(KeyboardInterrupt):
    """Training saved its state and stopped, on Ctrl-C or SIGTERM."""

    def __init__(self, signal_number: int, step: int) -> None:
        super().__init__(f"stopped and saved at step {step}: run the same command again to resume")
        self.signal_number = signal_number


@contextmanager
def reporting_errors(what: str, advice: str = "") -> Iterator[None]:
    """Around a user's own code: say what failed, and on which of their lines."""
    try:
        yield
    except PcdlError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [f for f in frames if not any(part in f.filename for part in _NOT_THEIRS)]
        place = f" at line {theirs[-1].lineno} ({theirs[-1].line})" if theirs else ""
        cause = " ".join(str(error).splitlines()[:2])
        raise PcdlError(f"{what} failed{place}: {type(error).__name__}: {cause}{advice}") from error


_NOT_THEIRS = (
    str(Path(__file__).parent) + os.sep,
    sysconfig.get_path("stdlib"),
    "-packages",
    "<frozen",
)
