"""Read TIFF and GeoTIFF through tifffile. Each page is a field, and each band a channel."""

import html
import logging
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from pcdl.errors import PcdlError
from pcdl.grid.georeference import Georeference
from pcdl.io.formats import coordinates, geotiff, image
from pcdl.io.formats.coding import Coding
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_size
from pcdl.io.record import Facts

SCALING = re.compile(r'<Item(?=[^>]*role="(scale|offset)")(?=[^>]*sample="(\d+)")[^>]*>([^<]+)<')
PAGE_BYTES = 4096  # of memory, for its tags
GEOGRAPHIC = PIXEL_IS_POINT = 2  # a GeoTIFF's model type, and its raster type


@contextmanager
def opened(path: Path, max_bytes: int) -> Iterator[tuple[Any, list[Any]]]:
    """Yield the file and its full-size pages, and raise on damage that tifffile only logs."""
    faults: list[logging.LogRecord] = []
    logger = logging.getLogger("tifffile")

    def note(fault: logging.LogRecord) -> bool:
        faults.append(fault)
        return False

    logger.addFilter(note)
    try:
        with tifffile.TiffFile(os.fspath(path)) as file:
            pages = {}
            for page in file.pages:
                if page.offset in pages:
                    raise ValueError("its pages run in a circle")
                pages[page.offset] = page.aspage()
                check_size((len(pages),), path, max_bytes, PAGE_BYTES)
            yield file, [page for page in pages.values() if not page.is_reduced]
    finally:
        logger.removeFilter(note)
    if errors := [fault for fault in faults if fault.levelno >= logging.ERROR]:
        raise ValueError(errors[0].getMessage())


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    with opened(path, options.max_bytes) as (file, pages):
        images = [page for page in pages if not page.is_mask]
        first, has_mask = images[0], len(images) < len(pages)
        if any((page.shape, page.dtype) != (first.shape, first.dtype) for page in images):
            raise PcdlError(f"the pages of {path} differ in size or type: save them one to a file")
        # ImageJ writes a large stack behind a single page.
        count = len(images) if images[1:] else file.series[0].size // first.size
        if (declared := (file.imagej_metadata or {}).get("images", 1)) > count:
            raise PcdlError(f"{path} declares {declared} images, but {count} are found")
        tags = {tag.name: tag.value for tag in first.tags if tag.code > 2**15}
        scanned, layers = voxels(file, first, count)
    height, width, bands = first.imagelength, first.imagewidth, first.samplesperpixel
    facts = geometry(tags, height, width)
    is_data = first.dtype.kind in "fc" or facts.centring or "GDAL_NODATA" in tags
    facts = facts if facts.centring else scanned
    block = (layers, height, width) if layers > 1 and bands == 1 and facts is scanned else None
    has_alpha = first.extrasamples[-1:] in ((1,), (2,)) and first.dtype.kind != "f"
    is_colour = first.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.PALETTE)
    is_shaded = has_alpha or first.photometric != PHOTOMETRIC.MINISBLACK
    if (is_shaded and not is_data) or (is_colour and first.dtype == "u1" and options.values):
        picture = image.list_arrays(path, options)[""]
        return {"": replace(picture, block=block, describe=lambda: facts)}

    bands -= has_alpha
    shape: tuple[int, ...] = (count * first.imagedepth, bands, height, width)
    are_fields = shape[0] == 1 < bands and options.column is None and options.layer is not None
    shape = shape[1:] if shape[0] == 1 else shape if bands > 1 else (shape[0], height, width)
    axes = "nchw" if len(shape) == 4 else "chw" if bands > 1 and not are_fields else "nhw"
    marker = ", ".join(
        ["GDAL_NODATA"] * ("GDAL_NODATA" in tags) + ["its mask"] * (has_mask or has_alpha)
    )
    stored = Stored(
        shape,
        first.dtype,
        partial(load, path, shape, has_alpha, options.max_bytes),
        axes=axes,
        block=block,
        # A strip or tile, as it is read and as it is expanded; and any mask.
        scratch=(0 if first.is_contiguous else 2 * math.prod(first.chunks) * first.dtype.itemsize)
        + 2 * math.prod(shape) * (has_mask or has_alpha),
        decode=coding(tags, bands, options, path),
        marker=marker,
        describe=lambda: facts,
    )
    is_picture = False
    if not (is_data or options.values):
        if first.dtype.itemsize > 1:  # wide whole numbers are K, unless they are a few shades
            check_size(shape, path, options.max_bytes, 3 * first.dtype.itemsize)
        is_picture = first.dtype.itemsize == 1 or len(np.unique(stored.load())) <= 4
    if facts.is_square and not (is_picture or options.values):  # a plain array of K
        stored = replace(stored, describe=Facts)
    return {"": replace(stored, is_picture=is_picture)}


def voxels(file: Any, page: Any, count: int) -> tuple[Facts, int]:
    """Return the cell sizes that ImageJ or OME gives, and the slices in each of its volumes."""
    (across, down), imagej = page.resolution, file.imagej_metadata or {}
    steps, units, layers = {}, {}, 1
    if found := re.search(r"<(?:\w+:)?Pixels\s[^>]*>", file.ome_metadata or ""):
        given = dict(re.findall(r"""(\w+)=["']([^"']*)""", html.unescape(found[0])))
        keys = {a: key for a in "xyz" if (key := f"PhysicalSize{a.upper()}") in given}
        steps = {a: float(given[key]) for a, key in keys.items()}
        units = {a: given.get(f"{key}Unit", "um") for a, key in keys.items()}
        order = [a for a in given.get("DimensionOrder", "XYZ")[2:] if given.get(f"Size{a}") != "1"]
        layers = int(given.get("SizeZ", 1)) if order[:1] == ["Z"] else 1
    elif imagej.keys() & {"unit", "spacing"} and across > 0 and down > 0:
        steps = {"x": 1 / across, "y": 1 / down, "z": abs(imagej.get("spacing", 1))}
        units = {a: str(imagej.get(f"{a}unit", imagej.get("unit", ""))) for a in "xyz"}
        layers = imagej.get("slices", 1) if imagej.get("channels", 1) == 1 else 1
    if not {"x", "y"} <= set(steps) or not all(0 < step < np.inf for step in steps.values()):
        return image.pixels(across, down, page.imagelength, page.imagewidth), 1
    layers = layers if "z" in steps and layers > 0 and not count % layers else 1
    counts = {"x": page.imagewidth, "y": page.imagelength} | ({"z": layers} if layers > 1 else {})
    factors = coordinates.unit_factors({a: units[a] for a in counts}, units["x"])
    sizes = {a: np.full(n, float(f"{steps[a] * factors[a]:.9g}")) for a, n in counts.items()}
    return Facts(sizes=sizes, centring="cell"), layers


def geometry(tags: dict[str, Any], height: int, width: int) -> Facts:
    if "ModelTransformationTag" in tags:
        matrix = np.reshape(tags["ModelTransformationTag"], (4, 4))
        axes, corner = matrix[:2, :2], matrix[:2, 3]
    elif "ModelPixelScaleTag" in tags:
        axes = np.diag(tags["ModelPixelScaleTag"][:2]) * [1, -1]
        tie = np.array(tags.get("ModelTiepointTag", [np.nan] * 6)).ravel()
        corner = tie[3:5] - axes @ tie[:2]
    else:
        return Facts(centring="cell" if "ModelTiepointTag" in tags else None)
    keys, steps = geotiff.short_keys(tags), np.linalg.norm(axes, axis=0)
    sizes = zip("xy", steps, (width, height), strict=True)
    widths = {axis: np.broadcast_to(step, n) for axis, step, n in sizes if 0 < step < np.inf}
    facts = Facts(sizes=widths, centring="cell")
    if keys.get(geotiff.MODEL) == GEOGRAPHIC:
        facts = Facts(centring="cell", left_out=(coordinates.DEGREES,))
    if axes[0, 1] or axes[1, 0]:
        return replace(facts, left_out=(*facts.left_out, "its place on the map, which is rotated"))
    if len(widths) < 2 or not np.isfinite(corner).all():
        return facts
    west, north = corner - np.diag(axes) / 2 * (keys.get(geotiff.RASTER) == PIXEL_IS_POINT)
    place = west, north, geotiff.crs_of(tags), 0, np.diag(axes) * [width, -height]
    return replace(facts, georeference=Georeference.parse(place))


def coding(tags: dict[str, Any], bands: int, options: ReadOptions, path: Path) -> Coding:
    given = {(r, int(b)): float(x) for r, b, x in SCALING.findall(tags.get("GDAL_METADATA", ""))}
    picked = options.layer if options.column is None else options.column
    used = [picked] if isinstance(picked, int) and bands > 1 else range(bands)
    (scale, offset), *others = {
        (given.get(("scale", band), 1.0), given.get(("offset", band), 0.0)) for band in used
    }
    if others:
        raise PcdlError(f"the bands of {path} differ in scale: choose one with --column")
    marks = (float(tags["GDAL_NODATA"].replace(",", ".")),) if "GDAL_NODATA" in tags else ()
    return Coding(marks, scale=scale, offset=offset)


def load(path: Path, shape: tuple[int, ...], has_alpha: bool, max_bytes: int) -> np.ndarray:
    with opened(path, max_bytes) as (file, pages):
        images = [page for page in pages if not page.is_mask]
        first = images[0]
        for page in pages:
            ends = np.add(page.dataoffsets, page.databytecounts)
            if len(ends) < math.prod(page.chunked) or ends.max() > file.filehandle.size:
                raise ValueError("rows are missing")
        if first.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise PcdlError(f"{path} has a compression that is not read: save it with LZW")
        if len(images) == 1 and file.series[0].size > first.size:
            values = file.series[0].asarray()
        else:
            values = np.empty((len(images), *first.shape), first.dtype)
            for page, out in zip(images, values, strict=True):
                if "GDAL_NODATA" in page.tags and values.dtype.kind == "f":  # for absent tiles
                    page.nodata = float(page.tags["GDAL_NODATA"].value.replace(",", "."))
                page.asarray(out=out, maxworkers=1, buffersize=2**16)
        masks = [page.asarray() == 0 for page in pages if page.is_mask]
    planes, depth, height, width, samples = first.shaped
    values = values.reshape(-1, planes, depth, height, width, samples).transpose(0, 2, 1, 5, 3, 4)
    values = values.reshape(-1, planes * samples, height, width)
    if has_alpha:
        values, masks = values[:, :-1], [values[:, -1:] == 0]
    if masks:
        values = np.ma.array(values, mask=np.broadcast_to(masks[0], values.shape))
    return values.reshape(shape)
