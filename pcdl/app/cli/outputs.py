"""Keep a command from writing over its inputs, a run's files, or another command's output."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from pcdl.app import folder as run_folder
from pcdl.app.config.configs import flatten
from pcdl.app.processes import on_first_process
from pcdl.errors import PcdlError
from pcdl.io import storage
from pcdl.surrogate.saving import integrity

_inputs: ContextVar[tuple[str | Path, ...]] = ContextVar("inputs", default=())


@contextmanager
def guarding(output: Path, source: Path | None) -> Iterator[None]:
    """Lock `output`, and refuse each write to `source`, a protected file or a run's file."""
    with ExitStack() as stack:
        stack.callback(_inputs.reset, _inputs.set((source,) if source else ()))
        stack.callback(storage.guard.reset, storage.guard.set(_check))
        storage.check_writable(output)
        on_first_process(stack.enter_context, _locked(output))
        yield


def protect(*paths: str | Path) -> None:
    """Count these files among the command's inputs."""
    _inputs.set((*_inputs.get(), *paths))


def protect_named(config: ConfigDict) -> None:
    """Protect the files that a config names, such as its mask and its own code."""
    _protect_texts(flatten(config).values())


def protect_run(folder: Path) -> None:
    """Protect the files of a run, and those that its config names."""
    protect(*(folder / name for name in run_folder.CONTENTS))
    _protect_texts(jax.tree.leaves(integrity.stored_config(folder)))


def _protect_texts(values: Iterable[Any]) -> None:
    for value in values:
        if isinstance(value, str | Path):
            protect(value, str(value).rpartition(":")[0])  # a function is "file.py:name"


@contextmanager
def _locked(output: Path) -> Iterator[None]:
    lock_file = output.with_name(f".{output.stem}.lock")  # its figures have the same stem
    with integrity.holding(lock_file, output):
        try:
            yield
        finally:
            with suppress(OSError):  # Windows cannot delete an open file
                lock_file.unlink()


def _check(path: Path) -> None:
    run = run_folder.owner(path)
    if run:
        raise PcdlError(
            f"--output would replace {path}, which belongs to the run in {run}: choose another file"
        )
    for source in _inputs.get():
        with suppress(OSError):  # most of a config's texts name no file
            if path.samefile(source):
                raise PcdlError(f"--output would replace the input {source}: choose another file")
