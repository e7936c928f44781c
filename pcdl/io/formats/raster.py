"""Read TIFF, GeoTIFF, PNG and the text rasters of ESRI, GRASS and Surfer through GDAL.

GDAL gets a copy of the file in memory, and only the drivers of these formats. So neither the file
nor one beside it can lead GDAL to another file or to the network.
"""

import html
import logging
import math
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning

from pcdl.errors import PcdlError
from pcdl.grid.georeference import Georeference
from pcdl.io.formats import coordinates, text
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_size, suffix_of
from pcdl.io.record import DEGREES, Facts

LUMINANCE = (0.299, 0.587, 0.114)  # of red, green and blue


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    read = read_text if suffix_of(path) in (".asc", ".grd") else read_image
    exact = rasterio.Env(AAIGRID_DATATYPE="Float64", GRASSASCIIGRID_DATATYPE="Float64")
    quiet = warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning)
    with exact, quiet, raising_logged_errors():
        return {"": read(path, options)}


@contextmanager
def raising_logged_errors() -> Iterator[None]:
    """Raise the errors that rasterio only logs, as it does for the lost pages of a cut TIFF."""
    logger = logging.getLogger("rasterio._env")
    level, log = logger.level, BufferingHandler(sys.maxsize)
    logger.setLevel(logging.INFO)
    logger.addHandler(log)
    try:
        yield
    finally:
        logger.removeHandler(log)
        logger.setLevel(level)
    for record in log.buffer:
        if re.search("signalled an error|IO error", record.getMessage()):
            raise ValueError(record.getMessage())


def read_text(path: Path, options: ReadOptions) -> Stored:
    """Read a text raster. GDAL reads only the header, since it takes a faulty value for 0."""
    lines = text.read_lines(path, options.max_bytes)
    content = "\n".join(filter(None, map(str.strip, lines))).replace(",", ".")
    content = content.replace("*", "nan")  # GRASS's mark of no data
    header = re.match(r"(?i)DSAA(\s+\S+){8}|((?!nan)[a-z].*\n)+", content)
    if not header:
        raise PcdlError(f"{path} has no raster's header: if it is a plain table, rename it to .txt")
    wkt = projection(path)
    drivers = ["AAIGrid", "GRASSASCIIGrid", "GSAG"]
    with rasterio.MemoryFile(content.encode()) as copy, copy.open(driver=drivers) as raster:
        shape, driver, mark = raster.shape, raster.driver, raster.nodata
        facts = placement(raster, wkt)
    values = text.to_numbers(content[header.end() :].split(), lambda i: f"{path}, value {i + 1}")
    if values.size != math.prod(shape):
        raise PcdlError(f"{path} declares {math.prod(shape)} values, but {values.size} are found")
    if mark is None:
        mark = -9999 if driver == "AAIGrid" else np.nan
    if driver == "GSAG":  # Surfer's values are on nodes, and its rows run north
        west, north = raster.xy(shape[0] - 1, 0)
        east, south = raster.xy(0, shape[1] - 1)
        place = (west, north, coordinates.named_crs(wkt), 0, (east - west, north - south))
        facts = replace(facts, centring="node", georeference=Georeference.parse(place))
    elif facts.georeference and facts.sizes:  # its reach follows from its cells
        facts = replace(facts, georeference=facts.georeference._replace(span=None))
    factor = re.search(r"(?i)multiplier:\s*(\S+)", header[0])
    stored = Stored.of(values.reshape(shape), "hw").marked_by(f"NODATA_value {mark:g}", mark)
    return replace(stored, scaling=(float(factor[1]) if factor else 1, 0), describe=lambda: facts)


def projection(path: Path) -> str:
    """Return the well-known text in the .prj file beside a raster, if there is one."""
    beside = path.with_suffix(".prj")
    return "".join(map(str.strip, text.read_lines(beside, 2**22))) if beside.is_file() else ""


def read_image(path: Path, options: ReadOptions) -> Stored:
    """Read a PNG or TIFF. Each page is a field, and each band a channel."""
    content = text.read_bytes(path, options.max_bytes)
    driver = "PNG" if suffix_of(path) == ".png" else "GTiff"
    with rasterio.MemoryFile(content) as copy, copy.open(driver=driver) as first:
        tags, mark = first.tags(), first.nodata
        if driver == "PNG":
            tags = png_resolution(content)
        is_placed = not first.transform.is_identity
        is_data = driver == "GTiff" and (is_placed or mark is not None or "f" in first.dtypes[0])
        is_colour = ColorInterp.red in first.colorinterp and first.dtypes[0] == "uint8"
        as_shades = not is_data or (is_colour and bool(options.values))
        pages, count = [], len(first.subdatasets) or 1
        for name in sorted(first.subdatasets, key=lambda x: int(x.split(":")[1])) or [copy.name]:
            with rasterio.open(name, driver=driver) as page:
                check_size((count, page.count, *page.shape), path, options.max_bytes)
                if page.tags(ns="OVERVIEWS"):  # GDAL would open them to look for a mask
                    raise PcdlError(f"{path} names other files: save it as a plain TIFF or PNG")
                pages.append(read_page(page, as_shades))
        if len({page.shape for page in pages}) > 1:
            raise PcdlError(f"the pages of {path} differ in size: save them one to a file")
        values = np.ma.stack(pages)
        if is_placed:
            facts = placement(first, first.crs.to_wkt() if first.crs else "")
        else:
            facts = voxels(tags, values.shape, path)
        scaling, *others = set(zip(first.scales, first.offsets, strict=True))
    if others:
        raise PcdlError(f"the bands of {path} differ in scale: save the one to read on its own")
    if values.shape[1] == 1 or (
        count == 1 and options.column is None and options.layer is not None
    ):
        stored = Stored.of(values.reshape(-1, *values.shape[2:]), "nhw")
    else:
        stored = Stored.of(values[0], "chw") if count == 1 else Stored.of(values, "nchw")
    if is_data and mark is not None:
        stored = stored.marked_by("GDAL_NODATA", mark)
    if np.ma.is_masked(values):
        stored = stored.marked_by("its mask")
    # Wide whole numbers are K, unless they are a few shades.
    is_picture = not is_data and (values.itemsize == 1 or len(np.unique(values)) <= 4)
    if facts.is_square and not (is_picture or options.values):  # a plain array of K
        facts = Facts()
    return replace(
        stored,
        scaling=scaling,
        is_picture=is_picture or driver == "PNG",
        block=(len(facts.sizes["z"]), *values.shape[2:]) if "z" in facts.sizes else None,
        describe=lambda: facts,
    )


def png_resolution(content: bytes) -> dict[str, str]:
    """Return a PNG's resolutions under TIFF's names, since GDAL does not report them."""
    found = re.search(rb"(?s)\x09pHYs(.{8})", content.partition(b"IDAT")[0])
    across, down = np.frombuffer(found[1], ">u4") if found else (1, 1)
    return {"TIFFTAG_XRESOLUTION": str(across), "TIFFTAG_YRESOLUTION": str(down)}


def read_page(page: Any, as_shades: bool) -> np.ndarray:
    """Return a page's bands, or the one band of grey that a viewer would show on white."""
    bands, roles = page.read(), page.colorinterp
    has_alpha = roles[-1] == ColorInterp.alpha and bands.dtype.kind != "f"
    if as_shades and roles[0] == ColorInterp.palette:
        bands = np.array(list(page.colormap(1).values()), "u1")[bands[0]].transpose(2, 0, 1)
        has_alpha = True
    elif as_shades and page.nodata is not None and len(bands) == 1:  # a transparent shade
        return np.where(bands == page.nodata, np.iinfo(bands.dtype).max, bands)
    elif not as_shades or (roles[0] != ColorInterp.red and not has_alpha):
        if page.tags(1, ns="IMAGE_STRUCTURE").get("NBITS") == "1" and as_shades:
            bands *= 255
        if page.tags(ns="IMAGE_STRUCTURE").get("MINISWHITE") and as_shades:
            bands = ~bands
        has_mask = MaskFlags.per_dataset in page.mask_flag_enums[0]
        holes = page.read_masks() == 0 if has_mask else np.zeros(bands.shape, bool)
        return np.ma.array(bands, mask=holes)[: len(bands) - has_alpha]
    white = np.iinfo(bands.dtype).max
    grey = np.tensordot(LUMINANCE, bands[:3], 1) if len(bands) > 2 else bands[0]
    opacity = bands[-1] / white if has_alpha else 1
    return np.rint(opacity * grey + (1 - opacity) * white).astype(bands.dtype)[None]


def placement(raster: Any, wkt: str) -> Facts:
    """Return the cell sizes and the place on the map that a raster's transform gives."""
    transform, (height, width) = raster.transform, raster.shape
    sizes = {"x": np.full(width, raster.res[0]), "y": np.full(height, raster.res[1])}
    facts = Facts(sizes=sizes, centring="cell")
    if re.search("GEO[GD]C", wkt) and "PROJC" not in wkt:  # with or without a vertical system
        facts = Facts(centring="cell", left_out=(DEGREES,))
    if transform.b or transform.d:
        return replace(facts, remarks=("it is rotated, so its outputs are not placed on a map",))
    span = (transform.a * width, -transform.e * height)
    place = (transform.c, transform.f, coordinates.named_crs(wkt), 0, span)
    return replace(facts, georeference=Georeference.parse(place))


def voxels(tags: dict[str, str], shape: tuple[int, ...], path: Path) -> Facts:
    """Return the cell sizes that ImageJ or OME gives, or else the shape of the pixels."""
    description = html.unescape(tags.get("TIFFTAG_IMAGEDESCRIPTION", ""))
    given = dict(re.findall(r"""(\w+)=["']?([^"'\n]*)""", description))
    across, down = (float(tags.get(f"TIFFTAG_{axis}RESOLUTION", 0)) or 1 for axis in "XY")
    count, _, height, width = shape
    if "ImageJ" in given and int(given.get("images", 1)) > count:
        raise PcdlError(
            f"{path} declares {given['images']} images, but has {count} page(s). If it is not cut "
            "short, save it as OME-TIFF"
        )
    if "PhysicalSizeX" in given and "PhysicalSizeY" in given:
        steps = {a: float(given.get(f"PhysicalSize{a.upper()}", 0)) for a in "xyz"}
        units = {a: given.get(f"PhysicalSize{a.upper()}Unit", "um") for a in "xyz"}
        layers = int(given["SizeZ"]) if given["SizeC"] == "1" and steps["z"] else 1
    elif "ImageJ" in given and given.keys() & {"unit", "spacing"}:
        steps = {"x": 1 / across, "y": 1 / down, "z": abs(float(given.get("spacing", 1)))}
        units = {a: given.get(f"{a}unit", given.get("unit", "")) for a in "xyz"}
        layers = 1 if "channels" in given else int(given.get("slices", 1))
    elif math.isclose(across, down, rel_tol=1e-3):
        return Facts(centring="cell", is_square=True)
    else:  # a resolution is for printing, and gives only the pixels' shape
        steps, units, layers = {"x": 1, "y": across / down}, {"x": "", "y": ""}, 1
    counts = {"x": width, "y": height} | ({"z": layers} if layers > 1 else {})
    factors = coordinates.unit_factors({a: units[a] for a in counts}, path, units["x"])
    sizes = {a: np.full(n, float(f"{steps[a] * factors[a]:.7g}")) for a, n in counts.items()}
    return Facts(sizes=sizes, centring="cell")
