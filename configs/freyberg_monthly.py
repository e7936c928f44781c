"""Calibrate the monthly Freyberg model to a year of heads and stream flows, and forecast.

pcdl invert --config=freyberg_monthly --input=configs/freyberg_monthly/observations.csv \
    --output=posterior.npz

The model, in metres and days, is that of the PEST++ benchmarks (CC0).
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

import pcdl

FIELD = {"std": 1.15, "length_scale": 1000.0}
UNKNOWNS = {
    "K": FIELD,  # K22 follows it
    "K33": FIELD,
    "specific_storage": FIELD,
    "specific_yield": FIELD | {"std": [1.15, 0, 0]},
    "recharge": {"std": 0.2, "by": "period"},
    "wells": {"std": 0.4, "by": "period and entry"},
}
# The name of each forecast in the model's OBS files.
FORECASTS = {
    "headwater": "headwater",
    "tailwater": "tailwater",
    "water_table": "trgw_0_9_1",
    "gauge": "gage_1",
}
PERIOD = 22  # counted from 1. It ends on day 640


def get_config() -> ConfigDict:
    aquifer = pcdl.read_modflow(Path(__file__).with_suffix("") / "mfsim.nam")

    def forecast(fields: Mapping[str, Any], inputs: Any, grid: pcdl.Grid) -> dict[str, Any]:
        return {
            name: pcdl.observe_named(aquifer, fields, observation)[PERIOD - 1]
            for name, observation in FORECASTS.items()
        }

    return pcdl.get_config(
        None,
        {
            "physics.aquifer": aquifer,
            "inference.unknowns": UNKNOWNS,
            "inference.tolerance": 3e-4,  # which moves no value by 1% of its noise
            "inference.forecast": forecast,
        },
    )
