"""Assemble the figures and the report page of a run that learned a generative model of K."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from pcdl.arrays.stacks import Stack, fill_inactive
from pcdl.grid.grid import Grid
from pcdl.report import figures, maps
from pcdl.report.canvas import Panel
from pcdl.report.page import Section, write_page


class Shown(NamedTuple):
    """Test fields, the model's own draws, and some cases with the results of inverting them."""

    grid: Grid
    test: Stack
    drawn: Stack
    cases: Sequence[Any]
    results: Sequence[Mapping[str, np.ndarray]]


def write_report(
    folder: Path,
    settings: Mapping[str, Any],
    summary: Sequence[str],
    scores: Mapping[str, Any],
    rows: Sequence[dict[str, float]],
    shown: Shown,
) -> None:
    def saved(name: str, figure: Figure) -> Path:
        figures.save(figure, folder / f"{name}.png")
        return folder / f"{name}.png"

    grid, sections = shown.grid, []
    if shown.cases:
        text = (
            f"Means over {scores['inputs']} test fields. In each, {scores['wells']} wells at "
            "random points give K and a noisy observation. The error of ln K is that of the "
            "samples' mean, relative to the field's own variation. The misfit is the solver's, in "
            "units of the noise, and should be near 1. The CRPS (continuous ranked probability "
            "score) and the coverage of 90% intervals are of the observed field, at all points."
        )
        table = {"error of ln K": scores["relative_l2"]["log_k"], "misfit": scores["misfit"]}
        table |= {"CRPS": scores["crps"], "coverage": scores["coverage_90"]}
        table |= {"share that passed the checks": scores["converged"]}
        pairs = zip(("prediction", "samples"), shown.cases, shown.results, strict=False)
        images = [
            saved(name, posterior_maps(grid, result, {"wells": case.points}, case.k))
            for name, case, result in pairs
        ]
        sections.append(Section("Inversion", text, [table], images))
    stacks = {"test field": shown.test, "generated": shown.drawn}
    gallery = [
        maps.on_one_scale({f"ln K: {name} {i + 1}": _log(k, grid) for i, k in enumerate(stack)})
        for name, stack in stacks.items()
    ]
    text = "Test fields, and fields that the model generates with no wells. They should look alike."
    figure = maps.draw(gallery, grid, maps.Marks({}), 1)
    sections.append(Section("Geology", text, None, [saved("inputs", figure)]))
    if rows:  # the log may have been lost
        drawn = [saved("training", figures.training_curves(rows))]
        sections.append(Section("Training", "Each point is one batch.", None, drawn))
    write_page(folder / "report.html", folder.resolve().name, summary, sections, settings)


def posterior_maps(
    grid: Grid, result: Mapping[str, np.ndarray], sensors: Mapping[str, Any], k: Any = None
) -> Figure:
    """Draw any true K, the mean of `invert`'s samples, and some of the samples."""
    fields = {} if k is None else {"ln K: truth": _log(k, grid)}
    fields["ln K: mean"] = result["log_k_mean"]
    samples = enumerate(result["log_k"][: 4 - len(fields)], 1)
    row: list[Panel] = maps.on_one_scale(fields | {f"ln K: sample {i}": x for i, x in samples})
    return maps.draw([row], grid, maps.Marks(sensors), 2)


def _log(k: np.ndarray, grid: Grid) -> np.ndarray:
    return np.log(fill_inactive(np.asarray(k), grid.active, np.nan))
