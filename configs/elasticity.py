"""Train on linear elasticity: a clamped plate of random modulus, stretched and sheared."""

from ml_collections import ConfigDict

import pcdl


def get_config() -> ConfigDict:
    config = pcdl.get_config()
    config.physics.energy = "linear_elastic"
    config.physics.plane_stress = True
    config.physics.boundary = {
        "displacement_x": {"left": 0.0, "right": 0.1},
        "displacement_y": {"left": 0.0, "right": 0.1},
    }
    config.training.steps = 3000
    config.uncertainty.validation_count = 64
    config.evaluation.count = 64
    return config
