"""Solve the same field as solve_decoder with the fully connected network."""

from ml_collections import ConfigDict

import pcdl
from pcdl.settings.recipes import SINGLE_SOLVE

BASE = SINGLE_SOLVE | {"model.network": "mlp", "training.steps": 60, "training.log_every": 5}
# One of the paper's iterations is up to 20 updates.
VARIANTS: dict[str, dict] = {"": {}, "paper": {"training.steps": 2000 * 20}}


def get_config(variant: str = "") -> ConfigDict:
    return pcdl.get_config(overrides=BASE | VARIANTS[variant])
