"""NumPy, HDF5, MATLAB and images: written by their libraries, then read, damaged or inflated."""

import gzip
import io
import struct
import subprocess
import sys
import zipfile
import zlib
from contextlib import suppress

import h5py
import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.io import savemat

from pcdl.errors import PcdlError
from pcdl.io.files import ReadOptions, open_inputs, read_inputs

K = np.arange(1.0, 61).reshape(2, 5, 6)
MASK = K[0] % 7 > 3


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/k", data=K, dtype=">f4", compression="gzip")


def save_mat_73(path, values=K, kind=b"double"):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["coeff"] = values.T
        file["coeff"].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_tiff(path):
    first, second = (Image.fromarray(page) for page in K.astype("f4"))
    first.save(path, save_all=True, append_images=[second])


SAVERS = {
    "k.npy": lambda path: np.save(path, K),
    "plain.npz": lambda path: np.savez(path, K),
    "packed.npz": lambda path: np.savez_compressed(path, K),
    "k.H5": save_hdf5,
    "plain.mat": lambda path: savemat(path, {"k": K, "dx": 0.1, "note": "mD", "s": {"a": 1}}),
    "packed.mat": lambda path: savemat(path, {"coeff": K, "sol": -K}, do_compression=True),
    "v73.mat": save_mat_73,
    "k.TIF": save_tiff,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("binary")
    for name, save in SAVERS.items():
        save(folder / name)
    return folder


@pytest.mark.parametrize("name", SAVERS)
def test_each_format_gives_the_same_fields(folder, name):
    np.testing.assert_array_equal(open_inputs(folder / name)[np.array([1, 0, 1])], K[[1, 0, 1]])


def test_matlab_4(tmp_path):
    savemat(tmp_path / "k.mat", {"k": K[0]}, format="4")
    np.testing.assert_array_equal(read_inputs(tmp_path / "k.mat"), K[:1])


def test_matlab_masks_and_complex_numbers_are_recognised(tmp_path):
    savemat(tmp_path / "old.mat", {"coeff": MASK, "z": K + 1j})
    save_mat_73(tmp_path / "new.mat", MASK.astype("u1"), b"logical")
    for name in ("old.mat", "new.mat"):
        with pytest.raises(PcdlError, match="boolean mask"):
            read_inputs(tmp_path / name)
        found = read_inputs(tmp_path / name, ReadOptions(values=(1, 2)))
        np.testing.assert_array_equal(found[0], 1 + MASK)
    with pytest.raises(PcdlError, match="complex"):
        read_inputs(tmp_path / "old.mat", ReadOptions(key="z"))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_shades_are_those_that_a_viewer_shows(tmp_path, dtype):
    Image.fromarray(np.where(MASK, 10, 110).astype(dtype)).save(tmp_path / "k.png", transparency=10)
    ink = np.where(MASK, 0, np.iinfo(dtype).max).astype(dtype)
    layout = {"count": 1, "dtype": dtype, "photometric": "miniswhite"}
    with rasterio.open(tmp_path / "k.tif", "w", "GTiff", *ink.shape[::-1], **layout) as file:
        file.write(ink, 1)
    for name in ("k.png", "k.tif"):
        found = read_inputs(tmp_path / name, ReadOptions(values=(0.01, 1)))
        np.testing.assert_array_equal(found[0], np.where(MASK, 1, 0.01))


@pytest.mark.parametrize("suffix", [".png", ".tiff"])
@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "RGBA", "I;16"])
def test_white_takes_the_second_value(tmp_path, suffix, mode):
    path, image = tmp_path / f"k{suffix}", Image.fromarray(MASK).convert("L").convert(mode)
    if mode == "P":  # white is the palette's first entry
        image = Image.fromarray((~MASK).astype("u1"))
        image.putpalette([255, 255, 255, 0, 0, 0])
    image.save(path)
    found = read_inputs(path, ReadOptions(values=(0.01, 1)))
    np.testing.assert_array_equal(found[0], np.where(MASK, 1, 0.01))
    with pytest.raises(PcdlError, match=r"an image.*--values"):
        read_inputs(path)


class Tripwire:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(("name", "save"), [("k.npy", np.save), ("k.npz", np.savez_compressed)])
def test_nothing_is_unpickled(tmp_path, name, save):
    save(tmp_path / name, np.full((2, 2), Tripwire(tmp_path / "ran")))
    with pytest.raises(PcdlError, match="pickle"):
        read_inputs(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("key", ["link", "alias", "raw", "virtual"])
def test_hdf5_never_reads_other_files(folder, tmp_path, key):
    K.tofile(tmp_path / "k.bin")
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file["link"] = h5py.ExternalLink(folder / "k.H5", "run/k")
        file["alias"] = h5py.SoftLink("/link")
        file.create_dataset("raw", K.shape, "f8", external=[(tmp_path / "k.bin", 0, K.nbytes)])
        layout = h5py.VirtualLayout(K.shape, "f4")
        layout[:] = h5py.VirtualSource(folder / "k.H5", "run/k", K.shape)
        file.create_virtual_dataset("virtual", layout)
    with pytest.raises(PcdlError, match=r"other files|no array"):
        read_inputs(tmp_path / "k.h5", ReadOptions(key=key))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] if ".mat" in n else []) for n in SAVERS]
)
@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(place=st.floats(0, 1, exclude_max=True), byte=st.integers(0, 255))
def test_damage_raises_only_our_error(folder, name, place, byte):
    raw, path = bytearray((folder / name).read_bytes()), folder / f"damaged-{name}"
    index = int(place * len(raw))
    path.write_bytes(raw[:index])
    with suppress(PcdlError):  # a cut may take only what is not needed
        np.testing.assert_array_equal(read_inputs(path), K)
    raw[index] = byte
    path.write_bytes(raw)
    with suppress(PcdlError):
        found = read_inputs(path, ReadOptions(max_bytes=10**6))
        assert np.all(found > 0) and (np.array_equal(found, K) or not name.endswith(".npz"))


def test_a_matlab_file_that_crashes_scipy_is_refused(tmp_path):
    path = tmp_path / "k.mat"
    savemat(path, {"k": K})
    path.write_bytes(path.read_bytes().replace(struct.pack("<II", 9, 480), b"\xee\0\0\0\xe0\1\0\0"))
    with pytest.raises(PcdlError, match="damaged"):
        read_inputs(path)


def write_inflated_files(folder):
    """Small files that each declare 3.2 GB or more, but for the text, which expands to 100 MB."""
    side, header = 20_000, io.BytesIO()
    with h5py.File(folder / "huge.h5", "w") as file:
        file.create_dataset("input", (10**12, 1, 32, 32), "f4", chunks=(1, 1, 32, 32))
    with h5py.File(folder / "chunk.h5", "w") as file:
        file.create_dataset("k", (8, 8), "f8", maxshape=(None, None), chunks=(side, side))
    declared = {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
    np.lib.format.write_array_header_1_0(header, declared)
    (folder / "huge.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(folder / "huge.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("k.npy", header.getvalue())
    head = (14, 2**32 - 8, 6, 8, 6, 0, 5, 8, side, side, 0x10001, ord("k"), 9, 8 * side**2)
    packed = zlib.compress(struct.pack("<14I", *head))
    preamble = b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed))
    (folder / "huge.mat").write_bytes(preamble + packed)
    Image.new("1", (1, 1)).save(folder / "huge.png")
    png = bytearray((folder / "huge.png").read_bytes())
    png[16:24] = struct.pack(">II", side, side)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (folder / "huge.png").write_bytes(png)
    (folder / "huge.csv.gz").write_bytes(gzip.compress(b"1\n" * 500_000) * 100)
    (folder / "repeat.grdecl").write_text("PERMX\n999999999999*1 /\n")
    (folder / "equals.grdecl").write_text("DIMENS\n9999 9999 9999 /\nEQUALS\nPERMX 1 /\n/\n")


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_declared_sizes_are_refused_under_a_memory_cap(tmp_path):
    write_inflated_files(tmp_path)
    script = """
import pathlib, resource, sys
import h5py, scipy.io, pandas, rasterio, pcdl.io.formats.eclipse.reader
from pcdl.io.files import PcdlError, ReadOptions, read_inputs
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**26,) * 2)
for path in pathlib.Path(sys.argv[1]).iterdir():
    values = "1,2" if path.suffix == ".png" else None
    try:
        read_inputs(path, ReadOptions(max_bytes=2**29, values=values))
    except PcdlError as error:
        print(error)
"""
    messages = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True)
    assert messages.count("raise --max_bytes") == len(list(tmp_path.iterdir())), messages
