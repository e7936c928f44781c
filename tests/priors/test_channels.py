import itertools

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from pcdl import priors
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.priors.facies import split_image


def numbered(rows, columns):
    return np.arange(1.0, rows * columns + 1).reshape(rows, columns)


def band_crops(image, shape, split, stride):
    return priors.crops(Grid(*shape), split_image(image[::stride, ::stride], shape)[split])


def share_crossed(masks):
    """The share of fields in which one channel joins the first column to the last."""
    labelled = (ndimage.label(mask)[0] for mask in masks)
    return np.mean([np.intersect1d(labels[:, 0], labels[:, -1]).any() for labels in labelled])


def test_channels_fill_a_quarter_and_run_along_x():
    permeability = priors.channels(Grid(32, 32), values=(2, 5)).draw(np.random.default_rng(0), 500)
    assert set(np.unique(permeability)) == {2, 5}
    masks = permeability == 5
    assert masks.mean() == pytest.approx(0.26, abs=0.015)
    assert share_crossed(masks) > 0.9
    assert share_crossed(masks.transpose(0, 2, 1)) < 0.1


def test_channels_have_the_variograms_of_the_papers_image(shared):
    image = np.array(Image.open(shared / "images" / "laloy_2500.png").convert("L"))
    rng = np.random.default_rng(0)
    crops = band_crops(image, (32, 32), "train", stride=2).draw(rng, 2000)
    drawn = priors.channels(Grid(32, 32)).draw(rng, 2000)
    for axis, lag in itertools.product((1, 2), (1, 4, 8, 16)):
        expected, found = (
            np.mean(k.take(range(lag, 32), axis) != k.take(range(32 - lag), axis))
            for k in (crops, drawn)
        )
        assert found == pytest.approx(expected, rel=0.12)


def test_a_grid_too_coarse_for_channels_is_refused():
    with pytest.raises(PcdlError, match="use more rows"):
        priors.channels(Grid(32, 32, height=10.0), length=1.0)


@pytest.mark.parametrize(
    ("size", "shape", "stride"),
    [((250, 250), (64, 64), 1), ((250, 250), (32, 32), 2), ((9, 100), (9, 5), 1)],
)
def test_splits_share_no_pixel(size, shape, stride):
    image, rng = numbered(*size), np.random.default_rng(0)
    seen = [
        np.unique(band_crops(image, shape, split, stride).draw(rng, 200))
        for split in ("train", "validation", "test")
    ]
    for first, second in itertools.combinations(seen, 2):
        assert np.intersect1d(first, second).size == 0
    assert sum(map(len, seen)) > 0.9 * image[::stride, ::stride].size


def test_crops_are_strided_windows_of_the_image():
    image = numbered(40, 60)
    crops = band_crops(image, (4, 6), "test", stride=2).draw(np.random.default_rng(0), 10)
    assert (crops.shape, crops.dtype) == ((10, 4, 6), np.float32)
    for crop in crops:
        ((row, column),) = np.argwhere(image == crop[0, 0])
        np.testing.assert_array_equal(crop, image[row : row + 8 : 2, column : column + 12 : 2])


@pytest.mark.parametrize(
    ("size", "split", "stride", "message"),
    [
        ((23, 23), "train", 1, "larger image"),
        ((7, 100), "train", 1, "larger image"),
        ((40, 40), "train", 2, "smaller stride"),
    ],
)
def test_impossible_crops_are_refused(size, split, stride, message):
    with pytest.raises(PcdlError, match=message):
        band_crops(np.ones(size), (8, 8), split, stride)


@pytest.mark.parametrize("size", [(40, 40, 3), (7, 100)])
def test_an_image_without_such_crops_is_refused(size):
    with pytest.raises(PcdlError, match="no crops"):
        priors.crops(Grid(8, 8), np.ones(size))
