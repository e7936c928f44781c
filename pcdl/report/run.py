"""Assemble the figures and the report page of one run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcdl.report import figures, history, slices
from pcdl.report.example import Example
from pcdl.report.page import Section, write_page
from pcdl.surrogate.metrics import COVERAGES

Scores = Mapping[str, Any]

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
    def saved(name: str, figure: Figure) -> list[Path]:
        figures.save(figure, folder / f"{name}.png")
        return [folder / f"{name}.png"]

    def planes(fields: Any) -> Any:
        return slices.planes(fields, example.grid, example.times)

    domain, k = slices.domain(example.grid), planes(example.k)
    tests = {"test": scores, **scores["distributions"]}
    panels = figures.prediction_panels(
        k, planes(example.reference), planes(example.mean), planes(example.std), domain
    )
    sections = [
        Section(
            "Accuracy",
            f"The mean prediction against reference solutions for {scores['inputs']} test inputs. "
            "The centred error is relative to each field's variation about its own mean, so no "
            "offset flatters it. The paper's is relative to the field itself.",
            _accuracy_table(scores),
            saved("prediction", panels),
        )
    ]
    if example.times:
        parts = example.reference, example.mean, example.half_widths
        chart, name = history.curves(example.times, example.grid, *parts), next(iter(example.mean))
        frames = [
            np.where(example.grid.active_mask, x[name], np.nan) for x in parts[:2] if name in x
        ]
        frames = [x[:, x.shape[1] // 2] if x.ndim > 3 else x for x in frames]
        history.save_animation(frames, domain, folder / "animation.png")
        text = (
            f"The same test input. The animation shows {name}: the reference, then the prediction."
        )
        sections.append(
            Section("Time", text, None, [*saved("curves", chart), folder / "animation.png"])
        )
    for output, (file, title, quantity) in WELL_OUTPUTS.items():
        # What a well's control prescribes is no prediction.
        shown = example.has_rate == (output == "well_pressures")
        if not shown.any():
            continue
        names = [name for name, kept in zip(example.wells, shown, strict=True) if kept]
        values: Any = [
            np.atleast_2d(part[output])[-1, shown] if output in part else None
            for part in (example.reference, example.mean, example.half_widths)
        ]
        chart = figures.well_intervals(names, *values, quantity=quantity)  # type: ignore[misc]
        text = "For unit viscosity, on the same test input"
        text += ", at the last time." if example.times else "."
        sections.append(Section(title, text, _well_table(names, *values), saved(file, chart)))
    if example.others:
        gallery = figures.input_gallery(planes({"test": example.k, **example.others}), domain)
        table = [{"inputs": name, **test["centred_l2"]} for name, test in tests.items()]
        text = (
            "Centred relative L2 error on distributions that neither training nor calibration saw."
        )
        sections.append(Section("Other inputs", text, table, saved("inputs", gallery)))
    if "spreads" in scores:
        text = (
            "Coverage and mean width of the 90% intervals, and the reliability of each kind of "
            "predictive standard deviation. Points on a Dirichlet boundary are not counted."
        )
        curves = figures.reliability_diagram(COVERAGES, _reliability_curves(tests))
        sections.append(
            Section("Uncertainty", text, _coverage_table(tests), saved("reliability", curves))
        )
    if example.samples:
        samples = figures.sample_panels(planes(example.samples), planes(example.reference), domain)
        text = "From the flow, before calibration."
        sections.append(Section("Samples", text, None, saved("samples", samples)))
    if rows:  # the log may have been lost
        drawn = saved("training", figures.training_curves(rows))
        sections.append(Section("Training", "Each point is one batch.", None, drawn))
    write_page(folder / "report.html", folder.resolve().name, summary, sections, settings)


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


def _well_table(names: Sequence[str], reference: Any, mean: Any, half: Any) -> list[dict[str, Any]]:
    columns = {"prediction": mean} | ({} if reference is None else {"reference": reference})
    columns |= {} if half is None else {"5%": mean - half, "95%": mean + half}
    return [
        {"well": name} | {title: float(values[i]) for title, values in columns.items()}
        for i, name in enumerate(names)
    ]


def _reliability_cases(tests: Mapping[str, Scores]) -> list[tuple[str, str]]:
    """List the (test set, field) pairs to plot: all fields on "test", the first on the others."""
    first, *rest = tests["test"]["relative_l2"]
    return [(test, first) for test in tests] + [("test", name) for name in rest]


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


def _reliability_curves(tests: Mapping[str, Scores]) -> dict[str, dict[str, np.ndarray]]:
    return {
        f"{name}, {test}": {
            STD_METHOD_NAMES[kind]: np.array(scores["reliability"][name])
            for kind, scores in tests[test]["spreads"].items()
        }
        for test, name in _reliability_cases(tests)
    }
