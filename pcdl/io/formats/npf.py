"""Read the conductivities of a MODFLOW 6 NPF package, on the grid of the DIS package beside it."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcdl.errors import PcdlError
from pcdl.grid.georeference import Georeference
from pcdl.io.formats import modflow, text
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_size
from pcdl.io.record import Facts

DIRECTIONS = {"kx": "k", "ky": "k22", "kz": "k33"}
FLOW_OPTIONS = ("XT3D", "ALTERNATIVE_CELL_AVERAGING", "TVK6")
FLOW_ARRAYS = ("icelltype", "angle1", "angle2", "angle3")  # each changes the flow unless it is 0


def begins(lines: list[str]) -> bool:
    names = (modflow.NAME.fullmatch(line) for line in lines)
    return modflow.begins(lines) and any(
        name and name[1].lower() in ("icelltype", "k") for name in names
    )


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    npf, key = modflow.Package(path, options), (options.key or "").casefold()
    key = DIRECTIONS.get(key, key)
    if (key or "k") not in npf.blocks:
        raise PcdlError(
            f"{path} has no {key or 'k'}: choose with --key from {', '.join(npf.blocks)}"
        )
    dis = grid_package(path, options)
    shape = dimensions(dis) if dis else ()

    def conductivity(name: str) -> np.ndarray:
        if name not in npf.blocks:
            return conductivity("k")
        is_constant = name != "k" and not any(layer.ndim for layer in npf.layers(name))
        own = shape or (conductivity("k").shape if is_constant else ())
        values = cells(npf, name, own) if own else npf.stored(name).whole()
        is_ratio = npf.setting(f"{name.upper()}OVERK") is not None
        return values * conductivity("k") if is_ratio else values

    unapplied = [name for name in FLOW_OPTIONS if npf.setting(name) is not None]
    unapplied += [
        n.upper() for n in FLOW_ARRAYS if n in npf.blocks and any(map(np.any, npf.layers(n)))
    ]
    arrays = {"": conductivity(key)} if key else {n: conductivity(x) for n, x in DIRECTIONS.items()}
    is_layered = shape[0] > 1 if shape else len(npf.blocks.get("k", ())) > 1
    if not is_layered:
        arrays.pop("kz", None)
    if key == "k":
        others = [name for name in ("k22", "k33")[: 1 + is_layered] if name in npf.blocks]
        others = [name for name in others if not np.array_equal(conductivity(name), arrays[""])]
        unapplied += [f"{name.upper()} (leave out --key to apply it)" for name in others]
    domain = cells(dis, "idomain", shape) if dis and "idomain" in dis.blocks else np.ones(shape)
    unapplied += ["the vertical pass-through cells of IDOMAIN"] * bool(np.any(domain < 0))
    marker = "IDOMAIN" * bool(np.any(domain <= 0))
    guessed = ("a DIS file beside it (each line is taken as a row: give --shape)",)
    facts = (
        geometry(dis, domain > 0) if dis else modflow.CELLS(left_out=guessed * (not options.shape))
    )

    def store(values: np.ndarray) -> Stored:
        values = np.ma.array(values, mask=domain <= 0) if marker else values
        stored = Stored.of(values, "nhw" if values.ndim == 3 else None)
        if shape:
            stored = Stored.of_block(values) if shape[0] > 1 else Stored.of(values[0], "hw")
        return replace(stored, marker=marker, unapplied=tuple(unapplied), describe=lambda: facts)

    return {name: store(values) for name, values in arrays.items()}


def grid_package(path: Path, options: ReadOptions) -> modflow.Package | None:
    """Find the DIS file: the one that a name file lists with this, or that shares its stem."""
    found = [path.with_suffix(suffix) for suffix in (".dis", ".DIS", ".disv", ".disu")]
    for names in sorted(path.parent.glob("*.nam")):
        listing = (
            "\n".join(text.read_lines(names, options.max_bytes)) if names.stat().st_size else ""
        )
        listed = dict(re.findall(r"(?im)^\s*(DIS|NPF)[VU]?6\s+['\"]?([^\s'\"]+)", listing))
        listed = {kind.upper(): name for kind, name in listed.items()}
        if listed.get("NPF") == path.name and "DIS" in listed:
            found.insert(0, text.included(path, listed["DIS"], options.include_root, str(names)))
    dis = next((file for file in found if file.is_file()), None)
    return modflow.Package(dis, options) if dis else None


def dimensions(dis: modflow.Package) -> tuple[int, ...]:
    counts = ["".join((dis.setting(name) or [])[:1]) for name in ("NLAY", "NROW", "NCOL")]
    if not all(count.isdecimal() and int(count) for count in counts):
        raise PcdlError(
            f"{dis.path} gives no NLAY, NROW and NCOL: pcdl needs a structured MODFLOW 6 grid"
        )
    check_size(shape := tuple(map(int, counts)), dis.path, dis.options.max_bytes // 8)
    return shape


def cells(package: modflow.Package, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if name not in package.blocks:
        raise PcdlError(f"{package.path} has no {name.upper()}")
    layers = package.layers(name)
    size, left_over = divmod(math.prod(shape), len(layers))
    if left_over or any(layer.ndim and layer.size != size for layer in layers):
        raise PcdlError(f"{package.path}: {name.upper()} does not fill the grid's {shape} cells")
    return np.reshape([np.broadcast_to(layer.ravel(), size) for layer in layers], shape)


def geometry(dis: modflow.Package, active: np.ndarray) -> Facts:
    _, rows, columns = active.shape
    levels = np.vstack([cells(dis, "top", (1, rows, columns)), cells(dis, "botm", active.shape)])
    used = active | ~active.any((1, 2), keepdims=True)
    thickness = np.ma.array(-np.diff(levels, axis=0), mask=~used).reshape(len(active), -1)
    sizes = {"x": cells(dis, "delr", (columns,)), "y": cells(dis, "delc", (rows,))}
    sizes |= {"z": np.array(thickness.mean(1))} if len(active) > 1 else {}
    left_out = ["the variation of thickness within a layer (its mean is used)"] * bool(
        np.any(thickness.ptp(1) > 1e-3 * thickness.mean(1))
    )
    west, south, angle = (
        text.to_numbers((dis.setting(name) or ["0"])[:1], lambda _: str(dis.path))[0]
        for name in ("XORIGIN", "YORIGIN", "ANGROT")
    )
    left_out += ["its place on the map, which is rotated"] * bool(angle)
    place = Georeference.parse((west, south + sizes["y"].sum(), None, levels[0].mean()))
    return Facts(
        sizes=sizes,
        centring="cell",
        georeference=None if angle else place,
        left_out=tuple(left_out),
    )
