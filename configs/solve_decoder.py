"""Solve Darcy flow for one KLE1024 field with the convolutional decoder and L-BFGS."""

from ml_collections import ConfigDict

import pcdl
from pcdl.settings.recipes import SINGLE_SOLVE

BASE = SINGLE_SOLVE | {
    "model.network": "decoder",
    "model.dense.blocks": (8, 6),
    "training.steps": 800,
}
# One of the paper's iterations is up to 20 updates.
VARIANTS: dict[str, dict] = {"": {}, "paper": {"training.steps": 500 * 20}}


def get_config(variant: str = "") -> ConfigDict:
    return pcdl.get_config(overrides=BASE | VARIANTS[variant])
