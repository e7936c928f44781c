"""Solve the same field as solve_decoder with the paper's fully connected network and loss."""

from ml_collections import ConfigDict

import pcdl

# One of the paper's iterations is up to 20 updates.
VARIANTS = {"": {"training.steps": 20}, "paper": {"training.steps": 2000 * 20}}


def get_config(variant: str = "") -> ConfigDict:
    return pcdl.get_config("solve_decoder:paper", {"model.network": "mlp"} | VARIANTS[variant])
