"""What binary containers say besides their values: marks, scales, coordinates and structure."""

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.io import netcdf_file, savemat

import pcdl
from pcdl.errors import PcdlError
from pcdl.io import files
from pcdl.io.pairs import read_pairs, read_several

pytestmark = pytest.mark.filterwarnings("error::pcdl.PcdlWarning")

K = 10 * np.arange(1, 5)[:, None] + np.arange(1, 7) + 0.5
HOLED = np.where(K > 13, K, np.nan)
VOLUME = np.stack([K, K + 100])
X, Y, Z = 25.0 + 50 * np.arange(6), 5.0 + 10 * np.arange(4), np.array([1.0, 3])


def save_netcdf(path, values, dimensions, attributes):
    with netcdf_file(path, "w") as file:
        for name, size in zip(dimensions, values.shape, strict=True):
            file.createDimension(name, size)
            if dimensions[name] is not None:
                file.createVariable(name, dimensions[name].dtype, [name])[:] = dimensions[name]
        variable = file.createVariable("K", values.dtype, list(dimensions))
        variable[:] = values
        variable._attributes.update(attributes)


def save_hdf5(path, values, dimensions, attributes):
    with h5py.File(path, "w") as file:
        file["run/K"] = values
        file["run/K"].attrs.update(attributes)
        for axis, (name, points) in zip(file["run/K"].dims, dimensions.items(), strict=True):
            axis.label = name
            if points is not None:
                file[f"scale{len(file)}"] = points
                axis.attach_scale(file[f"scale{len(file) - 1}"])


@pytest.fixture(params=[save_netcdf, save_hdf5])
def save(request, tmp_path):
    def save(values, attributes=(), **dimensions):
        dimensions = dimensions or {"a": None, "b": None}
        request.param(tmp_path / "k.nc", values, dimensions, dict(attributes))
        return tmp_path / "k.nc"

    return save


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (HOLED, {"_FillValue": np.nan}),
        (np.nan_to_num(HOLED, nan=1e20).astype("f4"), {"missing_value": 1e20}),
        (np.nan_to_num(HOLED, nan=500), {"valid_range": [0.0, 100.0]}),
        (
            np.nan_to_num(2 * HOLED - 40, nan=99).astype("i2"),
            {"_FillValue": np.int16(99), "scale_factor": 0.5, "add_offset": 20.0},
        ),
        (
            np.nan_to_num(4 * HOLED, nan=255).astype("u1").view("i1"),
            {"_FillValue": np.int8(-1), "_Unsigned": "true", "scale_factor": 0.25},
        ),
    ],
)
def test_cf_marks_and_scales(save, check, stored, attributes):
    check(save(stored, attributes), HOLED)


def test_one_of_several_inputs_follows_its_dimensions_too(save):
    path = save(VOLUME.T, x=X, y=Y, realization=None)
    name = "run/K" if h5py.is_hdf5(path) else "K"
    np.testing.assert_equal(read_several(path, files.DEFAULTS, {name: K.shape}), {name: VOLUME})


def test_dimensions_give_the_axes_and_the_cells(save, check):
    check(save(K, y=Y[::-1] + 4e6, x=X.astype("f4") + 5e5), K, (50, 10), "cell")
    check(save(K.T, x=X, y=Y), K, (50, 10), "cell")
    check(save(K.T, x=None, y=None), K)
    check(save(K, y=Y - 5, x=X - 25), K, (50, 10), "node")
    check(save(K, y=Y + 1, x=X + 1), K, (50, 10), None)
    check(save(K, y=np.array([0.5, 2, 5, 11]), x=X), K, (50, [1, 2, 4, 8]), "cell")
    check(save(VOLUME.T, x=X, y=Y, realization=None), VOLUME, (50, 10), "cell")
    check(save(VOLUME.T, x=X, y=Y, z=Z), VOLUME, (50, 10, 2), "cell")
    check(save(K.T, x=X, depth=Y), K[:, None], (50, 10), "cell")
    check(save(VOLUME[None], time=None, z=Z, y=Y, x=X), VOLUME[None], (50, 10, 2), "cell")
    assert "degrees" in pcdl.read_record(save(K, lat=Y, lon=X)).left_out[0]


@pytest.mark.parametrize(
    ("arrays", "options", "sizes", "centring"),
    [
        ({"K": K, "x": X, "y": Y}, {}, (50, 10), "cell"),
        ({"K": K, "x": X[:, None], "y": Y[None]}, {}, (50, 10), "cell"),
        ({"K": K.T, "xc": X, "yc": Y}, {}, (50, 10), "cell"),
        ({"K": K, "x": np.arange(7) * 50, "y": [0, 1, 3, 7, 15]}, {}, (50, [1, 2, 4, 8]), "cell"),
        ({"K": K, **dict(zip("XY", np.meshgrid(X, Y), strict=True))}, {}, (50, 10), "cell"),
        ({"K": K, "dx": 50, "dy": 10}, {}, (50, 10), None),
        ({"K": K.T, "dx": 50, "dy": 10}, {"axes": "wh"}, (), None),
    ],
)
def test_coordinates_saved_beside_an_array(tmp_path, check, arrays, options, sizes, centring):
    np.savez(tmp_path / "k.npz", **arrays)
    savemat(tmp_path / "k.mat", arrays)
    for path in tmp_path.iterdir():
        check(path, K, sizes, centring, **options)


@pytest.mark.parametrize("packed", [False, True])
def test_matlab_structs(tmp_path, check, packed):
    model = {"name": "a", "none": [], "cell": np.array([1, "b"], object), "rock": {"perm": K}}
    savemat(tmp_path / "k.mat", {"model": model, "n": 3}, do_compression=packed)
    for key in (None, "model.rock.perm", "perm"):
        check(tmp_path / "k.mat", K, key=key)


@pytest.mark.parametrize(
    ("arrays", "message", "options"),
    [
        ({"coeff": np.dstack([K[:, :4]] * 7)}, "--axes=hwn for 7", {"axes": "hwn"}),
        ({"a": K[:, :4].ravel(), "b": 0 * K[:, :4]}, "--key", {"key": "a", "shape": (4, 4)}),
        ({"poro": K[:, :4]}, "--key=poro", {"key": "poro"}),
    ],
)
def test_among_candidates_it_asks(tmp_path, arrays, message, options):
    savemat(tmp_path / "k.mat", arrays)
    with pytest.raises(PcdlError, match=message):
        pcdl.read(tmp_path / "k.mat")
    np.testing.assert_array_equal(pcdl.read(tmp_path / "k.mat", **options)[-1], K[:, :4])


def test_masks_saved_beside_an_array(tmp_path, check):
    path = tmp_path / "k.npz"
    np.savez(path, data=K, mask=K < 13)
    with pytest.raises(PcdlError, match="several arrays"):
        pcdl.read(path)
    np.savez(path, K=np.nan_to_num(VOLUME * HOLED / K), active=K > 13)
    check(path, VOLUME * HOLED / K)
    np.savez(path, K=K, mask=K > 13)
    with pytest.raises(PcdlError, match="its array 'mask'"):
        pcdl.read(path, key="K")


def test_our_own_results_are_read_back_whatever_their_count(tmp_path):
    k = np.arange(1.0, 97).reshape(4, 4, 6)
    np.savez(tmp_path / "k.npz", input=k, pressure=-k, total_flow=np.ones(4))
    found = read_pairs(tmp_path / "k.npz", files.DEFAULTS, ["pressure"])
    np.testing.assert_equal(found, (k, {"pressure": -k}))


def test_any_number_of_facies(tmp_path, check):
    codes, values = np.arange(24, dtype="u1").reshape(4, 6) % 3, (1e-15, 7e-13, 2e-14)
    expected = np.take(values, codes)
    Image.fromarray(100 * codes).convert("RGB").save(tmp_path / "k.png")
    check(tmp_path / "k.png", expected, centring="cell", values=values)
    with pytest.raises(PcdlError, match=r"has 3 \(0, 100, 200\)"):
        pcdl.read(tmp_path / "k.png", values=(1, 2))
    np.save(tmp_path / "k.npy", codes + 1)
    with pytest.raises(PcdlError, match=r"facies codes.*--values=1,2,3"):
        pcdl.read(tmp_path / "k.npy")
    check(tmp_path / "k.npy", np.where(codes, expected, np.nan), values=values[1:], nodata=1)
    np.save(tmp_path / "k.npy", codes // 2 * 2)  # one facies is absent
    check(tmp_path / "k.npy", np.take(values, codes // 2 * 2), values=values)


def test_values_that_were_never_written(tmp_path, check):
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file.create_dataset("k", K.shape, "f4", chunks=(1, 6))[:3] = K[:3]
    with pytest.raises(PcdlError, match="never written"):
        pcdl.read(tmp_path / "k.h5", log="e")
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file.create_dataset("k", K.shape, "f4", chunks=(1, 2), fillvalue=1e20)[K > 13] = K[K > 13]
        file.attrs.update(dx=50, dy=10)
    check(tmp_path / "k.h5", HOLED, (50, 10))
    save_netcdf(tmp_path / "k.nc", np.nan_to_num(HOLED, nan=9.96921e36), dict.fromkeys("yx"), {})
    check(tmp_path / "k.nc", HOLED)


@pytest.mark.parametrize(
    ("name", "start", "advice"),
    [
        ("k.mat", b"Octave-1-L\0", "save -v7"),
        ("k.nc", b"CDF\5\0", "nccopy"),
        ("k.xls", b"\xd0\xcf\x11\xe0\0", "xlsx"),
        ("k.npy.gz", b"\x1f\x8b", "gunzip"),
        ("k.npf", b"BEGIN options", "mfsim.nam"),
        ("k.nam", b"LIST 2 k.list", "MODFLOW-2005.*mf5to6"),
    ],
)
def test_a_form_that_is_not_read_is_not_called_damaged(write, name, start, advice):
    with pytest.raises(PcdlError, match=advice):
        pcdl.read(write(name, start))
