"""Notice when a user's own code has changed.

A record holds where the code lies, and a digest of its source and of the numbers that it names.
Whatever else the equations depend on shows in a probe: their value on a fixed state.
"""

import ast
import functools
import hashlib
import inspect
import marshal
import symtable
import textwrap
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np

from pcdl.backend import devices
from pcdl.backend.digest import traced_digest
from pcdl.priors.prior import Prior, generator
from pcdl.problems.system import System

CodeRecord = Mapping[str, str]
Probe = dict[str, list[float]]  # by quantity: a weighted sum of its values, and of their sizes

LIBRARIES = ("pcdl", "jax", "flax")  # an upgrade changes their source, so only names count
PROBE_TOLERANCE = 1e-6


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
