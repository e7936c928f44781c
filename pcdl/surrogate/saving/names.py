"""List the parts of pcdl that a stored model refers to by name. No stored name may be dropped."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp

from pcdl import equations, models, physics
from pcdl.equations.darcy.energy import Darcy
from pcdl.equations.darcy.well import Well
from pcdl.grid.boundary import Dirichlet, Flux, Robin
from pcdl.grid.grid import Grid
from pcdl.grid.schedule import Schedule
from pcdl.models.features import capped_features
from pcdl.models.generative.glow import widen_only
from pcdl.problems.steady import Problem
from pcdl.problems.terms import no_energy
from pcdl.problems.transient import Transient

KNOWN: dict[str, Any] = {
    **{name: getattr(part, name) for part in (equations, models, physics) for name in part.__all__},
    "Grid": Grid,
    "Dirichlet": Dirichlet,
    "Flux": Flux,
    "Robin": Robin,
    "Schedule": Schedule,
    "Well": Well,
    "GeneralDarcy": lambda terms, **rest: Darcy(added=terms, **rest),  # of format 3
    "Problem": Problem,
    "Transient": Transient,
    "no_energy": no_energy,
    "capped_features": capped_features,
    "widen_only": widen_only,
    "Spline": models.bijectors.Spline,
    **{name: getattr(nn, name) for name in ("relu", "silu", "gelu", "tanh")},
    **{name: getattr(jnp, name) for name in ("float32", "bfloat16")},
}


def name_of(part: Any) -> str:
    """Return the stored name of a part of pcdl, or "" for anything else."""
    return next((name for name, known in KNOWN.items() if known is part), "")
