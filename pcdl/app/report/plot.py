"""The one figure that a notebook needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcdl.app.report.figures import prediction_panels
from pcdl.arrays.checks import as_stack
from pcdl.arrays.stacks import count, take
from pcdl.errors import PcdlError

NOT_FIELDS = ("_std", "_lower", "_upper")


def plot(
    K: Any,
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

    given = K if isinstance(K, Mapping) else {"input": as_stack(K, "K")}
    stack = {n: as_stack(x, n) if np.ndim(x) > 1 else np.ravel(x) for n, x in given.items()}
    if not -count(stack) <= index < count(stack):
        raise PcdlError(f"index {index} is beyond the {count(stack)} inputs")
    predicted = images(prediction)
    companions = {name + suffix for name in predicted for suffix in NOT_FIELDS}
    mean = {name: image for name, image in predicted.items() if name not in companions}
    std = {name: predicted[f"{name}_std"] for name in mean if f"{name}_std" in predicted}
    return prediction_panels(
        take(stack, index), images(reference or {}) or None, mean, std or None, aspect
    )
