"""A user's functions in a config: how they are recorded, and imported when the user asks."""

import functools
import hashlib
import importlib
import inspect
import marshal
import runpy
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pcdl.errors import PcdlError, reporting_errors


def import_file(path: Path) -> SimpleNamespace:
    with reporting_errors(str(path)):
        return SimpleNamespace(**runpy.run_path(str(path.resolve())))


def import_function(reference: str) -> Callable[..., Any]:
    """From "file.py:name" or "package.module:name"."""
    origin, _, name = reference.rpartition(":")
    if not origin or origin == "__main__":
        raise PcdlError(
            f"the function {name} was not defined in an importable file: pass the function itself, "
            "as in pcdl.load(folder, energy=...)"
        )
    if origin.endswith(".py"):
        module: Any = import_file(Path(origin))
    else:
        with reporting_errors(f"importing {origin}"):
            module = importlib.import_module(origin)
    if not callable(getattr(module, name, None)):
        raise PcdlError(f"{origin} has no function {name} at its top level")
    return getattr(module, name)


def describe(function: Callable[..., Any]) -> dict[str, str]:
    """Where to find `function`, and a digest that changes when its code does."""
    bound = ""
    if isinstance(function, functools.partial):
        bound, function = repr((function.args, function.keywords)), function.func
    function = inspect.unwrap(function)
    if not inspect.isfunction(function):
        return {"function": f":{type(function).__name__}", "digest": _digest(bound.encode())}
    try:
        code = inspect.getsource(function).encode()
    except OSError:
        code = marshal.dumps((function.__code__.co_code, function.__code__.co_names))
    file = function.__globals__.get("__file__")
    # Importing a script would run it again, and would lose a partial function's arguments.
    importable = file and function.__module__ != "__main__" and not bound
    origin = function.__module__ if function.__globals__.get("__package__") else file
    return {
        "function": f"{origin if importable else ''}:{function.__qualname__}",
        "digest": _digest(code + bound.encode()),
    }


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
