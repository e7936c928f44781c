"""Log-normal priors of an aquifer's properties and stresses, centred on the model's own values."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pcdl import priors
from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.equations.aquifers.steps import PROPERTIES
from pcdl.equations.aquifers.stresses import KINDS
from pcdl.errors import PcdlError, reporting_errors
from pcdl.grid.georeference import Georeference
from pcdl.priors.arguments import numbers
from pcdl.priors.prior import Prior, transformed

Values = Float[np.ndarray, "layer *cell"]
Mask = Bool[np.ndarray, "layer *cell"]

CORRELATION = ("length_scale", "covariance", "nu", "angle")
SETTINGS = ("std", "by", "median", *CORRELATION)
DIVISIONS = ("cell", "layer", "model")
LISTED = ("period", "entry", "period and entry")


class Layout(NamedTuple):
    """What the priors need to know of a groundwater model, whatever its grid and its solver.

    Attributes:
        model: An `Aquifer` or a `ModflowSimulator`, for its `active` cells by layer, its `periods`,
            the `values` of its properties and the `entry_cells` of its stresses.
        shape: That of a field.
        stresses: The kinds that can vary.
        unit_field: From the bytes of a layer's mask and any of `CORRELATION`, the prior of a
            standard Gaussian field. It should be cached, to factor each covariance once.
    """

    model: Any
    shape: tuple[int, ...]
    stresses: Sequence[str]
    unit_field: Callable[..., Prior]


def aquifer_prior(aquifer: Aquifer, unknowns: Mapping[str, Any]) -> Prior:
    """Return the prior of the inputs of `aquifer.problem`, from the settings of each unknown.

    Args:
        aquifer: The model.
        unknowns: By the name of a property ("K", "K22", "K33", "specific_storage" or
            "specific_yield") or of a stress ("recharge", "wells", "rivers" and so on), a dict of
            `std`, the deviation of the natural logarithm, and `by`, what has a value of its own.
            That is "cell", "layer", "model" or an array of zones; or, for a stress, "period",
            "entry" or "period and entry". A list of such dicts multiplies a stress by each. A
            prior in place of a dict is that of the input of that name.
    """

    @functools.cache
    def unit_field(mask: bytes, angle: Any = 0.0, **options: Any) -> Prior:
        active = np.frombuffer(mask, bool).reshape(aquifer.active.shape[1:])
        plane = aquifer.plane(active=active, georeference=Georeference(0, 0))
        turn = np.deg2rad(aquifer.origin[2]) % np.pi  # since the angle is measured from the east
        return priors.gaussian(plane, angle=numbers("angle", angle) - turn, log=False, **options)

    stresses = [kind for kind in aquifer.tables if kind in KINDS and KINDS[kind].scaled]
    return model_prior(Layout(aquifer, aquifer.grid.shape, stresses, unit_field), unknowns)


def model_prior(layout: Layout, unknowns: Mapping[str, Any]) -> Prior:
    """Return the prior of any model's inputs, from `unknowns` as in `aquifer_prior`."""
    if not (isinstance(unknowns, Mapping) and unknowns):
        raise PcdlError(f'the unknowns must be a dict such as {{"K": {{"std": 1}}}}: {unknowns!r}')
    parts = {}
    for name, given in unknowns.items():
        try:
            for input_name, prior in _priors(layout, name, given):
                if input_name in parts:
                    raise PcdlError(f"two of its settings give the input {input_name}")
                parts[input_name] = prior
        except PcdlError as error:
            raise PcdlError(f"the unknown {name}: {error}") from None
    return priors.combine(parts)


def _field_prior(layout: Layout, own: Values, active: Mask, settings: Any) -> Prior:
    """Return the prior of a field with a value by cell, layer or zone, around its `own` values."""
    by = _division(settings, "cell", DIVISIONS)
    zones = _zones(settings.get("by", by), active)
    std = _by_cell("std", settings["std"], zones)
    median = _by_cell("median", settings["median"], zones) if "median" in settings else own
    varies = active & (std > 0) & (median > 0)
    if not varies.any():
        raise PcdlError("its std or its value is zero in every cell, so nothing is uncertain")
    if by == "cell":
        size, standard = _fields_by_layer(varies, settings, layout.unit_field)
    else:
        used = np.unique(zones[varies])
        size, index = len(used), np.searchsorted(used, zones).clip(max=len(used) - 1)

        def standard(latents: Any) -> Any:
            return latents[:, index]

    median, std = np.where(active, median, 1), np.where(varies, std, 0)

    def transform(latents: Any) -> Any:
        xp, logs = latents.__array_namespace__(), std.astype(latents.dtype) * standard(latents)
        stack = median.astype(latents.dtype) * xp.exp(logs)
        stack = stack[:, 0] if stack.ndim > 1 + len(layout.shape) else stack
        return xp.broadcast_to(stack, (len(stack), *layout.shape))

    return transformed(transform, size, gaussian_in="log" if by == "cell" else None)


def _priors(layout: Layout, name: str, given: Any) -> Iterator[tuple[str, Any]]:
    """Yield the inputs that one unknown stands for, with their priors."""
    if callable(given):
        yield name, given
    elif name in PROPERTIES:
        active = layout.model.active
        own = layout.model.values(PROPERTIES[name]).reshape(active.shape)
        yield name, _field_prior(layout, own, active, given)
    elif name in layout.stresses:
        for settings in given if isinstance(given, list | tuple) else [given]:
            yield _factors(layout, name, settings)
    else:
        known = ", ".join([*PROPERTIES, *layout.stresses])
        raise PcdlError(f"this model's unknowns may be {known}")


def _factors(layout: Layout, kind: str, settings: Any) -> tuple[str, Prior]:
    """Return the input that multiplies a stress's rates or conductances, and its prior."""
    by = _division(settings, "model", DIVISIONS + LISTED)
    active, cells = layout.model.active, layout.model.entry_cells(kind)
    if by in ("model", *LISTED):
        name = f"{kind}_factor" if by == "model" else f"{kind}_by_{by.replace(' ', '_')}"
        sizes = {"period": len(layout.model.periods), "entry": len(cells)}
        shape = tuple(size for axis, size in sizes.items() if axis in by)
        with reporting_errors(f"fitting std and median to the shape {shape} of {name}"):
            std = np.broadcast_to(numbers("std", settings["std"]), shape)
            median = np.broadcast_to(numbers("median", settings.get("median", 1.0)), shape)
        return name, priors.lognormal(median, std)
    used: Any = np.isin(np.arange(active.size), cells).reshape(active.shape)
    if by == "cell":  # one map serves every layer
        used = used.any(0, keepdims=True)
    return f"{kind}_factor", _field_prior(layout, np.ones(used.shape), used, settings)


def _division(settings: Any, default: str, allowed: tuple[str, ...]) -> str:
    """Check the names of an unknown's settings, and return its `by`, or "zone" for an array."""
    if not (isinstance(settings, Mapping) and "std" in settings):
        raise PcdlError("give a dict with std, the standard deviation of its natural logarithm")
    by = settings.get("by", default)
    if not isinstance(by, str):
        by = "zone"
    elif by not in allowed:
        raise PcdlError(f"by must be {', '.join(allowed)} or an array of zones, not {by!r}")
    for name in settings:
        if name not in SETTINGS:
            raise PcdlError(f"its settings are {', '.join(SETTINGS)}; not {name}")
        if name in CORRELATION and by != "cell":
            raise PcdlError(f'{name} describes a field, so it needs "by": "cell"')
    return by


def _zones(by: Any, active: Mask) -> Values:
    """Number the cells that share a value. A plane of zones is taken anew in each layer."""
    layers = np.indices(active.shape)[0]
    if isinstance(by, str):
        return 0 * layers if by == "model" else layers
    zones = numbers("the array of zones", by, finite=False)
    if zones.shape not in (active.shape, active.shape[1:]) or np.any((zones % 1 != 0) & active):
        raise PcdlError(
            f"the zones must be whole numbers, of the shape {active.shape} or {active.shape[1:]}"
        )
    index = np.unique(zones, return_inverse=True)[1].reshape(zones.shape)
    return index if zones.shape == active.shape else index * len(active) + layers


def _by_cell(name: str, given: Any, like: Values) -> Values:
    """Spread a number, a value for each layer or a value for each cell over the cells."""
    values = numbers(name, given)
    if values.shape == (len(like),):
        values = values.reshape(-1, *[1] * (like.ndim - 1))
    elif values.shape not in ((), like.shape, like.shape[1:]):
        raise PcdlError(
            f"{name} must be one number, one for each of the {len(like)} layers, or one for each "
            f"cell; not of the shape {values.shape}"
        )
    if values.min() < 0:
        raise PcdlError(f"{name} cannot be negative")
    return np.broadcast_to(values, like.shape)


def _fields_by_layer(
    varies: Mask, settings: Mapping[str, Any], unit_field: Callable[..., Prior]
) -> tuple[int, Callable[[Any], Any]]:
    """Return the size of the latent, and its map to an independent field in each layer."""
    groups: dict[Prior, list[int]] = {}  # the layers that share a prior take one matrix product
    for layer, cells in enumerate(varies):
        options = {
            x: _of_layer(x, settings[x], layer, varies) for x in CORRELATION if x in settings
        }
        if cells.any():
            groups.setdefault(unit_field(cells.tobytes(), **options), []).append(layer)
    drawn = [layer for layers in groups.values() for layer in layers]
    order = [drawn.index(layer) if layer in drawn else 0 for layer in range(len(varies))]
    ends = np.cumsum([prior.size * len(layers) for prior, layers in groups.items()])

    def standard(latents: Any) -> Any:
        xp, fields = latents.__array_namespace__(), []
        for prior, part in zip(groups, xp.split(latents, ends[:-1], 1), strict=True):
            assert prior.transform
            stack = prior.transform(part.reshape(-1, prior.size))
            fields.append(stack.reshape(len(latents), -1, *varies.shape[1:]))
        return xp.concatenate(fields, 1)[:, np.array(order)]

    return int(ends[-1]), standard


def _of_layer(name: str, given: Any, layer: int, like: Mask) -> Any:
    if not isinstance(given, list | tuple | np.ndarray):
        return given
    if len(given) != len(like):
        raise PcdlError(f"a list of {name} needs an item for each of the {len(like)} layers")
    return tuple(given[layer]) if np.ndim(given[layer]) else given[layer]
