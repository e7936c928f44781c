"""The Darcy flow that a file's record describes: its geometry, faces, wells and inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.record import EXTENTS, Record, counts_of, plane_of
from pcdl.problems.scaling import Unit


@dataclass(frozen=True)
class Domain:
    """What the user says of a file's domain."""

    size: Sequence[float] = ()
    centring: str | None = None
    flow: str | None = None  # the axis of a pressure drop, which drives the flow in place of wells
    volume: bool = False  # the values form a volume, however thin
    layered: bool = False  # each layer of a deck is a field, unless they are a volume


class Reservoir(NamedTuple):
    axes: str  # the file's directions along the grid's columns, rows and layers
    geometry: dict[str, Any]  # the arguments of `Grid` that the file or the user gives
    darcy: dict[str, Any]  # the arguments of `Darcy`
    inputs: Any  # K, or a dict of it by direction
    given: Any  # the inputs as the file has them, with any K of 0, which the solver cannot take
    thickness: float  # of a plane with wells, which is solved per unit thickness
    left_out: list[str]  # what this setup leaves out, besides what the record lists


def reservoir(
    record: Record, domain: Domain, with_wells: bool, is_left_to_right: bool
) -> Reservoir:
    """Set up a record. `is_left_to_right` says that only a steady pressure drop drives the flow."""
    axes = _axes(record, domain, with_wells)
    shape = record.shape_along(axes)
    geometry, darcy, thickness = _geometry(record, domain, axes), dict[str, Any](), 1.0
    if with_wells:
        lacking = [a for a in "xyz" if a not in record.sizes and a not in axes[: len(domain.size)]]
        if lacking:
            raise PcdlError(
                f"{record.origin} has wells but no cell sizes in {', '.join(lacking)}: give "
                "--size=WIDTH,HEIGHT,DEPTH"
            )
        thickness = 1.0 if "z" in axes else float(record.sizes["z"].sum())
        wells = {n: well.scaled(1.0, Unit(), Unit(thickness)) for n, well in record.wells.items()}
        darcy = {"wells": wells, "initial_pressure": record.pressure}
    fields = _by_axis(record, axes, shape)
    multipliers = _multipliers(record, axes, fields)
    if any(map(np.ndim, multipliers)):
        darcy["multipliers"] = multipliers
    if darcy:
        geometry.setdefault("centring", "cell")
    inputs = _as_inputs(_without_zeros(fields))
    left_out = []
    has_layers = "z" in axes and shape[0] > 1
    # Along uniform layers, the pressure falls alike in each, so nothing flows between them.
    is_layered = len(axes) == 2 and not darcy and not np.ptp(fields[0], axis=-1).any()
    flows_in_z = has_layers and not (is_layered and is_left_to_right)
    if flows_in_z and record.directions and "z" not in record.directions:
        used = min(record.directions)
        left_out.append(f"the permeability in z (PERMZ), which it lacks: that in {used} is used")
    if record.multipliers and record.values.shape[1] > 1 and axes == "xy":
        left_out.append("its multipliers (with --key each layer is solved alone)")
    return Reservoir(axes, geometry, darcy, inputs, _as_inputs(fields), thickness, left_out)


def _axes(record: Record, domain: Domain, with_wells: bool) -> str:
    shape = record.values.shape[1:]
    if not record.block or domain.volume:
        return "xyz"[: len(shape)]
    plane = plane_of(shape)
    if plane != "xy":  # a well's index needs the size of its cells across the section too
        return "xyz" if with_wells else plane
    return "xyz" if domain.flow == "z" or (shape[0] > 1 and not domain.layered) else plane


def _geometry(record: Record, domain: Domain, axes: str) -> dict[str, Any]:
    if len(domain.size) > len(axes):
        raise PcdlError(f"{record.origin} is read as a plane, so give --size=WIDTH,HEIGHT")
    centring = domain.centring or ("cell" if record.has_data is not None else record.centring)
    if record.sizes and not centring:
        raise PcdlError(
            f"{record.origin} does not say whether its values are on nodes or in cells: give "
            "--centring=node or --centring=cell (in Python, set grid.centring in get_config)"
        )
    geometry: dict[str, Any] = {"layers": None} | counts_of(record.shape_along(axes))
    geometry |= record.geometry(axes, centring or "node")
    if centring:
        geometry["centring"] = centring
    for name, size in zip(EXTENTS, domain.size, strict=False):
        own = geometry.get(name, 1.0)  # uneven cells keep their proportions
        geometry[name] = (np.divide(own, np.sum(own)) * size).tolist()
    return geometry


def _by_axis(record: Record, axes: str, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return the stack of K along each of the grid's axes."""
    given = [axis for axis in axes if axis in record.directions]
    first = record.directions[given[0]] if given else record.values
    fields = {axis: record.directions.get(axis, first) for axis in axes}
    if record.net_to_gross is not None:
        fields |= {a: k * record.net_to_gross for a, k in fields.items() if a != "z"}
    return [k.reshape(-1, *shape) for k in fields.values()]


def _multipliers(record: Record, axes: str, fields: list[np.ndarray]) -> list[Any]:
    """Return the factors on the faces across each axis, with 0 beside a cell whose K is 0."""
    found: list[Any] = []
    for i, (axis, k) in enumerate(zip(axes, fields, strict=True)):
        if np.any((k == 0) != (k[0] == 0)):
            raise PcdlError(
                f"{record.origin}: its fields have a K of 0 in different cells, so they are not on "
                "one grid. Give --layer for one, or --axes=dhw if they are layers"
            )
        ends = [(int(a == k.ndim - 2 - i),) * 2 for a in range(k.ndim - 1)]
        cells = np.pad(k[0] != 0, ends, constant_values=True)
        faces = 1.0 * (np.delete(cells, 0, -1 - i) & np.delete(cells, -1, -1 - i))
        if axis in record.multipliers and record.multipliers[axis].size == faces.size:
            faces *= record.multipliers[axis].reshape(faces.shape)
        found.append(faces if np.any(faces != 1) else 1.0)
    return found


def _without_zeros(stacks: list[np.ndarray]) -> list[np.ndarray]:
    """Give each K of 0 a typical value. Its faces are closed, so any positive one will do."""
    if all(map(np.all, stacks)):
        return stacks
    positive = np.hstack([k[k > 0] for k in stacks])
    typical = np.median(positive) if positive.size else 1.0
    return [np.where(k == 0, typical, k) for k in stacks]


def _as_inputs(stacks: list[np.ndarray]) -> Any:
    """Return K, or a dict of kx and the directions that differ from it."""
    named = {f"k{axis}": k for axis, k in zip("xyz", stacks, strict=False)}
    named = {n: k for n, k in named.items() if n == "kx" or not np.array_equal(k, stacks[0], True)}
    return named if len(named) > 1 else stacks[0]
