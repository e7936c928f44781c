"""Write a run's report as one self-contained HTML file that runs no script."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from pcdl.arrays.stacks import format_shape
from pcdl.io import storage

LIST_ITEMS_SHOWN = 6


@dataclass(frozen=True)
class Section:
    """Holds one section of a report: a heading, plain text, a table and PNG files."""

    title: str
    text: str = ""
    table: Sequence[Mapping[str, str | float | None]] | None = None
    images: Sequence[Path] = ()
    digits: int = 3  # significant, of the table's numbers

    @property
    def columns(self) -> dict[str, bool]:
        """Return the table's columns in order of appearance, and whether each is numeric."""
        rows = self.table or ()
        names = (name for row in rows for name in row)
        return {name: any(isinstance(row.get(name), Real) for row in rows) for name in names}


def write_page(
    path: Path,
    title: str,
    summary: Sequence[str],
    sections: Sequence[Section],
    settings: Mapping[str, Any],
    trusted: bool = True,
) -> None:
    """Write the page: `summary` as a list on top, and the nested `settings` folded at the end."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(cell=_cell, data_url=_data_url)
    html = environment.get_template("page.html").render(
        title=title,
        summary=summary,
        sections=sections,
        settings=list(_flatten(settings)),
        trusted=trusted,
    )
    storage.write_text(path, html)


def _cell(value: object, digits: int = 3) -> str:
    """Format a table cell: integers in full, and other numbers to significant `digits`."""
    if value is None:
        return "\N{EN DASH}"
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    return f"{float(value):#.{digits}g}".removesuffix(".")


def _data_url(image: Path) -> str:
    return "data:image/png;base64," + base64.b64encode(image.read_bytes()).decode()


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield each setting's dotted name, as the command line spells it, and its value."""
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", _abbreviate(value)


def _abbreviate(value: Any) -> str:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return getattr(value, "__name__", type(value).__name__) if callable(value) else str(value)
    cells = np.array(value, object)
    if cells.ndim > 1 and cells.size > LIST_ITEMS_SHOWN**2:
        return f"an array of {format_shape(cells.shape)}"
    items = [_abbreviate(item) for item in value[:LIST_ITEMS_SHOWN]]
    if len(value) > LIST_ITEMS_SHOWN:
        items.append(f"\N{HORIZONTAL ELLIPSIS} {len(value)} in all")
    return f"[{', '.join(items)}]"
