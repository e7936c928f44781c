"""Put the scores of finished runs into one table."""

import csv
import io
import json
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.message import DecodeError
from tensorboardX.proto.event_pb2 import Event

from pcdl.app import folder as run_folder
from pcdl.app.config.configs import flatten
from pcdl.app.config.functions import as_json
from pcdl.app.log import EVENTS_NAME
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.surrogate.saving.integrity import CONFIG, MAY_DIFFER
from pcdl.surrogate.saving.own_code import is_record

TITLES = {"relative_l2": "relative L2", "centred_l2": "centred L2", "coverage_90": "90% coverage"}
LONGEST_SETTING = 30  # characters
COPIED_ROW_SECONDS = 0.002  # a resumed run writes its earlier rows again, faster than this
LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[*"}  # which a line break would swallow
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
)

Rows = list[dict[str, Any]]


class Score(NamedTuple):
    mean: float
    deviation: float | None  # over seeds, if there are several

    def __str__(self) -> str:
        mean = f"{self.mean:.3g}" if abs(self.mean) < 100 else f"{self.mean:.0f}"
        return mean if self.deviation is None else f"{mean} ± {self.deviation:.2g}"


def table(folders: Sequence[Path]) -> Rows:
    """Return one row for all the runs that differ only in their seed."""
    groups: dict[str, list[Path]] = {}
    for folder in {path.resolve(): path for given in folders for path in _runs(given)}.values():
        groups.setdefault(json.dumps(_settings(folder)), []).append(folder)
    settings = [json.loads(key) for key in groups]
    differing = [key for key in settings[0] if any(x[key] != settings[0][key] for x in settings)]
    rows = []
    for own, members in zip(settings, groups.values(), strict=True):
        shown = members if len(members) < 3 else [*members[:2], "..."]
        row: dict[str, Any] = {"runs": ", ".join(map(str, shown)), "seeds": len(members)}
        row |= {key: str(own[key])[:LONGEST_SETTING] for key in differing}
        scores = [_scores(folder) for folder in members]
        rows.append(row | {title: _summary([x.get(title) for x in scores]) for title in scores[0]})
    titles = [
        title
        for title in dict.fromkeys(t for row in rows for t in row)
        if any(row.get(title) for row in rows)
    ]
    return [{title: row.get(title, "") for title in titles} for row in rows]


def as_markdown(rows: Rows) -> str:
    cells = [[cell.replace("|", "\\|") for cell in line] for line in _lines(rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)


def as_latex(rows: Rows) -> str:
    head, *body = (" & ".join(x.translate(LATEX) for x in line) + r" \\" for line in _lines(rows))
    begin = r"\begin{tabular}{" + "l" * len(rows[0]) + "}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


def as_csv(rows: Rows) -> str:
    """Give each score's mean and deviation a column of numbers."""
    scored = {title for row in rows for title, x in row.items() if isinstance(x, Score)}
    table = []
    for row in rows:
        cells: dict[str, Any] = {}
        for title, x in row.items():
            if title in scored:
                mean, deviation = x or (None, None)
                cells |= {title: mean, f"{title}, std": deviation}
            else:
                cells[title] = _inert(str(x))
        table.append(cells)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([map(_inert, table[0]), *(cells.values() for cells in table)])
    return text.getvalue().rstrip("\n")


FORMATS = {".csv": as_csv, ".tex": as_latex, ".md": as_markdown}


def _lines(rows: Rows) -> list[list[str]]:
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    return [[" ".join(str(cell).split()) for cell in line] for line in lines]


def _inert(text: str) -> str:
    """Keep a spreadsheet from running text as a formula, even if it splits cells at semicolons."""
    text = " ".join(text.split())
    if re.fullmatch(r"-[\d.]+(e[-+]?\d+)?", text):
        return text
    return re.sub(r"(^|;)(?=[ \"]*[-=+@])", r"\1'", text)


def _runs(folder: Path) -> list[Path]:
    """Return the folder if it is a run, and otherwise the finished runs anywhere beneath it."""
    if (folder / CONFIG).exists() or not folder.is_dir():
        return [folder]
    found = sorted(path.parent for path in folder.rglob(CONFIG))
    finished = [path for path in found if run_folder.is_finished(path)]
    if not finished:
        raise PcdlError(f"{folder} holds no finished run")
    if len(finished) < len(found):
        others = ", ".join(str(path) for path in found if path not in finished)
        warnings.warn(
            f"leaving out what is not a finished run: {others}", PcdlWarning, stacklevel=2
        )
    return finished


def _training_seconds(folder: Path) -> float | None:
    """Return the steps times the median time of one, by the clock of the run's TensorBoard log."""
    times: dict[int, float] = {}
    with suppress(OSError, DecodeError), (folder / EVENTS_NAME).open("rb") as file:
        # A record is 8 bytes of length, a checksum of 4, the event, and another checksum.
        records = io.BytesIO(file.read())
        while header := records.read(12):
            event = Event.FromString(records.read(int.from_bytes(header[:4], "little")))
            times[event.step] = event.wall_time
            records.read(4)
    steps, seconds = np.diff(list(times)), np.diff(list(times.values()))
    timed = seconds > COPIED_ROW_SECONDS
    return max(times) * float(np.median(seconds[timed] / steps[timed])) if timed.any() else None


def _settings(folder: Path) -> dict[str, Any]:
    config = run_folder.read_config(folder)
    if not run_folder.is_finished(folder):
        raise PcdlError(f"the run in {folder} has not finished: pcdl --workdir={folder} resumes it")
    settings = flatten(as_json(config))
    for key, x in settings.items():
        if is_record(x):  # a function may have moved
            digest = x.get("code_digest") or x.get("fingerprint") or x["digest"]
            settings[key] = f"{x['function'].rpartition(':')[2]} {digest}"
    return {key: x for key, x in settings.items() if key not in ("seed", *MAY_DIFFER)}


def _scores(folder: Path) -> dict[str, float | None]:
    scores, found = run_folder.read_scores(folder), dict[str, Any]()
    for metric, title in TITLES.items():
        given = scores.get(metric, {})
        by_field = given if isinstance(given, dict) else {"observed field": given}
        found |= {f"{name}: {title}": x for name, x in by_field.items()}
    return found | {"training, s": _training_seconds(folder)}


def _summary(values: list[Any]) -> Score | str:
    if None in values:
        return ""
    return Score(float(np.mean(values)), float(np.std(values, ddof=1)) if len(values) > 1 else None)
