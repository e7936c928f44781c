"""Write VTK's image (.vti), rectilinear (.vtr) and legacy (.vtk) files, for ParaView and VisIt.

One file holds every sample: with several, the arrays are named `pressure_0`, `pressure_1`, ...
Arrays that are not on the grid become field data. A georeferenced grid is written in map
coordinates, which VTK needs in increasing order: y to the north, and z up.
"""

import base64
from collections.abc import Mapping
from typing import TYPE_CHECKING, BinaryIO
from urllib.parse import quote
from xml.sax.saxutils import quoteattr

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.grid.georeference import following_map

if TYPE_CHECKING:  # it would bring in JAX
    from pcdl.grid.grid import Grid

Arrays = Mapping[str, np.ndarray]


def coordinates(grid: "Grid") -> list[Float[np.ndarray, " point"]]:
    """Return the coordinates of the nodes, or of the cell faces, in the grid's own order."""
    return [
        grid.on_map(
            axis,
            grid.positions(axis) if grid.on_nodes else np.append(0, np.cumsum(grid.lengths(axis))),
        )
        for axis in grid.axes
    ]


def points(grid: "Grid") -> list[Float[np.ndarray, " point"]]:
    """Return the increasing coordinates along x, y and z."""
    level = np.full(1, grid.georeference.top if grid.georeference else 0.0)
    return [*map(np.sort, coordinates(grid)), *[level] * (3 - grid.ndim)]


def origin(grid: "Grid") -> str:
    return " ".join(f"{along[0]:.17g}" for along in points(grid))


def is_even(grid: "Grid", axis: int) -> bool:
    lengths = grid.lengths(axis)
    return grid.on_nodes or np.allclose(lengths, lengths[0], rtol=1e-9, atol=0)


def spacing(grid: "Grid") -> str | None:
    """Return the grid spacing as VTK writes it, or None if the cells are uneven."""
    steps = [np.ptp(along) / (len(along) - 1) if len(along) > 1 else 1 for along in points(grid)]
    return " ".join(map(str, steps)) if all(is_even(grid, a) for a in grid.axes) else None


def sort_arrays(arrays: Arrays, grid: "Grid", layered: bool = False) -> tuple[Arrays, Arrays]:
    """Split the arrays into single fields, with NaN in inactive cells, and arrays off the grid.

    The fields follow `points`. If `layered`, each is a plane, and layers keep their order.
    Components follow the map.
    """
    on_grid, off_grid, rank = {}, {}, 2 if layered else grid.ndim
    turned = [a for a, x in zip(grid.axes[:rank], coordinates(grid), strict=False) if x[0] > x[-1]]
    for name, array in following_map(arrays, grid.georeference).items():
        if array.dtype.kind not in "biufU":
            continue
        is_text = array.dtype.kind == "U"
        if is_text or array.shape[-rank:] != grid.shape[-rank:] or name.startswith("well_"):
            off_grid[name] = array
            continue
        if grid.active is not None:
            is_whole = array.shape[-grid.ndim :] == grid.shape
            array = np.where(grid.active if is_whole else grid.active.any(0), array, np.nan)
        fields, samples = np.flip(array, tuple(turned)), list(np.ndindex(array.shape[:-rank]))
        for index in samples:
            label = "".join(f"_{i}" for i in index) if len(samples) > 1 else ""
            on_grid[name + label] = fields[index]
    if not on_grid:
        raise PcdlError(
            f"GeoTIFF and VTK need a field of the grid's shape, {grid.shape}: write .npz, .h5 or "
            ".mat instead"
        )
    return on_grid, off_grid


def write_xml(file: BinaryIO, arrays: Arrays, grid: "Grid", kind: str) -> None:
    """Write an XML file of this `kind`: ImageData, for even cells only, or RectilinearGrid."""
    on_grid, off_grid = sort_arrays(arrays, grid)
    extent = " ".join(f"0 {len(along) - 1}" for along in points(grid))

    def write_section(tag: str, section: Arrays) -> None:
        file.write(f"<{tag}>\n".encode())
        for name, array in section.items():
            if array.dtype.kind == "U":  # as the codes of its bytes, with 0 after each text
                codes = " ".join(str(byte) for x in array.flat for byte in f"{x}\0".encode())
                readable = quoteattr("; ".join(array.flat))  # for people; VTK ignores it
                file.write(
                    f'<Array type="String" Name={quoteattr(name)} NumberOfTuples="{array.size}" '
                    f'Text={readable} format="ascii">{codes}</Array>\n'.encode()
                )
                continue
            raw = array.astype("<f8").tobytes()
            encoded = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()
            file.write(
                f'<DataArray type="Float64" Name={quoteattr(name)} NumberOfTuples="{array.size}" '
                f'format="binary">{encoded}</DataArray>\n'.encode()
            )
        file.write(f"</{tag}>\n".encode())

    placing = f' Origin="{origin(grid)}" Spacing="{spacing(grid)}"' if kind == "ImageData" else ""
    file.write(
        '<?xml version="1.0"?>\n'
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<{kind} WholeExtent="{extent}"{placing}>\n'.encode()
    )
    write_section("FieldData", off_grid)
    file.write(f'<Piece Extent="{extent}">\n'.encode())
    write_section("PointData" if grid.on_nodes else "CellData", on_grid)
    if not placing:
        write_section("Coordinates", dict(zip("xyz", points(grid), strict=True)))
    file.write(f"</Piece>\n</{kind}>\n</VTKFile>\n".encode())


def write_legacy(file: BinaryIO, arrays: Arrays, grid: "Grid") -> None:
    (on_grid, off_grid), steps = sort_arrays(arrays, grid), spacing(grid)

    def write_values(heading: str, array: np.ndarray) -> None:
        if array.dtype.kind == "U":  # each follows its length, whose first bits give its own size
            file.write(f"{heading} {array.size} string\n".encode())
            for raw in map(str.encode, array.flat):
                file.write((2**30 + len(raw)).to_bytes(4, "big") + raw)
            file.write(b"\n")
            return
        file.write(f"{heading} {array.size} double\n".encode())
        file.write(array.astype(">f8").tobytes() + b"\n")

    def write_section(section: Arrays) -> None:
        file.write(f"FIELD FieldData {len(section)}\n".encode())
        for name, array in section.items():
            write_values(f"{quote(name)} 1", array)

    kind = "STRUCTURED_POINTS" if steps else "RECTILINEAR_GRID"
    file.write(f"# vtk DataFile Version 3.0\npcdl\nBINARY\nDATASET {kind}\n".encode())
    if off_grid:
        write_section(off_grid)
    file.write(f"DIMENSIONS {' '.join(str(len(along)) for along in points(grid))}\n".encode())
    if steps:
        file.write(f"ORIGIN {origin(grid)}\nSPACING {steps}\n".encode())
    else:
        for axis, along in zip("XYZ", points(grid), strict=True):
            write_values(f"{axis}_COORDINATES", along)
    file.write(f"{'POINT' if grid.on_nodes else 'CELL'}_DATA {np.prod(grid.shape)}\n".encode())
    write_section(on_grid)
