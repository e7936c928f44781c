"""Train on a neo-Hookean composite of two random phases, stretched by a fifth between rollers."""

from ml_collections import ConfigDict

import pcdl

BASE = {
    "grid.rows": 64,
    "grid.columns": 64,
    "physics.energy": "neo_hookean",
    "physics.derived": "stresses",
    "physics.boundary": {
        "displacement_x": {"left": 0.0, "right": 0.2},
        "displacement_y": {"top": 0.0, "bottom": 0.0},
    },
    "inputs.kind": "thresholded",
    "inputs.threshold_values": (1.0, 10.0),
    "model.patch": 4,
    "model.unet.widths": (48, 48, 64),
    "training.steps": 9000,
    "training.learning_rate": 5e-3,
    "training.balance": True,
    "uncertainty.validation_count": 64,
    "evaluation.count": 32,
}
VARIANTS: dict[str, dict] = {
    "": {},
    # A smooth modulus, as inference needs. It is easier to learn.
    "smooth": {
        "inputs.kind": "kle",
        "inputs.terms": 32,
        "inputs.std": 0.8,
        "model.unet.widths": (32, 32, 48),
        "training.steps": 1500,
        "uncertainty.validation_count": 32,
    },
}


def get_config(variant: str = "") -> ConfigDict:
    return pcdl.get_config(overrides=BASE | VARIANTS[variant])
