"""Writing VTK's XML image (.vti) and legacy (.vtk) files, which ParaView and VisIt open.

One file holds every sample: with several, the arrays are named `pressure_0`, `pressure_1`, ...
Arrays that are not on the grid become field data.
"""

import base64
from collections.abc import Mapping
from typing import BinaryIO, NamedTuple
from urllib.parse import quote
from xml.sax.saxutils import quoteattr

import numpy as np

from pcdl.errors import PcdlError


class Contents(NamedTuple):
    points: tuple[int, int]  # along x and y
    on_grid: dict[str, np.ndarray]
    off_grid: dict[str, np.ndarray]


def sort_arrays(arrays: Mapping[str, np.ndarray], centring: str) -> Contents:
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "biuf"}
    shapes = [array.shape[-2:] for array in numeric.values() if array.ndim > 1]
    if not shapes:
        raise PcdlError("a VTK file needs a field on a grid: write .npz, .h5 or .mat instead")
    stacks = [array.shape[-2:] for array in numeric.values() if array.ndim > 2]
    rows, columns = (stacks or shapes)[0]
    on_grid, off_grid = {}, {}
    for name, array in numeric.items():
        if array.shape[-2:] != (rows, columns):
            off_grid[name] = array
            continue
        for index in np.ndindex(array.shape[:-2]):
            label = "".join(f"_{i}" for i in index) if array.size > rows * columns else ""
            on_grid[name + label] = array[index]
    extra = centring == "cell"
    return Contents((columns + extra, rows + extra), on_grid, off_grid)


def write_xml(
    file: BinaryIO, arrays: Mapping[str, np.ndarray], spacing: tuple[float, float], centring: str
) -> None:
    (nx, ny), on_grid, off_grid = sort_arrays(arrays, centring)
    extent = f"0 {nx - 1} 0 {ny - 1} 0 0"

    def write_section(tag: str, section: Mapping[str, np.ndarray]) -> None:
        file.write(f"<{tag}>\n".encode())
        for name, array in section.items():
            raw = array.astype("<f8").tobytes()
            encoded = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()
            file.write(
                f'<DataArray type="Float64" Name={quoteattr(name)} NumberOfTuples="{array.size}" '
                f'format="binary">{encoded}</DataArray>\n'.encode()
            )
        file.write(f"</{tag}>\n".encode())

    file.write(
        '<?xml version="1.0"?>\n'
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="0 0 0" '
        f'Spacing="{spacing[0]} {spacing[1]} 1">\n'.encode()
    )
    write_section("FieldData", off_grid)
    file.write(f'<Piece Extent="{extent}">\n'.encode())
    write_section("CellData" if centring == "cell" else "PointData", on_grid)
    file.write(b"</Piece>\n</ImageData>\n</VTKFile>\n")


def write_legacy(
    file: BinaryIO, arrays: Mapping[str, np.ndarray], spacing: tuple[float, float], centring: str
) -> None:
    (nx, ny), on_grid, off_grid = sort_arrays(arrays, centring)

    def write_section(section: Mapping[str, np.ndarray]) -> None:
        file.write(f"FIELD FieldData {len(section)}\n".encode())
        for name, array in section.items():
            file.write(f"{quote(name)} 1 {array.size} double\n".encode())
            file.write(array.astype(">f8").tobytes() + b"\n")

    file.write(b"# vtk DataFile Version 3.0\npcdl\nBINARY\nDATASET STRUCTURED_POINTS\n")
    if off_grid:
        write_section(off_grid)
    file.write(
        f"DIMENSIONS {nx} {ny} 1\nORIGIN 0 0 0\nSPACING {spacing[0]} {spacing[1]} 1\n".encode()
    )
    count = f"CELL_DATA {(nx - 1) * (ny - 1)}" if centring == "cell" else f"POINT_DATA {nx * ny}"
    file.write(f"{count}\n".encode())
    write_section(on_grid)
