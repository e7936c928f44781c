"""Solve the nonlinear flow law for the same field with the decoder.

The paper's channelized case adds --config.inputs.kind=channels --config.physics.alphas=1,1.
"""

from ml_collections import ConfigDict

import pcdl

VARIANTS = ("", "paper")


def get_config(variant: str = "") -> ConfigDict:
    return pcdl.get_config(f"solve_decoder:{variant}", {"physics.alphas": (0.1, 0.1)})
