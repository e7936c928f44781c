"""Calibrate Freyberg's (1988) aquifer to 13 heads, and forecast a new well's river depletion.

pcdl invert --config=freyberg --input=configs/freyberg.csv --output=freyberg.npz

The MODFLOW 6 files, in metres and seconds, are those of the FloPy project's examples (CC0).
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

import pcdl

NEW_WELL, RATE = (34, 8), -0.003  # the row and column, and m3/s


def get_config() -> ConfigDict:
    aquifer = pcdl.read_modflow(Path(__file__).with_suffix("") / "mfsim.nam")
    pumped = aquifer.with_well(NEW_WELL, RATE).problem

    def forecast(fields: Mapping[str, Any], inputs: Any, grid: pcdl.Grid) -> dict[str, Any]:
        after = pcdl.solve(pumped, inputs, guess=fields["head"], tolerance=1e-4)
        depletion = jnp.nansum(after["rivers_inflow"] - fields["rivers_inflow"])
        return {"river depletion (L/s)": jnp.where(after.converged, 1000 * depletion, jnp.nan)}

    # Pumping tests have given K at the six wells.
    rows, columns = np.array(aquifer.periods[0].wells)[:, :2].astype(int).T
    grid, log_k = aquifer.grid, np.log(aquifer.k)
    points = np.stack([grid.x[rows, columns], grid.y[rows, columns]], 1)
    tests: dict[str, Any] = {"points": points, "values": log_k[rows, columns], "noise": 0.03}
    prior = {
        "K": pcdl.priors.gaussian(grid, log_k, 0.4, 1500.0, covariance="matern", **tests),
        "recharge_factor": pcdl.priors.lognormal(1.0, 0.15),
    }
    return pcdl.get_config(
        None,
        {
            "physics.aquifer": aquifer,
            "inputs.kind": prior,
            "inference.samples": 400,
            "inference.forecast": forecast,
        },
    )
