"""Name the files of a stored model, lock their folder, and tell whether they belong together."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from pcdl.errors import PcdlError
from pcdl.io.storage import check_writable, reporting_write_errors

FORMAT_VERSION = 4
CONFIG, WEIGHTS, MODEL = "config.json", "weights.npz", "model.json"
ERRORS = "errors.npz"
SURROGATE = "surrogate"  # what config.json holds in place of a config, if `save` wrote it
MAY_DIFFER = ("training.checkpoint_seconds", "inputs.read.simplify")  # they change no result
FOREIGN = "it is damaged, or belongs to another run"
# The sections within a config's sections. Stored checksums depend on this list.
SUBSECTIONS = ("inputs.read", "model.unet", "model.fno", "model.dense", "model.mlp", "model.glow")


@contextmanager
def holding(lock_file: Path, what: Path) -> Iterator[None]:
    """Hold a lock that keeps other processes from writing `what`."""
    lock = FileLock(lock_file)
    with reporting_write_errors(what):
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise PcdlError(f"another process is using {what}: wait, or choose another") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes out of `folder`, and clear away what a killed one left."""
    check_writable(folder / CONFIG)
    with holding(folder / ".lock", folder):
        with reporting_write_errors(folder):
            for leftover in folder.glob(".partial-*"):
                leftover.unlink()
        yield


def is_in_use(folder: Path, names: Iterable[str]) -> bool:
    """Return whether pcdl has written to `folder`. Other files of these `names` are refused."""
    if (folder / CONFIG).exists():
        return bool(stored_config(folder))
    for name in names:
        if (folder / name).exists():
            raise PcdlError(f"{folder} is not a run, but holds {name}: choose a new folder")
    return False


def stored_config(folder: Path) -> dict[str, Any]:
    """Read a config.json of a format that this release knows."""
    if not (folder / CONFIG).is_file():
        raise PcdlError(f"{folder} is not a run folder: it has no {CONFIG}")
    saved = read_json(folder / CONFIG)
    version = saved.get("format_version")
    if type(version) is not int or version < 1:
        raise PcdlError(f"{folder / CONFIG} is not a pcdl run's: it has no format_version")
    if version > FORMAT_VERSION:
        raise PcdlError(f"{folder} has format {version}, which is newer than this pcdl: upgrade it")
    return saved


def is_saved_surrogate(folder: Path) -> bool:
    return SURROGATE in stored_config(folder)


def checksum(value: Any) -> str:
    """Hash a JSON value, whatever the layout of the file that held it."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def run_checksum(folder: Path) -> str:
    """Return the checksum of a folder's config, which its other files record as their owner."""
    return checksum(_fixed_settings(read_json(folder / CONFIG), ""))


def _fixed_settings(saved: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Return the settings by dotted key, less what may change: a function's file may move."""
    settings: dict[str, Any] = {}
    for name, value in saved.items():
        key, is_dict = prefix + name, isinstance(value, dict)
        if is_dict and (not prefix or key in SUBSECTIONS or key.startswith(SURROGATE)):
            settings |= _fixed_settings(value, f"{key}.")
        elif is_dict and ("digest" in value or "code_digest" in value):
            settings[key] = value | {"function": ""}
        elif key not in MAY_DIFFER:
            settings[key] = value
    return settings


def read_json(path: Path) -> dict[str, Any]:
    with reporting_damage(path):
        value = json.loads(path.read_text(encoding="utf-8-sig"))
        require(isinstance(value, dict), "it must hold a JSON object")
        return value


def require(condition: Any, fault: str) -> None:
    """Report a `fault` of the file that an enclosing `reporting_damage` names."""
    if not condition:
        raise ValueError(fault)


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except PcdlError:
        raise
    except Exception as error:  # a flipped bit makes zipfile and NumPy raise nearly any kind
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise PcdlError(f"cannot read {path}: {cause}") from error
