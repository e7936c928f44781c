"""Save and restore Orbax checkpoints of the training state, with a version and a checksum.

Orbax renames a checkpoint into place once it is whole. The checksum catches later damage, and the
one before the latest is kept to fall back on. A checkpoint also records which run it belongs to.
Every process holds the whole state, so the first writes it alone, and any number of devices can
resume from it.
"""

import logging
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pcdl.errors import PcdlError, PcdlWarning
from pcdl.surrogate.saving.integrity import CONFIG, run_checksum
from pcdl.training.step import State

FORMAT_VERSION = 1
KEPT = 2
METADATA_BYTES = 2**20  # generous


def save(folder: Path, state: State) -> None:
    arrays = _named_arrays(jax.device_get(state))
    path = folder.resolve() / str(int(state.step))
    header = {
        "format_version": FORMAT_VERSION,
        "checksum": _checksum(arrays),
        "run": _run(folder.parent),
    }
    try:
        _check_disk_space(folder, sum(array.nbytes for array in arrays.values()) + METADATA_BYTES)
        with _checkpointer() as checkpointer:
            checkpointer.save(path, {"state": arrays, **header}, force=True)
    except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
        raise PcdlError(
            f"cannot write the checkpoint {path}: {_first_line(error)}. The earlier ones are "
            "intact: make room, and run the same command again"
        ) from error
    finally:
        for unfinished in folder.glob("*tmp*"):
            shutil.rmtree(unfinished, ignore_errors=True)
    # A later one is a damaged checkpoint that training fell back from.
    kept = [old for old in _newest_first(folder) if int(old.name) <= state.step][:KEPT]
    for old in set(_newest_first(folder)) - set(kept):
        shutil.rmtree(old)


def restore(folder: Path, like: State) -> State | None:
    """Return the latest intact checkpoint, if any, as host arrays structured as `like`."""
    paths = _newest_first(folder)
    if not paths:
        return None
    for path in paths:
        try:
            arrays = _read(path, _named_arrays(like))
        except PcdlError:
            raise
        except Exception as error:  # Orbax raises many kinds, depending on which file is damaged
            message = (
                f"the checkpoint {path} is damaged ({_first_line(error)}); trying the one before"
            )
            warnings.warn(message, PcdlWarning, stacklevel=2)
        else:
            return jax.tree.unflatten(jax.tree.structure(like), arrays.values())
    raise PcdlError(f"no checkpoint in {folder} can be read: delete that folder to start again")


def _read(path: Path, like: dict[str, Any]) -> dict[str, np.ndarray]:
    with _checkpointer() as checkpointer:
        saved = checkpointer.restore(path.resolve())
    if saved["format_version"] > FORMAT_VERSION:
        raise PcdlError(f"{path} has format {saved['format_version']}: upgrade pcdl to read it")
    arrays = {name: np.asarray(saved["state"][name]) for name in like}
    if _checksum(arrays) != saved["checksum"]:
        raise ValueError("its checksum does not match")
    run = path.parents[1]
    fits = all(arrays[name].shape == leaf.shape for name, leaf in like.items())
    if not fits or saved.get("run", _run(run)) != _run(run):
        raise ValueError(f"it belongs to another run, or {CONFIG} has changed since")
    return arrays


def _run(folder: Path) -> int:
    return zlib.crc32(run_checksum(folder).encode()) if (folder / CONFIG).exists() else 0


def _check_disk_space(folder: Path, size: int) -> None:
    """Fail early on a full disk, where Orbax would print tracebacks that bury the cause."""
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as trial:
        trial.write(bytes(size))


@contextmanager
def _checkpointer() -> Iterator[Any]:
    """Yield a single-process checkpointer, with its log silenced since we report failures."""
    absl, placeholder = logging.getLogger("absl"), logging.NullHandler()
    level = absl.level
    absl.setLevel(logging.CRITICAL)
    logging.root.addHandler(placeholder)  # or else absl adds a handler of its own
    try:
        import orbax.checkpoint as ocp  # slow, and a new run needs it only once it is under way

        process = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=process, active_processes={process})
        handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
        yield ocp.Checkpointer(handler, multiprocessing_options=alone)
    finally:
        logging.root.removeHandler(placeholder)
        absl.setLevel(level)


def _named_arrays(state: State) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in leaves}


def _checksum(arrays: dict[str, np.ndarray]) -> int:
    checksum = 0
    for array in arrays.values():
        checksum = zlib.crc32(array.tobytes(), checksum)
    return checksum


def _newest_first(folder: Path) -> list[Path]:
    steps = (path for path in folder.glob("*") if path.name.isdigit())
    return sorted(steps, key=lambda path: -int(path.name))


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][:200] or type(error).__name__
