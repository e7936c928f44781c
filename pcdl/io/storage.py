"""Write files atomically, so that they appear whole or not at all."""

import json
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from pcdl.errors import PcdlError

# A command may set a function here that refuses some destinations, such as its own inputs.
guard: ContextVar[Callable[[Path], None]] = ContextVar("guard", default=lambda _: None)


def check_writable(path: Path) -> None:
    """Refuse a destination now, rather than after the work that would fill it."""
    if path.is_dir():
        raise PcdlError(f"cannot write {path}: it is a folder")
    guard.get()(path)
    with reporting_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()


@contextmanager
def reporting_write_errors(path: Path) -> Iterator[None]:
    """Turn a full disk or a missing permission into a message that names `path`."""
    try:
        yield
    except OSError as error:
        raise PcdlError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds."""
    check_writable(path)
    scratch = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        with reporting_write_errors(path):
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: str | Path, content: bytes | bytearray) -> None:
    with atomic(Path(path)) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, value: Any, indent: int | None = 2) -> None:
    write_text(path, json.dumps(value, indent=indent) + "\n")
