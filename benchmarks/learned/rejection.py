"""Measure the gap to the exact posterior, by rejection sampling, where there are few wells."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import pcdl
from benchmarks.inference.common import infer, rms, timed
from benchmarks.learned import common
from benchmarks.learned.common import THRESHOLD, TOLERANCE
from pcdl.arrays.stacks import Stack
from pcdl.inference.learned.trial import Trial

CASES, WELLS, NOISE, DRAWS, SAMPLES, ROUNDS = 3, 3, 0.03, 2**16, 256, 2


def run() -> Iterator[dict[str, Any]]:
    experiment, rng = common.set_up(), np.random.default_rng(2)
    problem, draws = experiment.problem, experiment.prior("train").draw(rng, DRAWS)
    solved = common.pressures(experiment, draws)
    models = {name: common.trained(variant) for name, variant in common.VARIANTS.items()}
    cases = []
    for case in common.cases(experiment, "test", CASES, WELLS):
        readings = pcdl.observe(problem, case.state, case.points) + rng.normal(0, NOISE, WELLS)
        cases.append(case._replace(readings=np.asarray(readings), noise=NOISE))

    def accepted(case: Trial) -> Stack:
        residuals = (pcdl.observe(problem, solved, case.points) - case.readings) / NOISE
        facies = pcdl.observe(problem, draws, case.points) > THRESHOLD
        matches = (facies == (case.known > THRESHOLD)).all(1)
        return draws[matches & (rng.random(DRAWS) < np.exp(-(residuals**2).sum(1) / 2))]

    def guided(name: str, case: Trial) -> Stack:
        arguments = case.points, case.readings, NOISE
        with warnings.catch_warnings(action="ignore", category=pcdl.PcdlWarning):
            result = models[name].invert(
                *arguments, known=(case.points, case.known), samples=SAMPLES
            )
        return np.exp(result["log_k"])

    def corrected(case: Trial) -> Stack:
        def forward(k: Any) -> Any:
            pressure = pcdl.solve(problem, k, tolerance=TOLERANCE)["pressure"]
            return pcdl.observe(problem, pressure, case.points)

        prior = models["Label-free"].given(case.points, case.known)
        return infer(forward, prior, case.readings, NOISE, "smc", SAMPLES, rounds=ROUNDS)[0].samples

    exact = [accepted(case) for case in cases]
    methods: dict[str, Any] = {
        "The prior": lambda case: draws[:SAMPLES],
        "On simulated pairs, guided": lambda case: guided("On simulated pairs", case),
        "Label-free, guided": lambda case: guided("Label-free", case),
        'Label-free, `method="smc"`': corrected,
    }
    for name, method in methods.items():
        drawn, seconds = zip(*(timed(method, case) for case in cases), strict=True)
        gaps = np.mean([_gaps(experiment, *pair) for pair in zip(drawn, exact, strict=True)], 0)
        yield {
            "Method": name,
            "Gap in the channel probability": gaps[0],
            "Gap in the mean pressure": gaps[1],
            "Ratio of the pressure's deviations": f"{gaps[2]:.2f}",
            "Exact samples, at least": min(map(len, exact)),
            "CPU seconds": float(np.median(seconds)),
        }


def _gaps(experiment: Any, drawn: Stack, exact: Stack) -> tuple[float, float, float]:
    def gap(a: Stack, b: Stack) -> float:
        """Return the RMS difference of the means, less what independent samples would leave."""
        chance = sum(x.var(0, ddof=1) / len(x) for x in (a, b))
        return float(np.sqrt(max(0, np.mean((a.mean(0) - b.mean(0)) ** 2 - chance))))

    ours, theirs = (common.pressures(experiment, k) for k in (drawn, exact))
    std = rms(theirs.std(0))
    return (
        gap(drawn > THRESHOLD, exact > THRESHOLD),
        gap(ours, theirs) / std,
        rms(ours.std(0)) / std,
    )
