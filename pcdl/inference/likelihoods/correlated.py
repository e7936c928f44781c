"""Normal errors that are correlated in time, by exp(-lag / correlation_time) within each series.

Each error then depends only on the one before it, so the cost is linear in the observations.
"""

from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, Int

from pcdl.errors import PcdlError
from pcdl.inference.likelihood import Gaussian, Likelihood, Vectors, positive


class Correlated(Likelihood):
    """Errors that keep a share of the previous one. That of a time of NaN is independent."""

    normal: ClassVar[bool] = True
    previous: Int[np.ndarray, " observation"]
    correlation: Float[np.ndarray, " observation"]
    fresh: Float[np.ndarray, " observation"]  # the deviation of the rest

    @classmethod
    def of(  # type: ignore[override]
        cls, observed: Any, noise: Any, *, correlation_time: float, times: Any, series: Any = None
    ) -> Self:
        data = Gaussian.of(observed, noise)
        times, series = data.for_each(times, "times").astype(float), data.grouping(series, "series")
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
        own = previous, np.exp(-lags), np.sqrt(-np.expm1(-2 * lags))
        return cls(data.values, data.noise, data.shapes, *own)

    def residuals(self, simulated: Vectors) -> Vectors:
        errors = self.errors(simulated)
        return (errors - self.correlation * errors[..., self.previous]) / self.fresh
