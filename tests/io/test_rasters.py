"""TIFF and the text rasters, and what GDAL may not do with them."""

import numpy as np
import pytest
import rasterio
from PIL import Image

import pcdl
from pcdl.errors import PcdlError

pytestmark = pytest.mark.filterwarnings("error::pcdl.PcdlWarning")

K = 10 * np.arange(1, 5)[:, None] + np.arange(1, 7) + 0.5
HOLED = np.where(K > 13, K, np.nan)
ESRI = "ncols 2\nnrows 2\nxllcorner 10\nyllcorner 50\ncellsize 0.5\n"
OME = (
    '<OME><Image><Pixels SizeC="1" SizeZ="2" PhysicalSizeX="2" PhysicalSizeY="4" '
    'PhysicalSizeZ="0.01" PhysicalSizeZUnit="mm"/></Image></OME>'
)


def create(path, bands, **options):
    transform = rasterio.Affine(50, 0, 1000, 0, -10, 2000)
    file = rasterio.open(
        path, "w", "GTiff", 6, 4, len(bands), None, transform, bands.dtype, **options
    )
    file.write(bands)
    return file


def save_pages(path, pages, **options):
    first, *others = (Image.fromarray(page) for page in pages.astype("f4"))
    first.save(path, save_all=True, append_images=others, **options)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("f4", {"compress": "lzw", "predictor": 3, "endianness": "big"}),
        ("f8", {"compress": "zstd", "tiled": True, "bigtiff": "yes"}),
        ("i2", {"compress": "packbits"}),
        ("u1", {"compress": "deflate"}),
    ],
)
def test_geotiffs_of_any_type(tmp_path, check, dtype, options):
    create(tmp_path / "k.tif", (2 * K[None]).astype(dtype), **options).close()
    check(tmp_path / "k.tif", 2 * K, (50, 10), "cell")


def test_bands_with_their_scales_and_marks(tmp_path, check):
    stored = np.nan_to_num(2 * np.stack([HOLED, HOLED + 100]), nan=-1).astype("i2")
    path = tmp_path / "k.tif"
    with create(path, stored, nodata=-1) as file:
        file.scales = (0.5, 0.5)
    with pytest.raises(PcdlError, match="--column"):
        pcdl.read(path)
    check(path, HOLED, (50, 10), "cell", column=0)
    check(path, HOLED + 100, (50, 10), "cell", layer=1)
    with create(path, stored) as file:
        file.scales = (1, 0.5)
    with pytest.raises(PcdlError, match="differ in scale"):
        pcdl.read(path, column=0)


def test_a_tiffs_own_mask(tmp_path, check):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), create(tmp_path / "k.tif", K[None]) as file:
        file.write_mask(K > 13)
    check(tmp_path / "k.tif", HOLED, (50, 10), "cell")


def test_pages_keep_their_order_and_none_may_be_missing(tmp_path, check, write):
    pages = K + np.arange(12)[:, None, None]
    save_pages(tmp_path / "k.tif", pages)
    check(tmp_path / "k.tif", pages)
    content = (tmp_path / "k.tif").read_bytes()
    for length in range(8, len(content) - 16, 97):
        with pytest.raises(PcdlError, match="cut short"):
            pcdl.read(write("cut.tif", content[:length]))


@pytest.mark.parametrize("description", ["ImageJ=1.5\nslices=2\nspacing=10\nunit=um\n", OME])
def test_voxels_have_their_own_sizes(tmp_path, check, description):
    volume = np.stack([K, 2 * K])
    save_pages(tmp_path / "k.tif", volume, description=description, dpi=(0.5, 0.25))
    check(tmp_path / "k.tif", [volume], (2, 4, 10), "cell")


@pytest.mark.parametrize("name", ["k.tif", "k.png", "k.asc", "k.grd"])
def test_a_virtual_raster_is_not_followed_under_any_name(tmp_path, write, name):
    create(tmp_path / "other.tif", K[None]).close()
    source = f"<SimpleSource><SourceFilename>{tmp_path}/other.tif</SourceFilename></SimpleSource>"
    band = f'<VRTRasterBand dataType="Float64" band="1">{source}</VRTRasterBand>'
    path = write(name, f'<VRTDataset rasterXSize="6" rasterYSize="4">{band}</VRTDataset>')
    with pytest.warns(UserWarning, match="geotransform"), rasterio.open(path) as followed:
        np.testing.assert_array_equal(followed.read(1), K)
    with pytest.raises(PcdlError, match=name):
        pcdl.read(path)


def test_gdal_sees_no_other_file(tmp_path, check, write):
    path = tmp_path / "k.tif"
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), create(path, K[None]) as file:
        file.write_mask(K > 13)
    band = '<PAMRasterBand band="1"><Scale>2</Scale></PAMRasterBand>'
    write("k.tif.aux.xml", f"<PAMDataset>{band}</PAMDataset>")
    with rasterio.open(path) as file:
        assert file.scales == (2,) and not file.read_masks().all()
    check(path, K, (50, 10), "cell")
    with create(tmp_path / "linked.tif", K[None]) as file:
        file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=str(path))
    with pytest.raises(PcdlError, match="names other files"):
        pcdl.read(tmp_path / "linked.tif")


@pytest.mark.parametrize(
    ("values", "message"),
    [("1 2\n3 x\n", "'x' is not"), ("1 2\n3\n", "3 are found"), ("1 2 3\n4 5 6\n", "6 are found")],
)
def test_a_faulty_value_is_not_read_as_zero(write, values, message):
    with pytest.raises(PcdlError, match=message):
        pcdl.read(write("k.asc", ESRI + values), log="e")


def test_degrees_are_not_lengths(write):
    for code, is_projected in (("EPSG:4326+3855", False), ("EPSG:32632+3855", True)):
        write("k.prj", rasterio.CRS.from_user_input(code).to_wkt())
        assert bool(pcdl.read_record(write("k.asc", ESRI + "1 2\n3 4\n")).sizes) == is_projected
    write("k.prj", rasterio.CRS.from_epsg(7844).to_wkt())
    record = pcdl.read_record(write("k.asc", ESRI + "1D-3 2\n3 4\n"))
    assert not record.sizes and record.values[0, 0, 0] == 1e-3
    assert record.georeference == (10, 51, "EPSG:7844", 0, (1, 1))
