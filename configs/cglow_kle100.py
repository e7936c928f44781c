"""The main job: a label-free conditional Glow for Darcy flow, with KLE100 inputs at 32 x 32."""

from ml_collections import ConfigDict

import pcdl

BASE = {
    "inputs.terms": 100,
    "model.flow": True,
    "training.steps": 6000,
    "evaluation.distributions": ("kle256", "kle512", "warped", "channels"),
}
SOBEL = {"physics.energy": "mixed_residual", "physics.penalty": 50.0}
VARIANTS = {
    "": {},
    "quick": {
        "training.steps": 800,
        "uncertainty.validation_count": 64,
        "evaluation.count": 32,
        "evaluation.distributions": (),
    },
    # The paper's loss, with the tuned network and optimiser.
    "sobel": SOBEL | {"model.poisson_head": False, "training.steps": 10_000},
    "paper": SOBEL
    | {
        "physics.rescale": False,
        "inputs.count": 4096,
        "inputs.augment": "none",
        "model.network": "none",
        "model.features": "raw",
        "model.batch_norm": True,
        "model.activation": "relu",
        "model.glow.encoder_blocks": (3, 4, 4),
        "model.glow.steps": 6,
        "model.glow.coupling_layers": 3,
        "model.glow.growth": 16,
        "model.glow.width": 48,
        "training.steps": 400 * 4096 // 32,
        "training.batch_size": 32,
        "training.optimiser": "adam",
        "training.schedule": "one_cycle",
        "training.learning_rate": 1.5e-3,
        "training.clip": 0.0,
        "training.beta": 150.0,
        "training.beta_unit": "bits_per_value",
        "training.samples": 1,
        "uncertainty.samples": 20,
        "uncertainty.spread": "raw",
        "evaluation.count": 512,
    },
}


def get_config(variant: str = "") -> ConfigDict:
    return pcdl.get_config(overrides=BASE | VARIANTS[variant])
