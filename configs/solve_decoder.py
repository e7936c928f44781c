"""Solve Darcy flow for one KLE1024 field with the paper's convolutional decoder and L-BFGS."""

from ml_collections import ConfigDict

import pcdl
from pcdl.recipes import PAPER, SINGLE_SOLVE

BASE = {"model.network": "decoder", "model.dense.blocks": (8, 6), "model.batch_norm": True}
VARIANTS: dict[str, dict] = {
    "": SINGLE_SOLVE | {"training.steps": 80},
    # One of the paper's iterations is up to 20 updates.
    "paper": PAPER | SINGLE_SOLVE | {"training.steps": 500 * 20},
}


def get_config(variant: str = "") -> ConfigDict:
    return pcdl.get_config(overrides=VARIANTS[variant] | BASE)
