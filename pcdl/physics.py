"""The built-in energies, and the Sobel derivative.

An energy is any function `energy(fields, inputs, grid)` of one sample that returns a number. The
classes here are such functions, and also terms, which tell a `Problem` what else they offer.
"""

from pcdl.equations.darcy.energy import Darcy, darcy_energy
from pcdl.equations.darcy.refined import RefinedDarcy
from pcdl.equations.elasticity import LinearElastic, NeoHookean, Stresses
from pcdl.equations.sobel_losses import (
    MixedResidual,
    MixedVariational,
    PrimalResidual,
    PrimalVariational,
)
from pcdl.grid.sobel import sobel

__all__ = [
    "Darcy",
    "LinearElastic",
    "MixedResidual",
    "MixedVariational",
    "NeoHookean",
    "PrimalResidual",
    "PrimalVariational",
    "RefinedDarcy",
    "Stresses",
    "darcy_energy",
    "sobel",
]
