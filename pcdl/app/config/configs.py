"""Build configs from the defaults, from a file, and from overrides by dotted key."""

import ast
import copy
import difflib
import filecmp
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from pcdl.app.config.keys import KEYS, ONE_OR_SEVERAL, PATH
from pcdl.errors import PcdlError, reporting_errors
from pcdl.surrogate.saving.own_code import import_file

_PACKAGE = Path(__file__).parents[2]
# Beside the package in a clone, inside it once installed.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

# The keys that hold dicts, whose entries can be set one by one.
DICT_KEYS = ("physics.boundary.", "physics.wells.", "physics.sizes.", "inference.unknowns.")
SHIPPED_NAMES = (
    "advection_diffusion",
    "aquifer",
    "cglow_kle100",
    "cglow_kle100_data",
    "cglow_kle256",
    "cglow_kle256_data",
    "cglow_kle512",
    "composite",
    "darcy_benchmark",
    "darcy_nonlinear",
    "darcy_several_inputs",
    "densed_channels",
    "densed_channels_data",
    "densed_kle512",
    "densed_kle512_data",
    "double_well",
    "elasticity",
    "five_spot",
    "freyberg",
    "freyberg_monthly",
    "helmholtz",
    "homogenisation",
    "inverse_channels",
    "pumping_test",
    "reservoir_3d",
    "solve_decoder",
    "solve_mlp",
    "solve_nonlinear",
    "tracer",
    "wellfield",
)


class Origin(NamedTuple):
    """The shipped config that a config was made from, which a later release may retune."""

    name: str  # with any variant; "" is the defaults
    values: dict[str, Any]
    given: frozenset[str] = frozenset()  # the user's overrides, even those that changed nothing


class Config(ConfigDict):
    """A config that remembers its origin, in copies too."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__["_origin"] = state.get("_origin")


def get_config(
    name: str | Path | None = None, overrides: Mapping[str, Any] | None = None
) -> ConfigDict:
    """Return a config to edit and pass to `train`.

    Args:
        name: A shipped config or a Python file, with an optional variant: "cglow_kle100:quick".
            None gives the defaults.
        overrides: Values by dotted key, such as {"training.steps": 200}.
    """
    config = _as_shipped(from_flat({}), "") if name is None else _from_file(str(name))
    return updated(config, overrides or {})


def updated(config: ConfigDict | Mapping[str, Any], changes: Mapping[str, Any]) -> ConfigDict:
    """Return a whole copy of `config` with the user's `changes`, and with the same origin."""
    flat = flatten(config)
    copied = from_flat(flat)
    for key, value in changes.items():
        assign(copied, key, value)
    origin = _origin(config) or Origin("", flatten(from_flat({})), frozenset(flat))
    keys = {key if key in KEYS else ".".join(key.split(".")[:2]) for key in changes}
    vars(copied)["_origin"] = origin._replace(given=origin.given | keys)
    return copied


def provenance(config: ConfigDict) -> tuple[str, set[str]]:
    """Return the shipped config that `config` was made from, and the keys that the user set."""
    origin = _origin(config)
    if not origin:
        return "", set(KEYS)
    edited = {key for key, value in origin.values.items() if not _same(value, config[key])}
    return origin.name, edited | origin.given


def is_for_unit_square(config: ConfigDict, key: str) -> bool:
    """Return whether a length is still the one that a shipped config gave its unit square."""
    origin = _origin(config)
    if not origin or config[key] is None or key in provenance(config)[1]:
        return False
    return _same(origin.values["grid.width"], 1.0)


def from_flat(values: Mapping[str, Any]) -> ConfigDict:
    """Return the defaults updated with `values`, locked so that a mistyped key fails at once."""
    # Types are checked with the values, where the message can say what is allowed.
    config = Config(type_safe=False, convert_dict=False)
    for key, (default, _) in KEYS.items():
        *sections, leaf = key.split(".")
        section = config
        for name in sections:
            if name not in section:
                section[name] = ConfigDict(type_safe=False, convert_dict=False)
            section = section[name]
        section[leaf] = copy.deepcopy(default)
    for key, value in values.items():
        assign(config, key, value)
    return config.lock()


def flatten(config: ConfigDict | Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in config.items():
        key = f"{prefix}{name}"
        if key not in KEYS and isinstance(value, ConfigDict | Mapping):
            flat |= flatten(value, f"{key}.")
        else:
            flat[key] = value
    return flat


def assign(config: ConfigDict, key: str, value: Any) -> None:
    if key in KEYS:
        section, _, leaf = key.rpartition(".")
        (config[section] if section else config)[leaf] = _copy_dicts(value)
    elif key.startswith(DICT_KEYS):
        section, *path, leaf = key.split(".")
        parent = config[section]
        for name in path:
            if not isinstance(parent.get(name), dict):
                parent[name] = {}
            parent = parent[name]
        parent[leaf] = _copy_dicts(value)
    else:
        close = difflib.get_close_matches(key, KEYS, 3)
        advice = f"did you mean {' or '.join(close)}?" if close else "docs/config.md lists the keys"
        raise PcdlError(f"there is no config key {key}: {advice}")


def parse_value(key: str, text: str) -> Any:
    """Parse a flag's value as a Python literal if possible, and otherwise keep the text."""
    default, rule = KEYS.get(key, (None, None))
    if rule is PATH or isinstance(default, str):
        return text
    listed = isinstance(default, tuple) or (rule in ONE_OR_SEVERAL and "," in text)
    if listed and not text.startswith(("(", "[")):
        return tuple(parse_value("", item) for item in text.split(",") if item)
    try:
        return ast.literal_eval(text.capitalize() if text.isalpha() else text)
    except (ValueError, SyntaxError):
        return text


def _copy_dicts(value: Any) -> Any:
    if isinstance(value, ConfigDict | Mapping):
        return {name: _copy_dicts(item) for name, item in value.items()}
    return value


def _origin(config: Any) -> Origin | None:
    return vars(config).get("_origin") if isinstance(config, Config) else None


def _as_shipped(config: ConfigDict, name: str) -> ConfigDict:
    # Copied, so that a change in place is seen. Functions stay themselves.
    values = {k: x if callable(x) else copy.deepcopy(x) for k, x in flatten(config).items()}
    vars(config)["_origin"] = Origin(name, values)
    return config


def _same(shipped: Any, value: Any) -> bool:
    if isinstance(shipped, dict) and isinstance(value, dict):
        return list(shipped) == list(value) and all(map(_same, shipped.values(), value.values()))
    return shipped is value or (type(shipped) is type(value) and np.array_equal(shipped, value))


def split_name(name: str) -> tuple[str, str]:
    """Split "file:variant" into the file and the variant."""
    file, colon, variant = name.rpartition(":")
    return (file, variant) if colon and (variant.isidentifier() or not variant) else (name, "")


def _from_file(name: str) -> ConfigDict:
    file, variant = split_name(name)
    path = Path(file) if file.endswith(".py") else SHIPPED / f"{file}.py"
    if not path.is_file():
        shipped = ", ".join(SHIPPED_NAMES)
        raise PcdlError(f"there is no config {file}: give a Python file, or one of {shipped}")
    module = import_file(path)
    if not hasattr(module, "get_config"):
        raise PcdlError(f"{path} must define get_config(), which returns a config")
    known = getattr(module, "VARIANTS", None)
    takes_variant = bool(inspect.signature(module.get_config).parameters)
    if variant and (not takes_variant or (known is not None and variant not in known)):
        names = ", ".join(filter(None, known or ())) or "none"
        raise PcdlError(f"{file} has no variant {variant}; it has: {names}")
    with reporting_errors(str(path)):
        config = module.get_config(variant) if variant else module.get_config()
    if not isinstance(config, ConfigDict | Mapping):
        raise PcdlError(f"get_config() in {path} must return a config, not {config!r}")
    config = updated(config, {})
    if _is_shipped(path):
        return _as_shipped(config, f"{path.stem}:{variant}".removesuffix(":"))
    return config


def _is_shipped(path: Path) -> bool:
    """Tell a shipped file, or an exact copy of it, from a user's own in the same folder."""
    twin = SHIPPED / path.name
    return path.stem in SHIPPED_NAMES and twin.is_file() and filecmp.cmp(path, twin, shallow=False)


def as_config(given: Any) -> ConfigDict:
    """Return the config of this name or file, or a copy of the one given."""
    named = given is None or isinstance(given, str | Path)
    return get_config(given) if named else updated(given, {})
