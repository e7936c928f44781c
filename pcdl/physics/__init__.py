"""Grids, stencils and energies.

An energy is any function `energy(fields, inputs, grid)` of one sample that returns a number. The
classes here are such functions, which also tell a `Problem` what else they offer.
"""

from pcdl.physics.darcy import Darcy, darcy_energy
from pcdl.physics.losses import MixedResidual, MixedVariational, PrimalResidual, PrimalVariational
from pcdl.physics.refined import RefinedDarcy
from pcdl.physics.sobel_filter import sobel

__all__ = [
    "Darcy",
    "MixedResidual",
    "MixedVariational",
    "PrimalResidual",
    "PrimalVariational",
    "RefinedDarcy",
    "darcy_energy",
    "sobel",
]
