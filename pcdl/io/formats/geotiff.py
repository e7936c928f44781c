"""Write GeoTIFF through GDAL, with a band for each field."""

import io
import json
import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from pcdl.errors import PcdlError
from pcdl.grid.georeference import Georeference
from pcdl.io.formats import vtk

if TYPE_CHECKING:  # it would bring in JAX
    from pcdl.grid.grid import Grid

MAX_BANDS, MAX_LISTED = 65535, 1000
RAW_KEYS = "GeoKeys:"  # saved runs may hold a system with no EPSG code as a GeoTIFF's own tags


def parse_crs(crs: str | None) -> Any:
    """Return GDAL's coordinate system. Its own parser would also open a file's name or a URL."""
    import rasterio

    if not crs:
        return None
    if crs.startswith(RAW_KEYS):
        return crs_of_tags(*json.loads(crs.removeprefix(RAW_KEYS)))
    code = re.fullmatch(r"(?i)EPSG:(\d+)", crs)
    try:
        with rasterio.Env():  # which keeps GDAL from printing its errors
            return rasterio.CRS.from_epsg(code[1]) if code else rasterio.CRS.from_wkt(crs)
    except ValueError:
        message = f'GeoTIFF needs a crs such as "EPSG:32632" or well-known text, not {crs!r}'
        raise PcdlError(message) from None


def crs_of_tags(keys: list[int], numbers: list[float], texts: list[str]) -> Any:
    import rasterio
    from PIL import Image

    tags = {34735: tuple(keys), 34736: tuple(numbers or [0.0]), 34737: "".join(texts)}
    file = io.BytesIO()
    Image.new("L", (1, 1)).save(file, "TIFF", tiffinfo=tags)
    with warnings.catch_warnings(action="ignore"), rasterio.MemoryFile(file.getvalue()) as copy:
        return copy.open(driver="GTiff").crs


def write(file: BinaryIO, arrays: Mapping[str, np.ndarray], grid: "Grid") -> None:
    import rasterio

    on_grid, off_grid = vtk.sort_arrays(arrays, grid, layered=True)
    if len(on_grid) > MAX_BANDS:
        raise PcdlError(f"a GeoTIFF holds {MAX_BANDS} bands, not {len(on_grid)}: write .h5 instead")
    place = grid.georeference or Georeference(0.0, grid.extent(-2))
    x, y = (np.sort(place.place(a, [0, grid.extent(a)], grid.extent(a))) for a in (-1, -2))
    dx, dy = (np.ptp(ends) * grid.spacing(a) / grid.extent(a) for a, ends in ((-1, x), (-2, y)))
    margin = grid.on_nodes / 2  # a node is at the centre of its pixel
    transform = rasterio.Affine(dx, 0, x[0] - margin * dx, 0, -dy, y[1] + margin * dy)
    bands = np.array(list(on_grid.values()), float)
    count, height, width = bands.shape
    tags = {name: x.tolist() for name, x in off_grid.items() if x.size <= MAX_LISTED}
    layout = {"count": count, "dtype": "float64", "interleave": "band", "nodata": np.nan}
    placing = {"crs": parse_crs(place.crs), "transform": transform}
    with rasterio.open(file, "w", "GTiff", width, height, **layout, **placing) as raster:
        raster.write(bands[:, ::-1] if grid.georeference else bands)  # VTK's rows run north
        raster.descriptions = tuple(on_grid)
        raster.update_tags(**{name: tags[name] for name in tags if name not in ("bidx", "ns")})
        lost = set(tags) - set(raster.tags())
    if lost:
        raise PcdlError(f"a GeoTIFF cannot hold the name {min(lost)!r}: write .h5 or .npz instead")
