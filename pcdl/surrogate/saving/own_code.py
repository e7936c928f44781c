"""Record a user's own code, import it again on request, and notice when it has changed.

A record holds where the code lies, and a digest of its source and of the numbers that it names.
Whatever else the equations depend on shows in a probe: their value on a fixed state.
"""

import ast
import functools
import hashlib
import importlib
import inspect
import marshal
import runpy
import symtable
import textwrap
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Real
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from pcdl.backend import devices
from pcdl.backend.digest import traced_digest
from pcdl.errors import PcdlError, PcdlWarning, UntrustedResultWarning, reporting_errors
from pcdl.grid.boundary import Dirichlet
from pcdl.grid.grid import Grid
from pcdl.priors.prior import Prior, generator
from pcdl.problems.system import System
from pcdl.surrogate.saving.names import KNOWN

CodeRecord = Mapping[str, str]
Probe = dict[str, list[float]]  # by quantity: a weighted sum of its values, and of their sizes

EQUATIONS = ("energy", "rate", "storage")  # a model can predict without these
LIBRARIES = ("pcdl", "jax", "flax")  # an upgrade changes their source, so only names count
PROBE_TOLERANCE = 1e-6


def is_record(value: Any) -> bool:
    """Return whether `value` stands for code that has not been imported."""
    return isinstance(value, dict) and isinstance(value.get("function"), str)


def record_of(code: Any) -> dict[str, str]:
    """Return the record of a function, class or callable object."""
    inner, bound = _unwrapped(code)
    name = getattr(inner, "__qualname__", type(inner).__name__)
    functions = _functions(inner if hasattr(inner, "__qualname__") else type(inner))
    sources = [name]
    values: list[Any] = [bound]
    if isinstance(inner, Prior):
        # Few digits are kept, since another machine rounds the last ones differently.
        draws = jax.tree.leaves(inner.draw(generator(0, "test"), 1))
        sources += [f"{total:.3g}" for x in draws for total in _sums(x)]
    elif functions and not _is_library(inner):
        values.append(
            {key: x for key, x in getattr(inner, "__dict__", {}).items() if key[0] != "_"}
        )
        for function in functions:
            source, named = _source(function)
            sources.append(source)
            values.append(named)
    content = "".join(sources).encode() + _plain_bytes(values)
    # Importing a script would run it again, and would lose any bound arguments or attributes.
    origin = ""
    if (
        functions
        and not bound
        and hasattr(inner, "__qualname__")
        and inner.__module__ != "__main__"
    ):
        namespace = functions[0].__globals__
        origin = inner.__module__ if namespace.get("__package__") else namespace.get("__file__", "")
    return {"function": f"{origin}:{name}", "code_digest": _digest(content)}


def matches(record: CodeRecord, code: Any) -> bool:
    """Return whether `code` is what was recorded. It may have moved to another file."""
    current = record_of(code)
    if "code_digest" in record:
        return record["code_digest"] == current["code_digest"]
    # Formats 1 to 3 hold a digest of the code's own lines.
    inner, bound = _unwrapped(code)
    functions, arguments = _functions(inner), repr(bound) if bound else ""
    if not functions or _is_library(inner) or " at 0x" in arguments:  # that digest does not repeat
        return record["function"].endswith(":" + current["function"].rpartition(":")[2])
    defaults = [repr(x) for x in _members(inner) if isinstance(x, int | float | tuple)]
    lines = b"".join(map(_lines, functions))
    return record["digest"] == _digest(lines + (arguments + "".join(defaults)).encode())


def probe(problem: System) -> Probe:
    """Evaluate the residual and the outputs on a uniform and on a rough state."""
    if problem.energy is None:
        return {}

    def evaluate(values: Any, inputs: Any) -> dict[str, Any]:
        return {"the residual": problem.residual(values, inputs), **problem.outputs(values, inputs)}

    rough = _pattern(problem.values_shape)
    states = np.stack([np.full_like(rough, 0.7), rough])
    typical = problem.units.typical_inputs(problem.input_shapes)
    inputs = jax.tree.map(lambda x: x * (0.5 + _pattern(np.shape(x))), typical)
    try:
        with jax.enable_x64():  # float32 would lose a field's variation beside its offset
            found = devices.jit(jax.vmap(evaluate, (0, None)), optimise=False)(states, inputs)
    except TypeError:  # code that works only in float32 must still be saved
        return {}
    return {
        f"{name}, {state}": _sums(values)
        for name, pair in jax.device_get(found).items()
        for state, values in zip(("uniform", "rough"), pair, strict=True)
    }


def traced(problem: System) -> str:
    """Return a digest of what the equations compute now, if they hold the user's own code."""
    if problem.energy is None or not problem.traits.own:
        return ""
    with jax.enable_x64(False), jax.default_matmul_precision(None):
        values = jax.ShapeDtypeStruct(problem.values_shape, np.float32)
        inputs = problem.units.typical_inputs(problem.input_shapes)
        return traced_digest(lambda *x: (problem.residual(*x), problem.outputs(*x)), values, inputs)


def probes_agree(stored: Probe, current: Probe) -> bool:
    """Compare the quantities that both hold, since some code may not have been imported."""
    return all(
        np.allclose(current[name], stored[name], rtol=0, atol=PROBE_TOLERANCE * stored[name][1])
        for name in stored.keys() & current.keys()
        if stored[name][1] > 1e-9 * stored["the residual, rough"][1]  # else it is only rounding
    )


def restore(
    records: Mapping[str, CodeRecord], given: Mapping[str, Any], trusted: Collection[str]
) -> dict[str, Any]:
    """Return the recorded code that is `given`, and import any other of the `trusted` names."""
    own = {name: code for name, code in given.items() if code is not None}
    for name in own.keys() - records.keys():
        raise PcdlError(f"this model has no {name} function of its own to replace")
    imported = [name for name in records if name in trusted and name not in own]
    return own | {name: import_function(records[name]["function"]) for name in imported}


def report_missing(missing: Mapping[str, CodeRecord], optional: Collection[str]) -> None:
    """Refuse to go on without a model's own code, or warn if all that is missing is optional."""
    needed = [name for name in missing if name not in optional]
    listed = " and ".join(f"{name} ({missing[name]['function']})" for name in needed or missing)
    advice = "Pass that by name or, if you trust it, import it with trust=True (--trust)"
    if needed:
        raise PcdlError(f"this model needs its own {listed}. {advice}")
    if missing:
        message = (
            f"this model has its own {listed}, not imported: its standard deviation ignores the "
            f"residual and any derived fields are absent. {advice}"
        )
        warnings.warn(message, PcdlWarning, stacklevel=4)


def needs_rate(grid: Grid, built_in: bool) -> bool:
    """Return whether a steady model is built differently because its problem has a rate."""
    return built_in or not all(any(grid.conditions(name, Dirichlet)) for name in grid.boundaries)


def check_unchanged(
    trained: Any,
    records: Mapping[str, CodeRecord],
    own: Mapping[str, Any],
    stored: Probe,
    simplify: bool,
) -> None:
    """Refuse a loaded model whose own code has changed, or take its calibration and scores."""
    changed = [name for name, code in own.items() if not matches(records[name], code)]
    if "prior" in changed:  # it is used only to draw inputs
        changed.remove("prior")
        warnings.warn("the prior has changed since the run began", PcdlWarning, stacklevel=4)
    if not changed and stored and not probes_agree(stored, probe(trained.model.problem)):
        changed = ["equation"]
    if not changed:
        return
    found = (
        f"this model's {' and '.join(changed)}, or a value used there, has changed since it was "
        "trained, and it predicts for the old one"
    )
    if not simplify:
        raise PcdlError(
            f"{found}: restore the code, or finetune or train again. To open it without its "
            "calibration, give --simplify (in Python, simplify=True)"
        )
    trained.calibration = trained.metrics = None
    message = f"{found}. Its calibration is dropped, so it gives no intervals"
    warnings.warn(message, UntrustedResultWarning, stacklevel=4)


def import_file(path: Path) -> SimpleNamespace:
    with reporting_errors(str(path)):
        return SimpleNamespace(**runpy.run_path(str(path.resolve())))


def import_function(reference: str) -> Callable[..., Any]:
    """Import the function named by "file.py:name" or "package.module:name"."""
    origin, _, name = reference.rpartition(":")
    if not origin or origin == "__main__":
        raise PcdlError(
            f"the function {name} was not defined in an importable file: pass the function itself, "
            "as in pcdl.load(folder, energy=..., network=...)"
        )
    module: Any
    if origin.endswith(".py"):
        module = import_file(Path(origin))
    elif origin.startswith("pcdl.") and name in KNOWN:  # its module may have moved since
        return KNOWN[name]
    else:
        with reporting_errors(f"importing {origin}"):
            module = importlib.import_module(origin)
    if not callable(getattr(module, name, None)):
        raise PcdlError(f"{origin} has no function {name} at its top level")
    return getattr(module, name)


def _unwrapped(code: Any) -> tuple[Any, tuple]:
    """Return the code within any decorators, and any arguments that `partial` has bound to it."""
    if isinstance(code, functools.partial):
        return inspect.unwrap(code.func), (code.args, code.keywords)
    return inspect.unwrap(code), ()


def _is_library(code: Any) -> bool:
    return str(getattr(code, "__module__", "")).partition(".")[0] in LIBRARIES


def _members(code: Any) -> list[Any]:
    if not inspect.isclass(code):
        return [code]
    return [x for name, x in vars(code).items() if name == "__call__" or name[:2] != "__"]


def _functions(code: Any) -> list[Any]:
    """Return a function itself, or the methods that are written in a class."""
    functions = filter(inspect.isfunction, map(inspect.unwrap, _members(code)))
    return [
        f for f in functions if f is code or f.__code__.co_qualname.startswith(code.__qualname__)
    ]


def _source(function: Any) -> tuple[str, list[Any]]:
    """Return a function's source without comments or docstrings, and the values that it names."""
    code = function.__code__
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    values = [function.__defaults__, function.__kwdefaults__, cells]
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
        names = _globals_read(symtable.symtable(ast.unparse(tree), "source", "exec"))
    except (OSError, SyntaxError):  # typed at a prompt, or a lambda within a longer expression
        return code.co_code.hex(), [*values, code.co_names, code.co_consts]
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    named = [function.__globals__.get(name) for name in sorted(names - set(code.co_freevars))]
    return ast.unparse(tree), values + named


def _globals_read(scope: symtable.SymbolTable) -> set[str]:
    """Return the globals that a scope's functions read, less state such as a count of calls."""
    symbols: Iterable[symtable.Symbol] = scope.get_symbols() if scope.is_optimized() else ()
    names = {x.get_name() for x in symbols if x.is_global() and not x.is_assigned()}
    return names.union(*map(_globals_read, scope.get_children()))


def _plain_bytes(value: Any) -> bytes:
    """Return the bytes of the numbers, texts and NumPy arrays in nested containers."""
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return b"".join(map(_plain_bytes, value))
    return np.asarray(value).tobytes() if isinstance(value, Real | str | np.ndarray) else b""


def _lines(function: Any) -> bytes:
    try:
        return inspect.getsource(function).encode()
    except OSError:
        return marshal.dumps((function.__code__.co_code, function.__code__.co_names))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _pattern(shape: tuple[int, ...]) -> np.ndarray:
    """Return irregular numbers between 0 and 1, which no random generator's version can change."""
    return (0.618034 * (1 + np.arange(np.prod(shape))) % 1).reshape(shape)


def _sums(values: Any) -> list[float]:
    finite = np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)
    weighted = finite * _pattern(finite.shape)
    return [float(weighted.sum()), float(abs(weighted).sum())]
