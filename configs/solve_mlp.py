"""Solve the same field as solve_decoder with a fully connected network."""

from ml_collections import ConfigDict

import pcdl

VARIANTS: dict[str, dict] = {
    "": {"training.steps": 20},
    # The paper's loss with Muon, at a width whose step costs about as much as the decoder's.
    "sobel": {"model.mlp.width": 64},
    # Fourier features, on the five-point energy.
    "fourier": {
        "physics.energy": "darcy",
        "physics.rescale": True,
        "model.mlp.width": 96,
        "model.mlp.depth": 3,
        "model.mlp.frequencies": 24,
        "training.learning_rate": 1e-2,
    },
    # One of the paper's iterations is up to 20 updates.
    "paper": {"training.steps": 2000 * 20},
}


def get_config(variant: str = "") -> ConfigDict:
    decoder = "solve_decoder:paper" if variant in ("", "paper") else "solve_decoder:sobel"
    return pcdl.get_config(decoder, {"model.network": "mlp"} | VARIANTS[variant])
