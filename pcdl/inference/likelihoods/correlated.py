"""Normal errors that are correlated in time, by exp(-lag / correlation_time) within each series.

Each error then depends only on the one before it, so the cost is linear in the observations.
"""

from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, Int

from pcdl.errors import PcdlError
from pcdl.inference.likelihood import Gaussian, Likelihood, Vectors, positive
from pcdl.priors.arguments import numbers


class Correlated(Likelihood):
    """Errors that each keep a share of the one before. One whose time is NaN is independent."""

    normal: ClassVar[bool] = True
    previous: Int[np.ndarray, " observation"]
    correlation: Float[np.ndarray, " observation"]
    fresh: Float[np.ndarray, " observation"]  # the deviation of the part that is new

    @classmethod
    def of(  # type: ignore[override]
        cls, observed: Any, noise: Any, *, correlation_time: float, times: Any, series: Any = None
    ) -> Self:
        data = Gaussian.of(observed, noise)
        times = numbers("times", data.per_observation(times, "times"), finite=False)
        series = data.group_names(series, "series")
        if np.isnan(times).all():
            raise PcdlError("errors that are correlated in time need observations with times")
        order = np.lexsort((times, series))
        previous = np.empty_like(order)
        previous[order] = np.roll(order, 1)
        lags = times - times[previous]
        lags[(series != series[previous]) | np.isnan(lags)] = np.inf
        lags[order[0]] = np.inf
        if not lags.all():
            twin = lags.argmin()
            raise PcdlError(
                f"the series {str(series[twin])!r} has two observations at the time "
                f"{times[twin]:g}: average them, or give each sensor a series of its own"
            )
        lags /= positive("correlation_time", correlation_time)
        fresh = np.sqrt(-np.expm1(-2 * lags))
        return cls(**vars(data), previous=previous, correlation=np.exp(-lags), fresh=fresh)

    def residuals(self, simulated: Vectors) -> Vectors:
        errors = self.errors(simulated)
        return (errors - self.correlation * errors[..., self.previous]) / self.fresh
