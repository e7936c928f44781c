"""Read the text rasters of ESRI, GRASS and Surfer: a header, then the values row by row."""

import itertools
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcdl.errors import PcdlError
from pcdl.grid.georeference import Georeference
from pcdl.io.formats import coordinates, text
from pcdl.io.formats.coding import Coding
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored
from pcdl.io.record import Facts

ENTRY = re.compile(
    r"\W*(n?cols|n?rows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|[xy]dim|nodata(?:_value)?|"
    r"north|south|east|west|null|type|multiplier|byteorder)[\s:=,;\"]+([^\s;\"]+?)[\s,;\"]*",
    re.IGNORECASE,
)
SURFER_BLANK = 1.70141e38

Header = dict[str, str]


def begins(lines: list[str]) -> bool:
    header, _ = read_header(lines)
    return {"cols", "rows"} <= set(header) and len(header) > 2


def read_header(lines: list[str]) -> tuple[Header, int]:
    """Return the header's entries, under GRASS's names, and the index of the line after it."""
    filled = list(itertools.islice((i for i, line in enumerate(lines) if line.strip()), 24))
    if len(filled) > 5 and lines[filled[0]].strip() == "DSAA":
        given = " ".join(lines[i] for i in filled[1:4]).split()
        keys = ("cols", "rows", "west", "east", "south", "north")
        return dict(zip(keys, given, strict=False), surfer=""), filled[5]
    header, end = {}, 0
    for i in filled:
        if entry := ENTRY.fullmatch(lines[i]):
            key = re.sub(r"^n(?=cols|rows)", "", entry[1].lower())
            header[re.sub("nodata.*", "null", key)], end = entry[2], i + 1
        elif text.is_number(lines[i].split()[0].replace(",", ".")):
            break
    return header, end


def projection(path: Path) -> str | None:
    """Return the coordinate system in the .prj file beside a raster, if that is well-known text."""
    if not (beside := path.with_suffix(".prj")).is_file() or not beside.stat().st_size:
        return None
    return coordinates.named_crs("".join(map(str.strip, text.read_lines(beside, 2**22))))


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    lines = text.read_lines(path, options.max_bytes)
    header, start = read_header(lines)

    def number(*keys: str, default: float = math.nan) -> float:
        key = next((key for key in keys if key in header), None)
        spelt = [header[key].replace(",", ".")] if key else [str(default)]
        return float(text.to_numbers(spelt, lambda _: f"{path}, {key}")[0])

    rows, columns = number("rows"), number("cols")
    if not all(count.is_integer() and count > 0 for count in (rows, columns)):
        raise PcdlError(f"{path}: its numbers of rows and columns must be positive and whole")
    is_grass, is_surfer = "north" in header, "surfer" in header
    null = header.get("null", "*" if is_grass else "-9999")  # each format's default
    is_word = not text.is_number(null.replace(",", "."))
    values = text.listed(lines, start, path, missing=null if is_word else None)
    if values.size != rows * columns:
        raise PcdlError(
            f"{path} declares {rows * columns:.0f} values ({rows:.0f} rows of {columns:.0f}), but "
            f"{values.size} are found" + (": is it cut short?" * (values.size < rows * columns))
        )
    mark = SURFER_BLANK if is_surfer else math.nan if is_word else number("null", default=-9999)
    sizes: dict[str, np.ndarray] = {}
    for axis, count, low, high in (("x", columns, "west", "east"), ("y", rows, "south", "north")):
        span = abs(number(high) - number(low)) / max(1, count - is_surfer)
        size = number(f"d{axis}", f"{axis}dim", "cellsize", default=span)
        sizes |= {axis: np.full(int(count), size)} if 0 < size < math.inf else {}
    place = None
    if len(sizes) == 2:
        (dx, width), (dy, height) = ((size[0], size.sum()) for size in sizes.values())
        west = number("west", "xllcorner", default=number("xllcenter", "xllcentre") - dx / 2)
        south = number("south", "yllcorner", default=number("yllcenter", "yllcentre") - dy / 2)
        if math.isfinite(west + south):  # Surfer's rows run north
            north, reach = (
                (south, (width - dx, dy - height)) if is_surfer else (south + height, None)
            )
            place = Georeference(float(west), float(north), projection(path), span=reach)
    facts = Facts(sizes=sizes, centring="node" if is_surfer else "cell", georeference=place)
    stored = replace(
        Stored.of(values.reshape(int(rows), -1), "hw"),
        decode=Coding((mark,), scale=number("multiplier", default=1)),
        marker="Surfer's blank"
        if is_surfer
        else f"{'null' if is_grass else 'NODATA_value'} {null}",
        describe=lambda: facts,
    )
    return {"": stored}
