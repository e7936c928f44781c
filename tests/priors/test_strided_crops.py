import numpy as np
import pytest

import pcdl
from pcdl import priors
from pcdl.priors.facies import split_image


@pytest.mark.parametrize("grid", [pcdl.Grid(2, 3), pcdl.Grid(2, 3, layers=2)])
def test_strided_crops_start_at_every_pixel(grid):
    image = np.arange(8.0**grid.ndim).reshape((8,) * grid.ndim)
    crops = priors.crops(grid, image, stride=3).draw(np.random.default_rng(0), 1000)
    corner = image[tuple(slice(0, 3 * n, 3) for n in grid.shape)]
    starts = (crops - corner).reshape(len(crops), -1)
    assert (starts == starts[:, :1]).all()
    assert len(np.unique(starts)) == np.prod([8 - 3 * (n - 1) for n in grid.shape])


def test_each_band_of_a_volume_holds_a_strided_crop_of_its_own():
    image = np.arange(4.0 * 30 * 7).reshape(4, 30, 7)
    bands = split_image(image, (2, 3, 3), stride=3)
    np.testing.assert_array_equal(np.concatenate(list(bands.values()), 1), image)
    assert [band.shape[1] for band in bands.values()] == [16, 7, 7]
    with pytest.raises(pcdl.PcdlError, match="smaller stride"):
        split_image(image, (2, 3, 3), stride=4)
    with pytest.raises(pcdl.PcdlError, match="stride must be"):
        split_image(image, (2, 3, 3), stride=0)
