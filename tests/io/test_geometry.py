"""Files whose shape, sizes or units are easy to mistake."""

import shutil

import h5py
import numpy as np
import pytest
from PIL import Image

import pcdl
from pcdl.errors import PcdlError

pytestmark = pytest.mark.filterwarnings("error::pcdl.PcdlWarning")

K = 0.5 + np.arange(1.0, 25).reshape(2, 3, 4)


@pytest.fixture
def models(fixtures):
    return fixtures / "models"


def steps(record):
    return [record.sizes[axis][0] for axis in sorted(record.sizes)]


def test_oblong_pixels_keep_their_shape(tmp_path):
    Image.fromarray(K[0] > 4).save(tmp_path / "k.png", dpi=(254, 127))
    assert steps(pcdl.read_record(tmp_path / "k.png", values=(1, 2))) == [1, 2]


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("indexing", "order"), [("ij", (2, 1, 0)), ("xy", (2, 0, 1))])
def test_a_meshgrid_shows_the_axes_of_a_cube(tmp_path, check, sparse, indexing, order):
    line = 0.5 + np.arange(3)
    x, y, z = np.meshgrid(line, 2 * line, 5 * line, indexing=indexing, sparse=sparse)
    k = x + 10 * y + 100 * z
    np.savez(tmp_path / "k.npz", x=x, y=y, z=z, k=k)
    check(tmp_path / "k.npz", [k.transpose(order)], (1, 2, 5), "cell")


def test_members_in_columns(models, tmp_path):
    path = models / "members_in_columns_a.npz"
    members = np.load(path)["models"].T
    np.testing.assert_array_equal(pcdl.read(path, shape=(12, 12)), members.reshape(6, 12, 12))
    np.testing.assert_array_equal(pcdl.read(path, shape=(2, 6, 12)), members.reshape(6, 2, 6, 12))
    with pytest.raises(PcdlError, match=r"144 rows and 6 columns.*--shape"):
        pcdl.read(path)
    np.save(three := tmp_path / "k.npy", members[:3].T)
    with pytest.raises(PcdlError, match=r"--column.*--axes=hwn"):
        pcdl.read(three, shape=(12, 12))
    assert pcdl.read(three, shape=(12, 12), axes="hwn").shape == (3, 12, 12)


def test_values_wrapped_six_to_a_line(tmp_path):
    k = 0.5 + np.arange(1, 541).reshape(3, 3, 5, 12)
    np.savetxt(path := tmp_path / "spe_perm.dat", k.reshape(-1, 6))
    with pytest.raises(PcdlError, match="--shape"):
        pcdl.read(path)
    np.testing.assert_array_equal(pcdl.read(path, shape=(3, 5, 12), axes="dhw"), k)


def test_axes_in_different_units(models, tmp_path, write):
    assert steps(pcdl.read_record(models / "z_meters.nc")) == [1000, 1000, 10]
    with h5py.File(path := shutil.copy(models / "z_meters.nc", tmp_path), "r+") as file:
        file["z"].attrs["units"] = "fathoms"
    with pytest.raises(PcdlError, match="z in fathoms"):
        pcdl.read_record(path)
    cells = "".join(f"{x},{y},{x + y}\n" for x in (0.5, 1.5, 2.5) for y in (5, 15))
    assert steps(pcdl.read_record(write("k.csv", "x (km),y (m),k\n" + cells))) == [1000, 10]


def test_a_variable_is_found_by_its_first_word(write):
    path = write("k.gslib", "2 2 1\n2\nPermZ u\nPerm unit1 scale1\n1 5\n2 6\n3 7\n4 8\n")
    assert pcdl.read(path, column="Perm").tolist() == [[[5, 6], [7, 8]]]


def test_coordinates_place_a_field_on_the_map(tmp_path):
    np.savez(tmp_path / "k.npz", k=K[0], x=1005 + 10 * np.arange(4), y=2010 + 20 * np.arange(3))
    record = pcdl.read_record(tmp_path / "k.npz")
    pcdl.write(tmp_path / "k.tif", record.values, record)
    raster = pcdl.read_record(tmp_path / "k.tif")
    assert raster.georeference[:2] == (1000, 2060)
    np.testing.assert_array_equal(raster.values[0], K[0, ::-1])


def test_a_raster_takes_the_system_beside_it(models, tmp_path, write):
    write(
        "site.prj",
        'PROJCS["UTM 32N",UNIT["m",1,AUTHORITY["EPSG","9001"]],AUTHORITY["EPSG","32632"]]',
    )
    record = pcdl.read_record(shutil.copy(models / "site.asc", tmp_path))
    assert record.georeference[:3] == (500000, 5700300, "EPSG:32632")
