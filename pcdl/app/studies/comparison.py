"""Put the scores of finished runs into one table."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pcdl.app import folder as run_folder
from pcdl.app.config.configs import flatten
from pcdl.app.config.functions import as_json
from pcdl.errors import PcdlError
from pcdl.surrogate.saving.integrity import MAY_DIFFER
from pcdl.surrogate.saving.own_code import is_record

TITLES = {"relative_l2": "relative L2", "centred_l2": "centred L2", "coverage_90": "90% coverage"}
LONGEST_SETTING = 30  # characters


def table(folders: Sequence[Path]) -> str:
    """Return a Markdown table, with one row for all the runs that differ only in their seed."""
    groups: dict[str, list[Path]] = {}
    for folder in {path.resolve(): path for path in folders}.values():
        groups.setdefault(json.dumps(_settings(folder)), []).append(folder)
    settings = [json.loads(key) for key in groups]
    differing = [key for key in settings[0] if any(x[key] != settings[0][key] for x in settings)]
    rows = []
    for own, members in zip(settings, groups.values(), strict=True):
        shown = members if len(members) < 3 else [*members[:2], "..."]
        row = {"runs": ", ".join(map(str, shown)), "seeds": str(len(members))}
        row |= {key: str(own[key])[:LONGEST_SETTING] for key in differing}
        scores = [_scores(folder) for folder in members]
        rows.append(row | {title: _summary([x.get(title) for x in scores]) for title in scores[0]})
    titles = [
        title
        for title in dict.fromkeys(t for row in rows for t in row)
        if any(row.get(title) for row in rows)
    ]
    cells = [titles, *([row.get(title, "") for title in titles] for row in rows)]
    cells = [[" ".join(cell.replace("|", "\\|").split()) for cell in line] for line in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)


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
    return found


def _summary(values: list[Any]) -> str:
    if None in values:
        return ""
    spread = f" \N{PLUS-MINUS SIGN} {np.std(values, ddof=1):.2g}" if len(values) > 1 else ""
    return f"{np.mean(values):.3g}{spread}"
