"""The one figure that a notebook needs."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from pcdl.data.checks import as_stack
from pcdl.errors import PcdlError
from pcdl.report.figures import prediction_panels

NOT_FIELDS = ("_std", "_lower", "_upper")


def plot(
    K: ArrayLike,
    prediction: Mapping[str, np.ndarray],
    reference: Mapping[str, np.ndarray] | None = None,
    *,
    index: int = 0,
    aspect: float = 1.0,
) -> Figure:
    """The input at `index`, and each field of `predict` or `simulate`, beside any `reference`.

    `aspect` is the domain's height over its width.
    """

    def images(results: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {n: as_stack(x, n)[index] for n, x in results.items() if np.ndim(x) > 1}

    stack = as_stack(K, "K")
    if not -len(stack) <= index < len(stack):
        raise PcdlError(f"index {index} is beyond the {len(stack)} inputs")
    predicted = images(prediction)
    mean = {name: image for name, image in predicted.items() if not name.endswith(NOT_FIELDS)}
    std = {name: predicted[f"{name}_std"] for name in mean if f"{name}_std" in predicted}
    return prediction_panels(
        stack[index], images(reference or {}) or None, mean, std or None, aspect
    )
