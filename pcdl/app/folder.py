"""Begin, finish and read the folder of a run. docs/runs.md describes the format.

Reading a folder executes nothing from it: it holds JSON and plain arrays.
"""

import os
import shutil
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from pcdl.app.config import earlier
from pcdl.app.config.configs import flatten
from pcdl.app.config.keys import BUILT_IN, KEYS, PATH
from pcdl.app.config.resolve import resolve
from pcdl.app.log import CSV_NAME, EVENTS_NAME
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.storage import reporting_write_errors, write_json
from pcdl.surrogate.saving.integrity import (
    CONFIG,
    ERRORS,
    FOREIGN,
    FORMAT_VERSION,
    MODEL,
    SURROGATE,
    WEIGHTS,
    checksum,
    read_json,
    reporting_damage,
    require,
    run_checksum,
    stored_config,
)

PRETRAINED = Path(__file__).parents[1] / "pretrained"
RUN, METRICS, CHECKPOINTS, REPORT = "run.json", "metrics.json", "checkpoints", "report.html"
FIGURES = (
    "training",
    "prediction",
    "samples",
    "reliability",
    "inputs",
    "wells",
    "well_pressures",
    "curves",
    "animation",
)
# In the order of deletion, so that a half-cleared folder is never taken for a finished run.
CONTENTS = (
    *(METRICS, MODEL, WEIGHTS, ERRORS, REPORT, CHECKPOINTS, CSV_NAME, EVENTS_NAME),
    *(f"{name}.png" for name in FIGURES),
    *(RUN, CONFIG),
)


def begin(folder: Path, settings: Mapping[str, Any], record: dict[str, Any]) -> None:
    """Start a run in `folder`, in place of any that it holds. `record` goes into run.json."""
    with reporting_write_errors(folder):
        for path in (folder / name for name in CONTENTS[:-1]):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
    write_json(folder / CONFIG, {"format_version": FORMAT_VERSION, **settings})
    _write_record(folder, record | {"checksums": {CONFIG: run_checksum(folder)}})


def finish(folder: Path, scores: Mapping[str, Any]) -> None:
    """Write the scores, which mark the run as finished."""
    record = read_record(folder) or {"shipped_config": "", "own_keys": sorted(KEYS)}
    sums = {CONFIG: run_checksum(folder), METRICS: checksum(scores)}
    _write_record(folder, record | {"checksums": sums})
    write_json(folder / METRICS, scores)


def read_record(folder: Path) -> dict[str, Any] | None:
    """Read run.json, if the run has an intact one. Without it, no setting counts as retuned."""
    if not (folder / RUN).exists():
        return None
    try:
        with reporting_damage(folder / RUN):
            record = read_json(folder / RUN)
            require(record.pop("checksum") == checksum(record), "its checksum does not match")
            same_run = record["checksums"][CONFIG] == run_checksum(folder)
            require(same_run, f"it belongs to another run, or {CONFIG} has changed since")
            return record
    except PcdlError as error:
        warnings.warn(f"{error}; going on without it", PcdlWarning, stacklevel=2)
        return None


def read_scores(folder: Path) -> dict[str, Any]:
    """Read metrics.json, and refuse one that is damaged or that this run did not write."""
    scores, record = read_json(folder / METRICS), read_record(folder)
    with reporting_damage(folder / METRICS):
        require(isinstance(scores["relative_l2"], dict), "its scores are malformed")
        require(not record or record["checksums"].get(METRICS) == checksum(scores), FOREIGN)
    return scores


def owner(path: Path) -> Path | None:
    """Return the run in whose folder `path` is, or would be, one of the run's own files."""
    for place in (Path(os.path.realpath(path.parent), path.name), Path(os.path.realpath(path))):
        for part in (place, *place.parents):
            with suppress(PcdlError):
                if part.name.lower() in CONTENTS and stored_config(part.parent):
                    return part.parent
    return None


def check_apart(folder: Path, config: ConfigDict) -> None:
    """Refuse a run that would replace what it reads, or that would lie among another's files."""
    run = owner(folder)
    if run:
        raise PcdlError(f"{folder} belongs to the run in {run}: choose another folder")
    paths = {
        key: Path(config[key]) for key, (_, rule) in KEYS.items() if rule is PATH and config[key]
    }
    for key, path in paths.items():
        if folder.resolve() in (owner(path), path.resolve()):
            raise PcdlError(f"a run in {folder} would replace its own {key}: choose another folder")


def locate(name: str | Path) -> Path:
    """Find a run by its folder, or by the name of a run that comes with the package."""
    shipped = PRETRAINED / str(name).replace(":", "_")  # a variant; Windows allows no colon
    return shipped if not Path(name).exists() and (shipped / CONFIG).exists() else Path(name)


def is_finished(folder: Path) -> bool:
    return (folder / METRICS).exists()


def has_checkpoints(folder: Path) -> bool:
    return any(path.name.isdigit() for path in (folder / CHECKPOINTS).glob("*"))


def read_config(folder: Path) -> ConfigDict:
    """Read a run's config. A user's functions come back as records, and are not imported."""
    stored = stored_config(folder)
    if SURROGATE in stored:
        raise PcdlError(
            f"{folder} was written by Surrogate.save, so it holds no config to train or solve with"
        )
    settings = earlier.with_built_in_energy(flatten(stored))
    del settings["format_version"]
    # Earlier releases took, and ignored, the extent of an axis that the grid lacks.
    for count, extent in (("grid.layers", "grid.depth"), ("grid.rows", "grid.height")):
        if settings.get(count) is None:
            settings.pop(extent, None)
    with reporting_damage(folder / CONFIG):
        # Resolving the config would open a file that one of these names.
        for key in (*BUILT_IN, "physics.aquifer", "physics.source", "grid.active", "inputs.mean"):
            value = settings.get(key)
            is_name = key in BUILT_IN and str(value).isidentifier()
            require(is_name or not isinstance(value, str), f"{key} names a file")
        try:
            return earlier.as_meant(resolve(earlier.MISSING | settings), stored["format_version"])
        except PcdlError as error:
            raise PcdlError(f"{folder / CONFIG} is damaged: {error}") from None


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    write_json(folder / RUN, record | {"checksum": checksum(record)})
