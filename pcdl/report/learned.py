"""Assemble the figures and the report's sections for a run that learned a generative model of K."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcdl.arrays.stacks import Stack, fill_inactive
from pcdl.grid.grid import Grid
from pcdl.inference.learned.trial import Trial
from pcdl.report import figures, maps
from pcdl.report.page import Section


def sections(
    folder: Path,
    grid: Grid,
    scores: Mapping[str, Any],
    log: Sequence[dict[str, float]],
    gallery: Mapping[str, Stack],
    trials: Sequence[Trial],
    results: Sequence[Mapping[str, np.ndarray]],
) -> Iterator[Section]:
    """Yield the sections, and save their figures in `folder`. `gallery` holds stacks of K."""

    def saved(name: str, figure: Figure) -> Path:
        figures.save(figure, folder / f"{name}.png")
        return folder / f"{name}.png"

    if trials:
        text = (
            f"Means over {scores['inputs']} test fields. In each, {scores['wells']} wells at "
            "random points give K and a noisy observation. The error of ln K is that of the "
            "samples' mean, relative to the field's own variation. The misfit is the solver's, in "
            "units of the noise, and should be near 1. The CRPS (continuous ranked probability "
            "score) and the coverage of 90% intervals are of the observed field, at all points."
        )
        row = {
            "error of ln K": scores["relative_l2"]["log_k"],
            "misfit": scores["misfit"],
            "CRPS": scores["crps"],
            "coverage": scores["coverage_90"],
            "share that passed the checks": scores["converged"],
        }
        images = [
            saved(name, posterior_maps(grid, result, trial.points, _log(trial.k, grid)))
            for name, trial, result in zip(("prediction", "samples"), trials, results, strict=False)
        ]
        yield Section("Inversion", text, [row], images)
    rows = [
        maps.on_one_scale({f"ln K: {name} {i}": x for i, x in enumerate(_log(stack, grid), 1)})
        for name, stack in gallery.items()
    ]
    text = "Test fields, and fields that the model generates with no wells. They should look alike."
    yield Section("Geology", text, None, [saved("inputs", maps.draw(rows, grid, layers=1))])
    if log:  # it may have been lost
        curves = saved("training", figures.training_curves(log))
        yield Section("Training", "Each point is one batch.", None, [curves])


def posterior_maps(
    grid: Grid, result: Mapping[str, np.ndarray], points: np.ndarray, truth: Any = None
) -> Figure:
    """Draw the moments of `invert`'s samples of ln K, two of the samples, and any true field."""
    fields = {f"ln K: sample {i}": x for i, x in enumerate(result["log_k"][:2], 1)}
    if truth is not None:
        fields["ln K: truth"] = truth
    moments = maps.moments("ln K", result["log_k_mean"], result["log_k_std"])
    return maps.draw([moments, maps.on_one_scale(fields)], grid, maps.Marks({"observed": points}))


def _log(k: np.ndarray, grid: Grid) -> np.ndarray:
    return np.log(fill_inactive(np.asarray(k), grid.active, np.nan))
