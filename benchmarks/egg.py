"""The Egg ensemble: solved, differentiated and learned, against OPM Flow's solutions."""

from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

import pcdl

MD_M_BAR = 0.00852702  # in m³/day, at 1 cP
INJECTORS = [(4, 56), (29, 52), (1, 34), (26, 28), (49, 34), (7, 8), (31, 1), (56, 5)]
PRODUCERS = [(15, 42), (34, 39), (22, 15), (42, 17)]


def egg_config(folder: Path, overrides: dict[str, Any] | None = None) -> ConfigDict:
    wells = {
        f"{kind}{number}": {"column": column, "row": row, "radius": 0.1, "pressure": pressure}
        for kind, places, pressure in [("INJECT", INJECTORS, 405.0), ("PROD", PRODUCERS, 395.0)]
        for number, (column, row) in enumerate(places, 1)
    }
    sizes = {"layers": 7, "rows": 60, "columns": 60, "width": 480.0, "height": 480.0, "depth": 28.0}
    settings = {f"grid.{name}": size for name, size in sizes.items()} | {
        "grid.active": folder / "active.npy",
        "physics.wells": wells,
        "inputs.file": folder / "train.npz",
    }
    return pcdl.get_config("reservoir_3d", settings | (overrides or {}))
