"""Assemble the figures and the report page of one run."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcdl.arrays.stacks import take
from pcdl.grid.georeference import sign_on_map
from pcdl.report import figures, maps
from pcdl.report.example import Example
from pcdl.report.page import Section, write_page
from pcdl.surrogate.metrics import COVERAGES

Scores = Mapping[str, Any]

MAX_FRAMES = 16
WELL_OUTPUTS = {
    "well_rates": ("wells", "Wells", "rate; injection is positive"),
    "well_pressures": ("well_pressures", "Wells with a given rate", "pressure in the bore"),
}
STD_METHOD_NAMES = {
    "residual": "scaled by the residual",
    "temperature": "one temperature",
    "raw": "raw",
}


def write_report(
    folder: Path,
    settings: Mapping[str, Any],
    summary: Sequence[str],
    scores: Scores,
    rows: Sequence[dict[str, float]],
    example: Example,
) -> None:
    """Write report.html and its figures. `rows` are those of the training log."""

    def saved(name: str, figure: Figure) -> Path:
        figures.save(figure, folder / f"{name}.png")
        return folder / f"{name}.png"

    grid, tests = example.grid, {"test": scores, **scores["distributions"]}
    reference, mean, std = map(example.snapshots, (example.reference, example.mean, example.std))
    panels = figures.prediction_panels(example.inputs, reference, mean, std, grid)
    images = [saved("prediction", panels)]
    if grid.layers and grid.layers > 1:
        labels = "reference", "prediction", "std"
        first = figures.comparison(reference, mean, std, labels, grid)[:1]
        images.append(saved("section", maps.draw(first, grid, section=True)))
    text = (
        f"The mean prediction against reference solutions for {scores['inputs']} test inputs. "
        "The centred error is relative to each field's variation about its own mean, so no "
        "offset flatters it. The paper's is relative to the field itself."
    )
    sections = [Section("Accuracy", text, _accuracy_table(scores), images)]
    if example.times:
        parts = example.reference, example.mean, example.half_widths
        curves = saved("curves", figures.time_curves(example.times, grid, *parts))
        maps.save_animation(_frames(example), folder / "animation.png")
        sections.append(
            Section("Time", "The same test input.", None, [curves, folder / "animation.png"])
        )
    for output, (file, title, quantity) in WELL_OUTPUTS.items():
        names, columns = example.wells(output)
        if names:
            chart = saved(file, figures.well_intervals(names, columns, quantity))
            table = [{"well": name} | take(columns, i) for i, name in enumerate(names)]
            text = "For unit viscosity, on the same test input"
            text += ", at the last time." if example.times else "."
            sections.append(Section(title, text, table, [chart]))
    if example.others:
        gallery = maps.draw([figures.input_panels(example.others, grid)], grid, layers=1)
        table = [{"inputs": name, **test["centred_l2"]} for name, test in tests.items()]
        text = "Centred relative L2 error on distributions unseen in training and calibration."
        sections.append(Section("Other inputs", text, table, [saved("inputs", gallery)]))
    if "spreads" in scores:
        text = (
            "Coverage and mean width of the 90% intervals, and the reliability of each kind of "
            "predictive standard deviation. Points on a Dirichlet boundary are not counted."
        )
        chart = saved("reliability", figures.reliability_diagram(COVERAGES, _reliability(tests)))
        sections.append(Section("Uncertainty", text, _coverage_table(tests), [chart]))
    if example.samples:
        panels = figures.sample_panels(example.snapshots(example.samples), reference, grid)
        text = "From the flow, before calibration."
        sections.append(Section("Samples", text, None, [saved("samples", panels)]))
    if rows:  # the log may have been lost
        curves = saved("training", figures.training_curves(rows))
        sections.append(Section("Training", "Each point is one batch.", None, [curves]))
    write_page(folder / "report.html", folder.resolve().name, summary, sections, settings)


def _frames(example: Example) -> Iterator[Figure]:
    """Draw the first field's reference and prediction through time, on one colour scale."""
    name = next(iter(example.mean))
    parts = {"reference": example.reference, "prediction": example.mean}
    sign = sign_on_map(name, example.grid.georeference)
    series = {label: sign * part[name] for label, part in parts.items() if name in part}
    scale = maps.value_scale(*series.values())
    for i in np.unique(np.linspace(0, len(example.times) - 1, MAX_FRAMES).round().astype(int)):
        row = [maps.Panel(f"{name}: {label}", x[i], scale) for label, x in series.items()]
        yield maps.draw([row], example.grid, layers=1, title=f"t = {example.times[i]:.3g}")


def _accuracy_table(scores: Scores) -> list[dict[str, Any]]:
    return [
        {
            "field": name,
            "centred relative L2": scores["centred_l2"][name],
            "the paper's relative L2": scores["relative_l2"][name],
            "R²": None if r2 is None else f"{r2:.5f}",
        }
        for name, r2 in scores["r2"].items()
    ]


def _coverage_table(tests: Mapping[str, Scores]) -> list[dict[str, Any]]:
    return [
        {"inputs": test}
        | {
            f"{name}: {title}": scores[f"{title}_90"][name]
            for name in scores["coverage_90"]
            for title in ("coverage", "width")
        }
        for test, scores in tests.items()
    ]


def _reliability(tests: Mapping[str, Scores]) -> dict[str, dict[str, np.ndarray]]:
    """Return the curves of the first field on every test set, and of the others on "test"."""
    first, *rest = tests["test"]["relative_l2"]
    return {
        f"{name}, {test}": {
            STD_METHOD_NAMES[kind]: np.array(scores["reliability"][name])
            for kind, scores in tests[test]["spreads"].items()
        }
        for test, name in [(test, first) for test in tests] + [("test", name) for name in rest]
    }
