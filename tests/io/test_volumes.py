"""Volumes, masks and well rates."""

from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

import pcdl
from pcdl.errors import PcdlError
from pcdl.io import files
from pcdl.io.files import ReadOptions
from pcdl.io.pairs import read_pairs

K = np.arange(1.0, 121).reshape(2, 3, 4, 5)
ACTIVE = K[0] % 7 > 0


def grid(active=None):
    return SimpleNamespace(shape=(3, 4, 5), ndim=3, active=active)


@pytest.fixture
def save(tmp_path):
    def save(**arrays):
        np.savez(tmp_path / "k.npz", **arrays)
        return tmp_path / "k.npz"

    return save


@pytest.mark.parametrize(
    ("arrays", "options", "expected"),
    [
        ({"input": K}, {}, K),
        ({"a": K[:, None]}, {}, K),
        ({"a": K}, {"axes": "ndhw"}, K),
        ({"a": K}, {"shape": (3, 4, 5)}, K),
        ({"a": K.T}, {"axes": "whdn"}, K),
        ({"a": K[0]}, {"axes": "dhw"}, K[:1]),
        ({"a": K[0].ravel("F")}, {"axes": "whd", "shape": (3, 4, 5)}, K[:1]),
        ({"input": K}, {"layer": 1}, K[:, 1]),
        ({"input": K}, {"axes": "nchw", "column": 2}, K[:, 2]),
    ],
)
def test_volumes_are_read_where_the_file_or_a_flag_says_so(save, arrays, options, expected):
    np.testing.assert_array_equal(pcdl.read(save(**arrays), **options), expected, strict=True)


@pytest.mark.parametrize(
    ("stored", "expected"), [(K, K), (K[0], K[:1]), (K.ravel(), K), (K.reshape(2, -1), K)]
)
def test_a_grid_with_layers_makes_volumes(save, stored, expected):
    found = files.open_inputs(save(a=stored), grid=grid())[:]
    np.testing.assert_array_equal(found, expected, strict=True)


def test_only_active_cells_are_checked(save):
    path = save(a=np.where(ACTIVE, K, np.nan))
    np.testing.assert_array_equal(
        files.open_inputs(path, grid=grid(ACTIVE))[1:][0, 0, 0], K[1, 0, 0]
    )
    with pytest.raises(PcdlError, match="field 0, layer 0, row 1, column 1"):
        files.read_array(path, grid=grid())
    with pytest.raises(PcdlError, match=r"\(5, 4, 3\).*--axes"):
        files.open_inputs(save(a=K[0].T), grid=grid(ACTIVE))


@pytest.mark.parametrize("name", ["pressure", "output"])
def test_pairs_of_volumes_with_well_rates(save, name):
    pressure, rates = np.where(ACTIVE, -K, np.nan), np.array([[1.0, -1], [2, -2]])
    stored = pressure if name == "pressure" else np.stack([pressure], 1)
    path, wanted = save(input=K, well_rates=rates, **{name: stored}), ("pressure", "well_rates")
    found = read_pairs(path, ReadOptions(), wanted, grid(ACTIVE))
    np.testing.assert_equal(found, (K, {"pressure": pressure, "well_rates": rates}))
    with pytest.raises(PcdlError, match="a row for each"):
        read_pairs(save(input=K, well_rates=rates[:1]), ReadOptions(), wanted, grid())


def test_masks_in_every_format(tmp_path):
    ones = ACTIVE.astype(int)
    np.save(tmp_path / "m.npy", ACTIVE)
    np.savez(tmp_path / "m.npz", k=K, active=ones)
    savemat(tmp_path / "m.mat", {"m": ACTIVE})
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["m"] = ACTIVE
    np.savetxt(tmp_path / "m.txt", ones.reshape(-1, 5), "%d")
    (tmp_path / "m.inc").write_text(f"ACTNUM\n{' '.join(map(str, ones.ravel()))} /\n")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(files.read_mask(path, (3, 4, 5)), ACTIVE, strict=True)
    Image.fromarray(ACTIVE[0]).save(tmp_path / "m.png")
    np.testing.assert_array_equal(files.read_mask(tmp_path / "m.png", (2, 4, 5)), [ACTIVE[0]] * 2)


def test_what_is_no_mask_of_the_grid_is_refused(save):
    with pytest.raises(PcdlError, match="no mask: it holds 4"):
        files.read_mask(save(a=K[0]), (3, 4, 5))
    with pytest.raises(PcdlError, match=r"\(5, 4, 3\), but the grid"):
        files.read_mask(save(a=ACTIVE.T), (3, 4, 5))


def test_the_egg_ensemble(shared):
    active = files.read_mask(shared / "egg/ACTIVE.INC", (7, 60, 60))
    np.testing.assert_array_equal(active, np.load(shared / "egg/active.npy"))
    egg, wanted = (
        SimpleNamespace(shape=active.shape, ndim=3, active=active),
        ["pressure", "well_rates"],
    )
    k, solutions = read_pairs(shared / "egg/test.npz", ReadOptions(), wanted, egg)
    assert k.shape == solutions["pressure"].shape and solutions["well_rates"].shape == (6, 12)
    deck = files.open_inputs(shared / "egg/PERM.INC", grid=egg)[:]
    np.testing.assert_allclose(deck[0][active], k[0][active], rtol=1e-6)
