"""Why a solve stopped, and what to do about it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

ADVICE = {
    "converged": "",
    "iteration_limit": "the iteration limit was reached. Raise max_iterations or the tolerance",
    "rounding": (
        "rounding errors are larger than the tolerance. Use float64 (jax.enable_x64), raise the "
        "tolerance, or lower the contrast of K"
    ),
    "not_finite": (
        "the equations are not finite (NaN or infinite). Check the inputs, and guard any log, root "
        "or division in your functions, as in jnp.sqrt(x**2 + 1e-8)"
    ),
    "no_minimum": (
        "no minimum of the energy was found. Is it smooth and bounded below? Check its signs, and "
        "that a boundary condition or a term holds each field in place. If the solution is a "
        "saddle, give the terms that make it so as a rate"
    ),
    "blow_up": (
        "the solution appears to blow up before the last time, since the time step shrank to "
        "nothing. Check the signs of the rate, or ask for earlier times"
    ),
    "singular": (
        "the equations are singular, or have no solution near the start. Look for a resonance, or "
        "for a net source in a field that no boundary value or term holds in place"
    ),
    "dry": (
        "an unconfined cell goes dry, which pcdl solves only under NEWTON (upstream=True). Lower "
        "the pumping, or raise K. If MODFLOW runs this model, `pcdl invert --simulator=mf6` can "
        "calibrate it"
    ),
    "no_balance": (
        "no heads were found that balance the water. Does a well pump more than can reach it, or "
        "is part of the aquifer cut off from every boundary? If MODFLOW does solve this model, "
        "`pcdl invert --simulator=mf6` can calibrate it"
    ),
    "inverted": (
        "an element is turned inside out, or crushed to under a twentieth of its volume. Lower "
        "the load, or check its units"
    ),
}
NAMES = tuple(ADVICE)
CONVERGED, ITERATION_LIMIT, ROUNDING, NOT_FINITE, NO_MINIMUM, BLOW_UP, SINGULAR = range(7)
DRY, NO_BALANCE, INVERTED = range(7, len(NAMES))


class Iterate(NamedTuple):
    """A solver's answer for one input."""

    values: Float[Array, "*point field"]
    error: Float[Array, ""]  # an estimate, relative to the solution
    iterations: Float[Array, ""]
    cause: Float[Array, ""]  # the code of its status, should `error` be above the tolerance


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Status:
    """The reason why each solve stopped. Compare it with a name, as in `status == "blow_up"`."""

    code: Int[Array, "..."]

    def __eq__(self, other: Any) -> Any:
        if isinstance(other, str) and other not in NAMES:
            raise ValueError(f"a status is one of {', '.join(NAMES)}, not {other!r}")
        return self.code == (NAMES.index(other) if isinstance(other, str) else other.code)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(np.array(NAMES)[np.asarray(self.code)], dtype)

    def __repr__(self) -> str:
        traced = isinstance(self.code, jax.core.Tracer)
        return f"Status({self.code})" if traced else str(np.asarray(self).tolist())

    @property
    def advice(self) -> str:
        """An explanation of each kind of failure that occurred, with its remedy."""
        return "; and ".join(ADVICE[NAMES[code]] for code in np.unique(self.code) if code)
