"""Solve Darcy flow for one KLE1024 field with the paper's convolutional decoder."""

from ml_collections import ConfigDict

import pcdl
from pcdl.recipes import PAPER, SINGLE_SOLVE

BASE = {"model.network": "decoder", "model.dense.blocks": (8, 6), "model.batch_norm": True}
MUON = {
    "training.optimiser": "muon",
    "training.schedule": "linear",
    # Below every gradient's norm, which falls a thousandfold: Adam would remember the first ones.
    "training.clip": 0.01,
    "training.steps": 1500,
    "training.log_every": 100,
}
VARIANTS: dict[str, dict] = {
    "": SINGLE_SOLVE | {"training.steps": 80},
    # The paper's network and loss, with Muon in place of L-BFGS.
    "sobel": PAPER | SINGLE_SOLVE | MUON,
    # One of the paper's iterations is up to 20 updates.
    "paper": PAPER | SINGLE_SOLVE | {"training.steps": 500 * 20},
}


def get_config(variant: str = "") -> ConfigDict:
    return pcdl.get_config(overrides=VARIANTS[variant] | BASE)
