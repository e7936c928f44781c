"""Small files of the kinds that hydrologists and reservoir engineers keep. Decks have their own."""

import gzip

import numpy as np
import pytest

import pcdl
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.files import ReadOptions
from pcdl.io.observations import read_mixed_observations

pytestmark = pytest.mark.filterwarnings("error::pcdl.PcdlWarning")

K = 10 * np.arange(1, 5)[:, None] + np.arange(1, 7) + 0.5
HOLED = np.where(K > 13, K, np.nan)
CASES = {
    "cells_5col.csv": (K, (50, 50), "cell"),
    "cf_fill.h5": (HOLED,),
    "classic.nc": (K,),
    "contrast_1e20.txt": (np.nan_to_num(HOLED, nan=1e20),),
    "esri_dx_dy.asc": (K, (50, 10), "cell"),
    "esri_nodata_1e30.asc": (HOLED, (50, 50), "cell"),
    "esri_nodata_neg.asc": (HOLED, (50, 50), "cell"),
    "geotiff_bigendian_lzw.tif": (K, (50, 10), "cell"),
    "geotiff_float64.tif": (K, (50, 10), "cell"),
    "geotiff_nodata.tif": (HOLED, (50, 10), "cell"),
    "geotiff_overviews.tif": (K, (50, 10), "cell"),
    "geotiff_plain.tif": (K, (50, 10), "cell"),
    "grid.xlsx": (K,),
    "mixed_delims.txt": (K,),
    "named_index.csv": (K,),
    "xy_labelled.csv": (K, (50, 50), "cell"),
    "xyk_y_fastest.csv": (K, (50, 50), "cell"),
}


@pytest.fixture
def cases(fixtures):
    return fixtures / "files"


@pytest.mark.parametrize("name", CASES)
def test_each_is_read_by_its_suffix_and_never_as_another_format(cases, check, write, name):
    content = (cases / name).read_bytes()
    check(cases / name, *CASES[name])
    check(write(name.upper(), content), *CASES[name], shape=np.shape(CASES[name][0]))
    others = ["k.npz", "k.png", "k.gslib", "k"]
    others += ["k.asc"] if name.endswith((".csv", ".txt")) else ["k.csv"]
    for other in others:
        with pytest.raises(PcdlError, match=other):
            pcdl.read(write(other, content))
    if name.endswith((".csv", ".txt", ".asc", ".tif")):
        check(write(f"{name}.gz", gzip.compress(content)), *CASES[name])


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("first_row_repeat.txt", "line 1: Fortran's repeats"),
        ("modflow_control_record.txt", "multiplier.*mfsim.nam"),
        ("modflow_factor.txt", "FACTOR.*mfsim.nam"),
        ("modflow_repeat.txt", "repeats"),
        ("octave_text.mat", "Octave's text.*save -v7"),
        ("imagej_one_ifd.tif", "5 images.*OME-TIFF"),
    ],
)
def test_what_is_not_read_is_refused_with_what_to_do(cases, name, advice):
    with pytest.raises(PcdlError, match=advice):
        pcdl.read(cases / name)


@pytest.mark.parametrize(
    ("name", "marker"),
    [
        ("cf_fill.h5", "_FillValue"),
        ("esri_nodata_1e30.asc", "NODATA_value"),
        ("esri_nodata_neg.asc", "NODATA_value"),
        ("geotiff_nodata.tif", "GDAL_NODATA"),
    ],
)
def test_the_array_alone_has_nan_for_no_data_and_names_the_mark(cases, name, marker):
    with pytest.warns(PcdlWarning, match=marker):
        np.testing.assert_array_equal(pcdl.read(cases / name), [HOLED])


@pytest.mark.parametrize(
    ("name", "message", "options", "expected"),
    [
        ("mrst_rock_plus_grid.mat", r"--key.*rock\.perm.*--shape", {"key": "rock.perm"}, K),
        (
            "three_facies.npy",
            "3 facies codes.*--values=A,B,C",
            {"values": (5, 1, 9)},
            [5, 1, 9] * 2,
        ),
    ],
)
def test_the_flags_that_an_error_names_settle_it(cases, check, name, message, options, expected):
    with pytest.raises(PcdlError, match=message):
        pcdl.read(cases / name)
    check(cases / name, np.broadcast_to(expected, K.shape), shape=(4, 6), **options)


@pytest.mark.parametrize("name", ["cells_5col.csv", "xyk_y_fastest.csv"])
def test_a_list_of_cells_is_placed_even_if_flags_would_fold_it(cases, name):
    np.testing.assert_array_equal(pcdl.read(cases / name, column="perm", shape=(4, 6)), [K])
    with pytest.raises(PcdlError, match="4 rows and 6 columns"):
        pcdl.read(cases / name, column="perm", shape=(6, 4))


def test_a_declared_size_must_be_filled(cases):
    with pytest.raises(PcdlError, match=r"declares 24 values.*18 are found"):
        pcdl.read(cases / "esri_cut_short.asc")


def test_coordinates_show_that_values_are_on_cells(cases):
    record = pcdl.read_record(cases / "pdebench_cell_centres.h5")
    assert (record.centring, record.values.shape) == ("cell", (2, 16, 16))
    assert [sizes.sum() for sizes in record.sizes.values()] == [1, 1]


@pytest.mark.parametrize("name", ["right", "wells", "yx"])
def test_readings_go_by_their_names(cases, name):
    found = read_mixed_observations(cases / f"readings_{name}.csv", ReadOptions(), 2, False)
    assert found.points.tolist() == [[0.2, 0.3], [0.5, 0.7], [0.8, 0.4]]
    assert found.values.tolist() == [0.81, 0.52, 0.18]
