"""Solve the nonlinear flow law for one field with the decoder."""

from ml_collections import ConfigDict

import pcdl

VARIANTS: dict[str, dict] = {
    "": {},
    "channels": {"inputs.kind": "channels", "physics.alphas": (1.0, 1.0)},
    "paper": {"training.steps": 500 * 20},
}


def get_config(variant: str = "") -> ConfigDict:
    return pcdl.get_config("solve_decoder", {"physics.alphas": (0.1, 0.1)} | VARIANTS[variant])
