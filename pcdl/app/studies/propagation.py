"""Compare uncertainty propagation through a surrogate with Monte Carlo on the solver."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from pcdl.grid.grid import Grid
from pcdl.report import figures
from pcdl.surrogate.metrics import relative_l2

Moments = Mapping[str, np.ndarray]  # as `Surrogate.propagate` returns

MOMENTS = ("mean", "variance")
PAPER_POINTS = ((0.2875, 0.8875), (0.4625, 0.2875))  # as fractions of the domain


def summarise(
    repeats: Sequence[Moments], reference: Moments | None, fields: tuple[str, ...]
) -> tuple[dict[str, np.ndarray], dict[str, dict[str, float]]]:
    """Return the arrays to save, and each moment's relative L2 distance from the reference's."""
    arrays = dict(repeats[0])
    for key in (f"{name}_{moment}" for name in fields for moment in MOMENTS):
        values = np.stack([estimate[key] for estimate in repeats])
        arrays[key] = values.mean(0)
        if len(repeats) > 1:
            arrays[f"{key}_std"] = values.std(0, ddof=1)
    if reference is None:
        return arrays, {}
    distances = {
        moment: {
            name: relative_l2(arrays[f"{name}_{moment}"][None], reference[f"{name}_{moment}"][None])
            for name in fields
        }
        for moment in MOMENTS
    }
    return arrays | {f"solver_{key}": value for key, value in reference.items()}, distances


def draw(
    arrays: Moments,
    fields: tuple[str, ...],
    points: list[tuple[float, ...]],
    grid: Grid,
    stem: Path,
) -> None:
    """Save <stem>_mean.png, <stem>_variance.png and <stem>_densities.png, at the final time."""
    if "times" in arrays:
        arrays = {n: x[:, -1] if n.endswith("_points") else x[-1] for n, x in arrays.items()}
    fields = tuple(name for name in fields if arrays[f"{name}_mean"].shape == grid.shape)

    def by_field(pattern: str) -> dict[str, np.ndarray]:
        return {n: arrays[pattern.format(n)] for n in fields if pattern.format(n) in arrays}

    for moment in MOMENTS:
        reference, estimate = by_field(f"solver_{{}}_{moment}"), by_field(f"{{}}_{moment}")
        margin, label = by_field(f"{{}}_{moment}_error"), "95% interval, ±"
        if not margin:
            margin = {name: 2 * x for name, x in by_field(f"{{}}_{moment}_std").items()}
            label = "2 std of repeats"
        figure = figures.moment_panels(moment, reference, estimate, margin, grid, label)
        figures.save(figure, Path(f"{stem}_{moment}.png"))
    draws = {"solver": by_field("solver_{}_at_points"), "surrogate": by_field("{}_at_points")}
    figure = figures.point_densities(points, {label: x for label, x in draws.items() if x})
    figures.save(figure, Path(f"{stem}_densities.png"))
