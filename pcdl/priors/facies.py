"""Draw two-facies fields: channels, crops of a training image, and thresholded Gaussian fields.

The channels' constants imitate 64 x 64 crops of the image of Laloy et al. (2018), taken to cover
the unit square: its channel fraction, the channels' width, and their slopes.
"""

from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from pcdl.arrays.stacks import format_shape
from pcdl.errors import PcdlError
from pcdl.grid.boundary import X, Y
from pcdl.grid.grid import Grid
from pcdl.priors.arguments import reference_length
from pcdl.priors.prior import Prior, mapped

WIDTH = 0.155
SPACING = 0.58  # between the lines that neighbouring channels wander about
WAVELENGTHS = np.array([8.0, 3.7, 1.7, 0.8])
AMPLITUDES = np.array([0.25, 0.13, 0.04, 0.012])  # the standard deviation of each wave
MARGIN = 1.2  # channels from this far outside the domain can wander into it

HELD_OUT = 0.15  # the fraction of an image for validation, and again for testing


def channels(
    grid: Grid, values: tuple[float, float] = (0.01, 1.0), length: float | None = None
) -> Prior:
    """Return a prior of sinuous channels that run along x and merge.

    Args:
        grid: A two-dimensional grid.
        values: K outside and inside the channels.
        length: The reference length, in the grid's units. Channels are 0.155 of it wide. The
            default is the domain's longest side.
    """
    length = reference_length(grid, "channels", length)
    if grid.dy > WIDTH * length:
        raise PcdlError(
            f"channels are {WIDTH * length:g} wide, but the grid's rows are {grid.dy:.3g} apart: "
            "use more rows, their length (inputs.length) in the domain's units, or an image's crops"
        )
    low, high = two_permeabilities(values)
    wavenumbers, y = 2 * np.pi / WAVELENGTHS, grid.positions(Y)[:, None] / length
    waves = np.exp(1j * np.outer(wavenumbers, grid.positions(X) / length))
    baselines = np.arange(-MARGIN - SPACING, grid.height / length + MARGIN, SPACING)

    def distance(shift: Any, normals: Any) -> Any:
        """Return how far each point lies outside the nearest channel, along y."""
        xp, least = shift.__array_namespace__(), np.inf
        for baseline, (real, imaginary) in zip(baselines, normals, strict=True):
            weights = real * AMPLITUDES + 1j * (imaginary * AMPLITUDES)
            centre = baseline + shift + (weights @ waves).real
            slope = (1j * wavenumbers * weights @ waves).real
            least = xp.minimum(least, abs(centre - y) - WIDTH / 2 * xp.hypot(1, slope))
        return least

    def stack(rng: Any, count: int) -> Any:
        shift, shape = rng.uniform(0, SPACING, (count, 1, 1)), (2, count, 1, len(AMPLITUDES))
        return distance(shift, [rng.standard_normal(shape) for _ in baselines])

    def transform(latents: Any) -> Any:
        normals = latents[:, 1:].reshape(-1, len(baselines), 2, 1, len(AMPLITUDES))
        shift = SPACING * jax.scipy.special.ndtr(latents[:, :1, None])
        return distance(shift, normals.transpose(1, 2, 0, 3, 4))

    size = 1 + 2 * len(baselines) * len(AMPLITUDES)
    return _by_sign(Prior(stack, size=size, transform=transform), WIDTH, high, low)


def thresholded(
    grid: Grid, values: tuple[float, float] = (4.0, 12.0), length: float | None = None
) -> Prior:
    """Return a prior of K by the sign of a Gaussian field, as in the Fourier neural operator data.

    The field has covariance `(-Laplacian + 9 / length^2)^-2` with no-flux boundaries, less
    its constant mode.

    Args:
        grid: A two-dimensional grid.
        values: K where the field is negative, and elsewhere.
        length: The reference length, in the grid's units. The default is the longest side.
    """
    length = reference_length(grid, "thresholded fields", length)
    low, high = two_permeabilities(values)
    (along_y, modes_y), (along_x, modes_x) = (
        neumann_modes(grid.positions(axis) / length, grid.extent(axis) / length) for axis in (Y, X)
    )
    std = 1 / (along_y[:, None] ** 2 + along_x**2 + 9)
    std[0, 0] = 0

    def transform(latents: Any) -> Any:
        return modes_y.T @ (latents.reshape(-1, *grid.shape) * std) @ modes_x

    def stack(rng: Any, count: int) -> Any:
        return transform(rng.standard_normal((count, *grid.shape)))

    field = Prior(stack, size=std.size, transform=transform)
    return _by_sign(field, float(np.linalg.norm(std)), low, high)


def _by_sign(level: Prior, scale: float, below: float, above: float) -> Prior:
    """Return the prior of two values by the sign of a random function of typical size `scale`."""

    def sharp(levels: Any) -> Any:
        return levels.__array_namespace__().where(levels >= 0, above, below)

    def smoothed(width: Any) -> Prior:
        def blended(levels: Any) -> Any:
            return below * (above / below) ** jax.nn.sigmoid(levels / (width * scale))

        return mapped(blended, level)

    return mapped(sharp, level, smoothed=smoothed)


def crops(grid: Grid, image: Float[np.ndarray, "*pixel"], stride: int = 1) -> Prior:
    """Return a prior of windows of the grid's shape, cropped at random from an image of K.

    Args:
        grid: The grid, with as many dimensions as the image.
        image: The values of K, in a plane or a volume.
        stride: A window takes every `stride`-th pixel, and starts at any pixel.
    """
    image, span = np.asarray(image, np.float32), _span(grid.shape, stride)
    if image.ndim != grid.ndim or np.any(np.less(image.shape, span)):
        raise PcdlError(
            f"an image of shape {image.shape} has no crops of shape {grid.shape} at a stride of "
            f"{stride}"
        )
    offsets = stride * np.indices(grid.shape)

    def stack(rng: Any, count: int) -> Any:
        corners = rng.integers(image.shape - span + 1, size=(count, grid.ndim))
        starts = corners.T.reshape(grid.ndim, count, *(1,) * grid.ndim)
        return corners.__array_namespace__().asarray(image)[tuple(starts + offsets[:, None])]

    return Prior(stack)


def split_image(
    image: Float[np.ndarray, "*pixel"], shape: tuple[int, ...], stride: int = 1
) -> dict[str, Float[np.ndarray, "..."]]:
    """Split an image into training, validation and test bands, along the axis with most room.

    The bands keep every pixel, and each holds `crops` of this shape and stride.
    """
    span = _span(shape, stride)
    if image.ndim != len(shape):
        raise PcdlError(f"an image of shape {image.shape} has no crops of shape {tuple(shape)}")
    room = image.shape / span
    if room.min() < 1 or room.max() < 3:
        strided = image[(slice(None, None, stride),) * image.ndim].shape
        raise PcdlError(
            f"an image of {format_shape(strided)} (after its stride) cannot hold "
            f"separate {format_shape(shape)} crops for training, validation and testing: "
            "use a larger image, a smaller grid or a smaller stride"
        )
    axis = int(room.argmax())
    held_out = max(span[axis], int(HELD_OUT * image.shape[axis]))
    train, validation, test = np.split(image, [-2 * held_out, -held_out], axis)
    return {"train": train, "validation": validation, "test": test}


def _span(shape: tuple[int, ...], stride: int) -> Int[np.ndarray, " axis"]:
    """Return how many pixels a window covers along each axis."""
    if not isinstance(stride, Integral) or stride < 1:
        raise PcdlError(f"stride must be a whole number from 1, not {stride!r}")
    return (np.array(shape) - 1) * stride + 1


def neumann_modes(
    positions: Float[np.ndarray, " point"], length: float
) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "mode point"]]:
    """Return the wavenumbers and equal-norm eigenfunctions of the 1D Neumann Laplacian."""
    wavenumbers = np.pi * np.arange(len(positions)) / length
    modes = np.cos(np.outer(wavenumbers, positions))
    modes[1:] *= np.sqrt(2)
    return wavenumbers, modes


def two_permeabilities(values: tuple[float, float]) -> Float[np.ndarray, " 2"]:
    if len(values) != 2 or not all(0 < value < np.inf for value in values):
        raise PcdlError(f"a two-valued field needs two positive values of K, not {values}")
    return np.array(values, np.float32)
