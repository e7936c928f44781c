"""Write GeoTIFF with a band for each field, and translate its georeferencing tags."""

import json
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, BinaryIO
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from pcdl.errors import PcdlError
from pcdl.grid.georeference import Georeference
from pcdl.io.formats import vtk

if TYPE_CHECKING:  # it would bring in JAX
    from pcdl.grid.grid import Grid

MODEL, RASTER, GEOGRAPHIC_CRS, PROJECTED_CRS, CITATION = 1024, 1025, 2048, 3072, 3073  # GeoKeys
KEY_TAGS = ("GeoKeyDirectoryTag", "GeoDoubleParamsTag", "GeoAsciiParamsTag")
USER_DEFINED, MAX_BANDS, MAX_LISTED = 32767, 65535, 1000
GEOGRAPHIC_CODES = range(4000, 5000)  # EPSG's usual ones, among a few projected systems
RAW_KEYS = "GeoKeys:"  # a system with no EPSG code is carried as the file's own keys
WKT = "ESRI PE String = "  # how GDAL and ArcGIS put well-known text in a GeoKey


def short_keys(tags: Mapping[str, Any]) -> dict[int, int]:
    entries = np.reshape(tags.get(KEY_TAGS[0], ()), (-1, 4))[1:].tolist()
    return {key: value for key, location, _, value in entries if not location}


def crs_of(tags: Mapping[str, Any]) -> str | None:
    keys = short_keys(tags)
    code = keys.get(GEOGRAPHIC_CRS if keys.get(MODEL) == 2 else PROJECTED_CRS)
    if code and code != USER_DEFINED and (keys.get(MODEL) != 2 or code in GEOGRAPHIC_CODES):
        return f"EPSG:{code}"
    if not keys.keys() - {RASTER}:
        return None
    return RAW_KEYS + json.dumps([np.ravel(tags.get(name, ())).tolist() for name in KEY_TAGS])


def key_tags(crs: str | None, may_be_degrees: bool) -> list[tuple[int, str, int, Any]]:
    keys, numbers, words = {}, [], ""
    if crs and crs.startswith(RAW_KEYS):
        directory, numbers, texts = json.loads(crs.removeprefix(RAW_KEYS))
        keys = {key: rest for key, *rest in np.reshape(directory, (-1, 4))[1:].tolist()}
        words = "".join(texts)
    elif code := re.fullmatch(r"EPSG:([12]?\d{4}|3[0-2]\d{3})", crs or "", re.IGNORECASE):
        in_degrees = may_be_degrees and int(code[1]) in GEOGRAPHIC_CODES
        kind, key = (2, GEOGRAPHIC_CRS) if in_degrees else (1, PROJECTED_CRS)
        keys = {MODEL: [0, 1, kind], key: [0, 1, int(code[1])]}
    elif crs and "[" in crs:
        words = f"{WKT}{crs}|"
        keys = {MODEL: [0, 1, USER_DEFINED], CITATION: [34737, len(words), 0]}
    elif crs:
        raise PcdlError(f'GeoTIFF needs a crs such as "EPSG:32632" or well-known text, not {crs!r}')
    keys[RASTER] = [0, 1, 1]  # pixels are areas
    directory = [1, 1, 0, len(keys), *(x for key in sorted(keys) for x in (key, *keys[key]))]
    tags = [(34735, "H", directory), (34736, "d", numbers), (34737, "s", words.encode())]
    return [(code, kind, len(value), value) for code, kind, value in tags if value]


def write(file: BinaryIO, arrays: Mapping[str, np.ndarray], grid: "Grid") -> None:
    import tifffile

    on_grid, off_grid = vtk.sort_arrays(arrays, grid, layered=True)
    if len(on_grid) > MAX_BANDS:
        raise PcdlError(f"a GeoTIFF holds {MAX_BANDS} bands, not {len(on_grid)}: write .h5 instead")
    place = grid.georeference or Georeference(0.0, grid.extent(-2))
    x, y = (np.sort(place.place(a, [0, grid.extent(a)], grid.extent(a))) for a in (-1, -2))
    dx, dy = (np.ptp(ends) * grid.spacing(a) / grid.extent(a) for a, ends in ((-1, x), (-2, y)))
    margin = grid.on_nodes / 2  # a node is at the centre of its pixel
    items = [
        f'<Item name="DESCRIPTION" sample="{band}" role="description">{escape(name)}</Item>'
        for band, name in enumerate(on_grid)
    ] + [
        f"<Item name={quoteattr(name)}>{values.tolist()}</Item>"
        for name, values in off_grid.items()
        if values.size <= MAX_LISTED
    ]
    metadata = f"<GDALMetadata>{''.join(items)}</GDALMetadata>".encode("ascii", "xmlcharrefreplace")
    tags = [
        (33550, "d", 3, (dx, dy, 0.0)),
        (33922, "d", 6, (0, 0, 0, x[0] - margin * dx, y[1] + margin * dy, 0)),
        *key_tags(place.crs, abs(np.r_[x, y]).max() <= 361),
        (42112, "s", 0, metadata),
        (42113, "s", 0, "nan"),
    ]
    bands = np.array(list(on_grid.values()), float)[:, ::-1]  # VTK's rows run north
    tifffile.imwrite(
        file,
        bands if grid.georeference else bands[:, ::-1],
        photometric="minisblack",
        planarconfig="separate" if len(bands) > 1 else None,
        metadata=None,
        extratags=[(*tag, True) for tag in tags],
    )
