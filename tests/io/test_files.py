"""Choosing, arranging, streaming and checking arrays, whatever their format."""

import dataclasses
import json
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest

from pcdl.errors import PcdlError
from pcdl.io import files
from pcdl.io.files import ReadOptions, open_inputs, read_array, read_inputs
from pcdl.io.pairs import read_pairs

K = np.arange(1.0, 91).reshape(3, 5, 6)
FIELDS = ("pressure", "flux_x", "flux_y")


@pytest.fixture
def save(tmp_path):
    def save(**arrays):
        np.savez(tmp_path / "k.npz", **arrays)
        return tmp_path / "k.npz"

    return save


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (K.astype(">i2"), {}, K),
        (np.asfortranarray(K, "f4"), {}, K),
        (K[0], {}, K[:1]),
        (K[:, None], {}, K),
        (K[..., None], {}, K),
        (K, {"layer": 2}, K[2:]),
        (K.transpose(1, 2, 0), {"axes": "hwn"}, K),
        (K.transpose(1, 2, 0), {"shape": (5, 6)}, K),
        (K[0].T, {"axes": "wh"}, K[:1]),
        (np.stack([-K, K], -1), {"axes": "nhwc", "column": 1}, K),
        (K.ravel(), {"shape": "5,6"}, K),
        (K.ravel(), {"shape": (3, 5, 6), "layer": 1}, K[1:2]),
        (K[0].ravel("F"), {"shape": (5, 6), "axes": "wh"}, K[:1]),
        (K.reshape(3, 30), {"shape": (5, 6)}, K),
        (K.reshape(15, 6), {"shape": (5, 6)}, K),
        (K.reshape(3, 30).T, {"shape": (5, 6), "column": 1}, K[1:2]),
        (np.log(K), {"log": "e"}, K),
        (np.log10(K), {"log": 10}, K),
        (K > 40, {"values": (7, 2)}, np.where(K > 40, 2, 7)),
        ((K > 40) + 1, {"values": "2,7", "layer": 2}, np.full((1, 5, 6), 7)),
    ],
)
def test_layouts_give_the_same_fields(save, stored, options, expected):
    found = read_inputs(save(k=stored), ReadOptions(**options))
    assert found.shape == expected.shape
    assert found.dtype == np.dtype("=f8") and found.flags.c_contiguous and found.flags.writeable
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"a": K, "b": K}, {}, "several arrays.*--key"),
        ({"a": K}, {"key": "b"}, "no array 'b'"),
        ({"a": K > 4}, {}, "boolean mask.*--values"),
        ({"a": K}, {"values": (1, 2)}, "2 distinct values"),
        ({"a": K.ravel()}, {}, "no grid dimensions.*--shape"),
        ({"a": K.ravel()}, {"shape": (4, 4)}, "90 values"),
        ({"a": K.reshape(30, 3)}, {}, "--shape.*--column"),
        ({"a": K.reshape(30, 3)}, {"shape": (5, 6)}, "--column"),
        ({"a": K[0]}, {"shape": (6, 5)}, "--axes"),
        ({"a": np.ones((8, 8, 20))}, {}, "unclear.*--axes"),
        ({"a": np.ones((8, 9, 3))}, {}, "unclear.*--axes"),
        ({"a": np.ones((2, 3, 8, 8))}, {}, "unclear.*--axes"),
        ({"a": K}, {"axes": "nchw"}, "one letter for each axis"),
        ({"a": K}, {"layer": 3}, "--layer takes 0 to 2"),
        ({"a": K[:0]}, {}, "no field"),
        ({"a": K + 1j}, {}, "real numbers"),
        ({"a": K * 100}, {"log": "e"}, "after --log=e.*inf"),
        ({"a": K}, {"max_bytes": 719}, "--max_bytes"),
    ],
)
def test_doubt_is_refused_with_the_flag_that_settles_it(save, arrays, options, message):
    with pytest.raises(PcdlError, match=message):
        read_inputs(save(**arrays), ReadOptions(**options))


@pytest.mark.parametrize(
    ("value", "message"),
    [(0, "is 0"), (-2, "-2.*log-permeability.*--log"), (np.nan, "NaN"), (np.inf, "inf")],
)
def test_a_bad_value_is_placed_within_the_file(save, value, message):
    faulty = K.copy()
    faulty[2, 1, 4] = value
    with pytest.raises(PcdlError, match=message) as error:
        open_inputs(save(k=faulty))[np.array([2, 0])]
    assert "field 2, row 1, column 4" in str(error.value)


def test_a_source_may_have_any_sign_but_must_be_finite(save):
    np.testing.assert_array_equal(read_array(save(f=K - 9)), K - 9)
    with pytest.raises(PcdlError, match="finite"):
        read_array(save(f=K * np.nan))


@pytest.mark.parametrize("name", ["k.npy", "k.npz", "k.h5"])
def test_a_file_over_the_limit_streams(tmp_path, name):
    path, many = tmp_path / name, np.random.default_rng(0).uniform(1, 2, (2000, 32, 32))
    if name == "k.h5":
        with h5py.File(path, "w") as file:
            file["input"] = many[:, None]
    else:
        (np.save if name == "k.npy" else np.savez)(path, many)
    options, indices = ReadOptions(max_bytes=10**5), np.array([1999, 3, 3, -1, 0])
    open_inputs(path, options)  # imports its format before memory is traced
    tracemalloc.start()
    stack = open_inputs(path, options)
    batch = stack[indices]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (len(stack), stack.shape) == (2000, many.shape) and peak < many.nbytes / 4
    np.testing.assert_array_equal(batch, many[indices])
    with pytest.raises(PcdlError, match="--max_bytes"):
        read_inputs(path, options)
    with pytest.raises(IndexError):
        stack[np.array([2000])]


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"input": K[:, None], "output": np.stack([-K, K], 1)}, {"pressure": -K, "flux_x": K}),
        ({"input": K, "output": -K}, {"pressure": -K}),
        ({"nu": K, "tensor": -K[:, None], "x-coordinate": np.ones(5)}, {"pressure": -K}),
        ({"coeff": K, "Kcoeff": 2 * K, "sol": -K}, {"pressure": -K}),
        ({"input": K, "flux_y": K, "pressure": -K}, {"pressure": -K, "flux_y": K}),
        ({"input": K, "output": -K[:, None], "fields": ["flux_y"]}, {"flux_y": -K}),
    ],
)
def test_pairs_in_each_layout(save, arrays, expected):
    inputs, solutions = read_pairs(save(**arrays), ReadOptions(), FIELDS)
    np.testing.assert_array_equal(inputs, K)
    np.testing.assert_equal(solutions, expected)


def test_options_for_the_values_of_k_leave_solutions_alone(save):
    path = save(input=np.log(K), output=-K)
    inputs, solutions = read_pairs(path, ReadOptions(log="e", layer=1), FIELDS)
    np.testing.assert_allclose(inputs, K[1:2])
    np.testing.assert_array_equal(solutions["pressure"], -K[1:2])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({}, "no solutions"),
        ({"output": K[:2]}, r"\(3, 5, 6\).*\(2, 5, 6\)"),
        ({"output": K * np.inf}, "output.*finite"),
        ({"output": np.ones((3, 4, 5, 6))}, "channels"),
        ({"output": K[:, None], "fields": ["ux"]}, "holds ux"),
    ],
)
def test_faulty_pairs_are_refused(save, arrays, message):
    with pytest.raises(PcdlError, match=message):
        read_pairs(save(input=K, **arrays), ReadOptions(), FIELDS)


def test_missing_empty_and_unknown_files(tmp_path):
    (tmp_path / "empty.h5").touch()
    (tmp_path / "folder.npy").mkdir()
    (tmp_path / "k.pkl").write_text("1")
    causes = {"no.csv": "No such", "empty.h5": "empty", "folder.npy": "folder", "k.pkl": "suffix"}
    for name, cause in causes.items():
        with pytest.raises(PcdlError, match=f"{name}: .*{cause}"):
            read_inputs(tmp_path / name)


@pytest.mark.parametrize(
    "flag",
    [
        "shape=3",
        "shape=0,2",
        "layer=-1",
        "layer=1.5",
        "column=-1",
        "log=2",
        "values=0,1",
        "axes=xy",
        "max_bytes=nan",
    ],
)
def test_impossible_options_name_their_flag(flag):
    name, value = flag.split("=")
    with pytest.raises(PcdlError, match=f"--{name} must be"):
        ReadOptions(**{name: value})


def test_options_survive_json():
    options = ReadOptions(shape="2,3", values="1e-2,1", column="2", max_bytes="1e9")
    assert ReadOptions(**json.loads(json.dumps(dataclasses.asdict(options)))) == options
    assert (options.shape, options.values, options.column) == ((2, 3), (0.01, 1), 2)


def test_no_heavy_library_is_imported_unasked(save):
    script = (
        "import sys, pcdl.io.formats.options; assert 'numpy' not in sys.modules;"
        "import pcdl.io.files, pcdl.io.writers, pcdl.io.observations;"
        "pcdl.io.files.read_inputs(sys.argv[1]);"
        "print(sorted({'jax', 'h5py', 'scipy', 'pandas', 'rasterio'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, save(k=K)]).strip() == b"[]"


def test_published_reservoir_files(shared):
    folder = shared / "reservoir"
    deck = folder / "SPE1CASE1.DATA"
    np.testing.assert_array_equal(read_inputs(deck).T, np.tile([500, 50, 200], (10, 10, 1)))
    record = files.record_of(deck)
    assert record.sizes["z"].tolist() == [20, 30, 50] and record.sizes["x"].sum() == 10_000
    section = read_inputs(folder / "PERM_SPE10MODEL1.INC", ReadOptions(shape=(20, 100)))
    assert section[0, 0, [0, 8, 36]].tolist() == [69.449, 35.3972, 0.0225]
    table = folder / "spe10_model2_layer36.csv.gz"
    layer = read_inputs(table, ReadOptions(shape=(220, 60), column=0))
    np.testing.assert_array_equal(layer[0], np.loadtxt(table, delimiter=",")[:, 0].reshape(220, 60))
    with pytest.raises(PcdlError, match="no permeability"):
        read_inputs(folder / "SPE10MODEL1.GRDECL")


@pytest.mark.parametrize(
    ("name", "side", "share"), [("laloy_2500.png", 2500, 0.259), ("strebelle.sgems", 250, 0.2674)]
)
def test_published_training_images(shared, name, side, share):
    image = read_inputs(shared / "images" / name, ReadOptions(values=(0.01, 1)))
    assert image.shape == (1, side, side)
    assert np.mean(image == 1) == pytest.approx(share, abs=5e-4)


def test_published_pairs(shared):
    inputs, solutions = read_pairs(shared / "notre_dame/test.npz", ReadOptions(), FIELDS)
    assert inputs.shape == (50, 65, 65) and list(solutions) == ["pressure"]
    np.testing.assert_allclose(solutions["pressure"][:, 0], 1, atol=1e-6)
    inputs, solutions = read_pairs(shared / "fenics/kle100_32.h5", ReadOptions(), FIELDS)
    assert inputs.shape == (64, 32, 32) and solutions["flux_x"].mean() > 0.5
    np.testing.assert_allclose(solutions["pressure"][:, :, 0], 1, atol=1e-6)
