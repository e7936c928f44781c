"""Channelized fields: crops of a training image, or a generator that needs no image.

The generator's constants imitate 64 x 64 crops of the image of Laloy et al. (2018), taken to cover
the unit square: its share of channel, the channels' width, and their slopes.
"""

from typing import Literal

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from pcdl.data.random_fields import two_permeabilities
from pcdl.errors import PcdlError
from pcdl.physics.boundary import X, Y
from pcdl.physics.grid import Grid

WIDTH = 0.155
SPACING = 0.58  # between the lines that neighbouring channels wander about
WAVELENGTHS = np.array([8.0, 3.7, 1.7, 0.8])
AMPLITUDES = np.array([0.25, 0.13, 0.04, 0.012])  # the standard deviation of each wave
MARGIN = 1.2  # channels from this far outside the domain can wander into it

HELD_OUT = 0.15  # the share of an image for validation, and again for testing


class Channels:
    """Sinuous channels of K = `values[1]` that run along x, and merge, through K = `values[0]`."""

    def __init__(self, grid: Grid, values: tuple[float, float] = (0.01, 1.0)) -> None:
        self.shape = grid.shape
        self.values = two_permeabilities(values)
        self.x, self.y = grid.positions(X), grid.positions(Y)[:, None]
        self.baselines = np.arange(-MARGIN - SPACING, grid.height + MARGIN, SPACING)
        if grid.dy > WIDTH:
            raise PcdlError(
                f"channels are {WIDTH} wide, but the grid's rows are {grid.dy:.3g} apart: "
                "use more rows, a domain of about unit size, or crops of a training image"
            )

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count row column"]:
        wavenumbers = 2 * np.pi / WAVELENGTHS
        waves = np.exp(1j * np.outer(wavenumbers, self.x))
        shift = rng.uniform(0, SPACING, (count, 1, 1))
        inside = np.zeros((count, *self.shape), bool)
        for baseline in self.baselines:
            real, imaginary = AMPLITUDES * rng.standard_normal((2, count, 1, len(AMPLITUDES)))
            weights = real + 1j * imaginary
            centre = baseline + shift + (weights @ waves).real
            slope = (1j * wavenumbers * weights @ waves).real
            half_height = WIDTH / 2 * np.hypot(1, slope)
            inside |= (self.y > centre - half_height) & (self.y < centre + half_height)
        return self.values.take(inside)


class ImageCrops:
    """Random crops of an image of K, after keeping every `stride`-th row and column.

    The image is cut into three bands, one per split, so crops of different splits never overlap.
    """

    def __init__(
        self,
        image: Float[np.ndarray, "image_row image_column"],
        shape: tuple[int, int],
        split: Literal["train", "validation", "test"],
        stride: int = 1,
    ) -> None:
        if image.ndim != 2:
            raise PcdlError(f"a training image has rows and columns only, not shape {image.shape}")
        if stride < 1:
            raise PcdlError(f"the stride through a training image must be 1 or more, not {stride}")
        bands = split_image(image[::stride, ::stride], shape)
        if split not in bands:
            raise PcdlError(f"the split must be one of {', '.join(bands)}, not {split!r}")
        self.shape = shape
        self.crops = sliding_window_view(bands[split].astype(np.float32), shape)

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count row column"]:
        rows, columns = rng.integers(self.crops.shape[:2], size=(count, 2)).T
        return self.crops[rows, columns]


def split_image(
    image: Float[np.ndarray, "image_row image_column"], shape: tuple[int, int]
) -> dict[str, Float[np.ndarray, "_ _"]]:
    """Cut the axis that has room for more crops into bands that hold at least one each."""
    room = np.divide(image.shape, shape)
    if room.min() < 1 or room.max() < 3:
        raise PcdlError(
            f"an image of {image.shape[0]} x {image.shape[1]} (after its stride) cannot hold "
            f"separate {shape[0]} x {shape[1]} crops for training, validation and testing: "
            "use a larger image, a smaller grid or a smaller stride"
        )
    axis = int(room.argmax())
    held_out = max(shape[axis], int(HELD_OUT * image.shape[axis]))
    train, validation, test = np.split(image, [-2 * held_out, -held_out], axis)
    return {"train": train, "validation": validation, "test": test}
