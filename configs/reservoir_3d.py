"""Model a layered reservoir with inactive cells and five wells, in metres, mD and bars.

For your own ensemble, set `inputs.file`, the grid and the wells: docs/reservoirs.md shows how.
"""

import numpy as np
from ml_collections import ConfigDict

import pcdl

LAYERS, SIDE = 4, 32


def get_config() -> ConfigDict:
    rows, columns = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    outline = abs(rows) ** 3 + abs(columns) ** 3 <= 1
    corners = {"P1": (6, 6), "P2": (25, 6), "P3": (6, 25), "P4": (25, 25)}
    wells = {"I1": {"column": 16, "row": 16, "radius": 0.1, "pressure": 405.0}} | {
        name: {"column": column, "row": row, "radius": 0.1, "pressure": 395.0}
        for name, (column, row) in corners.items()
    }
    return pcdl.get_config(
        None,
        {
            "grid.layers": LAYERS,
            "grid.rows": SIDE,
            "grid.columns": SIDE,
            "grid.width": 320.0,
            "grid.height": 320.0,
            "grid.depth": 16.0,
            "grid.centring": "cell",
            "grid.active": np.broadcast_to(outline, (LAYERS, SIDE, SIDE)).copy(),
            "physics.boundary": {"pressure": {}},
            "physics.anisotropy": (1.0, 1.0, 0.1),
            "physics.wells": wells,
            "inputs.terms": 256,
            "inputs.length_scale": 60.0,
            "model.poisson_head": False,
            "model.unet.widths": (48, 48, 64, 64),
            "training.batch_size": 4,
            "training.steps": 6000,
            "uncertainty.std": True,
            "uncertainty.validation_count": 64,
            "evaluation.count": 32,
            "reference.refinement": 1,
        },
    )
