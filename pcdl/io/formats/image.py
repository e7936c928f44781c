"""PNG and TIFF. Each page is a field; its first row is the top of the picture."""

import math
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngImageFile
from PIL.TiffImagePlugin import TiffImageFile

from pcdl.errors import PcdlError
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    with open_image(path) as image:
        shape = (image.n_frames, image.height, image.width)
        is_picture = image.mode != "F"  # floating-point TIFF holds the values themselves
    load = partial(load_pages, path)
    return {"": Stored(shape, np.dtype(float), load, axes="nhw", is_picture=is_picture)}


def open_image(path: Path) -> PngImageFile | TiffImageFile:
    """Unlike `Image.open`, this tries no other decoder and leaves the size limit to us."""
    return PngImageFile(path) if path.suffix.lower() == ".png" else TiffImageFile(path)


def load_pages(path: Path) -> np.ndarray:
    with open_image(path) as image:
        image.verify()  # the checksums of a PNG, which decoding skips
    with open_image(path) as image:
        size, pages = image.size, []
        for page in range(image.n_frames):
            image.seek(page)
            if image.size != size:
                raise PcdlError(f"the pages of {path} differ in size: save them one to a file")
            boxes = [box for _, box, *_ in image.tile if box]
            if sum((x1 - x0) * (y1 - y0) for x0, y0, x1, y1 in boxes) < math.prod(size):
                raise ValueError("rows are missing")  # Pillow would leave them black
            pages.append(shades(image))
    return np.stack(pages)


def shades(page: Image.Image) -> np.ndarray:
    if page.mode == "F" or page.mode.startswith("I"):
        return np.asarray(page)
    if page.has_transparency_data:  # as a viewer shows it, on white
        page = Image.alpha_composite(Image.new("RGBA", page.size, "white"), page.convert("RGBA"))
    return np.asarray(page.convert("L"))
