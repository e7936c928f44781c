"""Run studies over many training runs. Each is a run folder, so a stopped study resumes.

Every process trains. Only the first, which writes the scores, reads and returns them.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app import folder as run_folder
from pcdl.app.config.configs import updated
from pcdl.app.config.resolve import resolve
from pcdl.app.runs import train
from pcdl.backend import devices
from pcdl.errors import PcdlError
from pcdl.io.storage import write_json
from pcdl.report import figures
from pcdl.surrogate.metrics import COVERAGES

Scores = dict[str, Any]

DATA_DRIVEN_FRACTION = 2 / 3  # of the steps: the paper trains for 200 epochs against 300


def data_study(config: ConfigDict, folder: Path, sizes: Sequence[int], seeds: int) -> Scores:
    """Compare label-free with data-driven training, by training-set size and test distribution.

    A config with a fixed set keeps its number of epochs, and takes the paper's batch sizes; one
    that draws fresh inputs keeps its steps.
    """
    config, runs = resolve(config), {}
    for size in sizes:
        steps, batch = config.training.steps, config.training.batch_size
        if config.inputs.count:
            epochs = steps * batch / config.inputs.count
            batch = min(batch, max(8, size // 128))
            steps = max(1, round(epochs * size / batch))
        label_free = {"inputs.count": size, "training.steps": steps, "training.batch_size": batch}
        data_driven = label_free | {
            "training.steps": max(1, round(DATA_DRIVEN_FRACTION * steps)),
            "training.physics_weight": 0.0,
            "training.label_weight": 1.0,
            "training.label_count": size,
        }
        for method, changes in [("label-free", label_free), ("data-driven", data_driven)]:
            runs[method, size] = _repeat(config, changes, folder / f"{method}_{size}", seeds)
    if not devices.is_first_process():
        return {}

    tests = ["test", *runs["label-free", sizes[0]][0]["distributions"]]
    errors = {
        method: {
            test: [[_error(s, test) for s in runs[method, n]] for n in sizes] for test in tests
        }
        for method in ("label-free", "data-driven")
    }
    for test in tests:
        series = {method: np.array(by_test[test]) for method, by_test in errors.items()}
        chart = figures.error_bars(sizes, series, "training inputs", f"relative L2, {test}", True)
        figures.save(chart, folder / f"size_{test}.png")
    series = {m: np.array([by_test[test][-1] for test in tests]) for m, by_test in errors.items()}
    chart = figures.error_bars(tests, series, "test inputs", f"relative L2, {sizes[-1]} inputs")
    figures.save(chart, folder / "generalisation.png")
    return _save_results(folder, {"sizes": list(sizes), "relative_l2": errors})


def beta_study(config: ConfigDict, folder: Path, betas: Sequence[float], seeds: int) -> Scores:
    """Find the beta whose raw samples are best calibrated on the validation pairs."""
    config = resolve(config)
    if not (config.model.flow and config.uncertainty.validation_count):
        raise PcdlError("choosing beta needs model.flow=True and some uncertainty.validation_count")
    runs = [_repeat(config, {"training.beta": b}, folder / f"beta_{b:g}", seeds) for b in betas]
    if not devices.is_first_process():
        return {}

    def table(pick: Any) -> np.ndarray:
        return np.array([[pick(scores) for scores in repeats] for repeats in runs])

    errors = table(lambda scores: _error(scores, "test"))
    entropies = table(lambda scores: scores["entropy_bits_per_dimension"])
    gaps = table(lambda scores: _first(scores["validation"]["raw_reliability_gap"]))
    curves = table(lambda scores: _first(scores["spreads"]["raw"]["reliability"])).mean(1)
    for name, label, values in [
        ("error", "relative L2", errors),
        ("entropy", "entropy, bits per dimension", entropies),
    ]:
        chart = figures.error_bars(betas, {"test inputs": values}, "beta", label, True)
        figures.save(chart, folder / f"{name}.png")
    labelled = {f"beta = {beta:g}": curve for beta, curve in zip(betas, curves, strict=True)}
    diagram = figures.reliability_diagram(COVERAGES, {"test inputs": labelled})
    figures.save(diagram, folder / "reliability.png")
    return _save_results(
        folder,
        {
            "best_beta": betas[int(gaps.mean(1).argmin())],
            "betas": list(betas),
            "validation_reliability_gap": gaps.tolist(),
            "relative_l2": errors.tolist(),
            "entropy_bits_per_dimension": entropies.tolist(),
        },
    )


def _repeat(config: ConfigDict, changes: Mapping[str, Any], stem: Path, seeds: int) -> list[Scores]:
    if config.model.target == "input":
        raise PcdlError("the studies compare surrogates, so they need model.target=solution")
    results = []
    for seed in range(config.seed, config.seed + seeds):
        workdir = Path(f"{stem}_seed{seed}")
        train(updated(config, {**changes, "seed": seed}), workdir)
        if devices.is_first_process():
            results.append(run_folder.read_scores(workdir))
    return results


def _error(scores: Scores, test: str) -> float:
    return _first((scores if test == "test" else scores["distributions"][test])["relative_l2"])


def _first(by_field: Mapping[str, Any]) -> Any:
    """Return the first field's entry, which for Darcy flow is the pressure's."""
    return next(iter(by_field.values()))


def _save_results(folder: Path, results: Scores) -> Scores:
    write_json(folder / "study.json", results)
    return results
