import base64
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

from pcdl.errors import PcdlError
from pcdl.io.files import ReadOptions, read_pairs
from pcdl.io.writers import check_output, write_arrays, write_pairs

K = np.arange(1.0, 25).reshape(2, 3, 4)
ARRAYS = {"pressure": K, "bound": np.array([0.5, 2]), "file": 3.0, "repaired": K[:, 0, 0] > 1}


@pytest.mark.parametrize(
    ("name", "load"), [("o.NPZ", np.load), ("o.h5", h5py.File), ("o.MAT", loadmat)]
)
def test_each_formats_own_library_reads_the_arrays_back(tmp_path, name, load):
    write_arrays(tmp_path / name, ARRAYS)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    found = load(tmp_path / name)
    for key, array in ARRAYS.items():
        np.testing.assert_array_equal(np.squeeze(found[key][()]), array)


@pytest.mark.parametrize("suffix", [".npz", ".hdf5", ".mat"])
def test_pairs_are_read_back_by_name(tmp_path, suffix):
    path, fields = tmp_path / f"pairs{suffix}", {"u": -K, "flux": 2 * K}
    write_pairs(path, K, fields)
    np.testing.assert_equal(read_pairs(path, ReadOptions(), ["flux", "u"]), (K, fields))


@pytest.mark.parametrize(
    ("centring", "section", "extent"),
    [("node", "PointData", "0 3 0 2 0 0"), ("cell", "CellData", "0 4 0 3 0 0")],
)
def test_vti(tmp_path, centring, section, extent):
    write_arrays(tmp_path / "o.vti", {**ARRAYS, "<&>": K[:1]}, (0.5, 2.0), centring)
    image = ElementTree.parse(tmp_path / "o.vti").find("ImageData")
    assert (image.get("WholeExtent"), image.get("Spacing")) == (extent, "0.5 2.0 1")
    found = {item.get("Name"): base64.b64decode(item.text) for item in image.find(f"*/{section}")}
    assert list(found) == ["pressure_0", "pressure_1", "<&>"]
    assert found["pressure_1"] == (96).to_bytes(8, "little") + K[1].astype("<f8").tobytes()
    assert [item.get("Name") for item in image.find("FieldData")] == ["bound", "file", "repaired"]


def test_legacy_vtk(tmp_path):
    write_pairs(tmp_path / "o.vtk", K[:1], {"flux x": -K[:1]}, (0.5, 2.0), "cell")
    raw = (tmp_path / "o.vtk").read_bytes()
    assert b"DIMENSIONS 5 4 1\nORIGIN 0 0 0\nSPACING 0.5 2.0 1\nCELL_DATA 12\n" in raw
    assert raw.endswith(b"flux%20x 1 12 double\n" + (-K[0]).astype(">f8").tobytes() + b"\n")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "o.mat"
    path.write_text("old")
    with pytest.raises(PcdlError, match="MATLAB variable"):
        write_arrays(path, {"_hidden": K})
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_bad_destination_is_refused_beforehand(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(PcdlError, match=r"suffix.*\.npz"):
        check_output(tmp_path / "o.xlsx")
    with pytest.raises(PcdlError, match="cannot write"):
        check_output(tmp_path / "file" / "o.npz")
