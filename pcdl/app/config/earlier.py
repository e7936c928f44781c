"""Keep the inputs of runs that began before a default, or the meaning of a key, changed."""

import re
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app.config.configs import updated
from pcdl.grid.georeference import Georeference

MISSING = {"inputs.length": 1.0}  # the value in runs that have no such key
FIXED_LENGTHS = {"inputs.length_scale": 0.2, "inputs.length": 1.0}  # the defaults on any domain
STRAIN_ENERGY_DIGEST = "5f1eb39b4094668a"
ANGLES_ON_MAP = 4  # the first format whose angles follow the map, and not the grid's own axes


def with_built_in_energy(settings: dict[str, Any]) -> dict[str, Any]:
    """Replace a record of the function that `configs/elasticity.py` held by the same built-in."""
    record = settings.get("physics.energy")
    if not isinstance(record, dict) or record.get("digest") != STRAIN_ENERGY_DIGEST:
        return settings
    if not re.search(r"configs[./\\]elasticity(\.py)?:strain_energy$", str(record.get("function"))):
        return settings  # a user's copy may have another Poisson's ratio
    return settings | {"physics.energy": "linear_elastic", "physics.plane_stress": True}


def as_meant(config: ConfigDict, version: int) -> ConfigDict:
    """Return the config that draws today what a stored config of this format drew."""
    if version < ANGLES_ON_MAP:
        config.inputs.angle = _turned(config)
    return config


def continued(config: ConfigDict, begun: ConfigDict, version: int) -> ConfigDict:
    """Return `config` with the values that its settings had when they began a run."""
    kept = {key: x for key, x in FIXED_LENGTHS.items() if config[key] is None and begun[key] == x}
    if config.inputs.augment == "auto":
        kept["inputs.augment"] = begun.inputs.augment
    if version < ANGLES_ON_MAP and np.array_equal(_turned(config), begun.inputs.angle):
        kept["inputs.angle"] = begun.inputs.angle
    return updated(config, kept)


def _turned(config: ConfigDict) -> Any:
    """Convert `inputs.angle` from the grid's own axes to the map's."""
    angle = config.inputs.angle
    if config.grid.georeference is None:
        return angle
    x, y, z = Georeference.parse(config.grid.georeference).signs
    turned = (np.array([x * y, z * x, y * z])[: np.size(angle)] * angle).tolist()
    return tuple(turned) if np.ndim(angle) else turned[0]
