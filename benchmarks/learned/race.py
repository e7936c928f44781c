"""Race the learned posteriors against the ensemble smoother and the nearest simulated pairs."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import pcdl
from benchmarks.inference.common import infer, timed
from benchmarks.learned import common
from benchmarks.learned.common import SAMPLES, THRESHOLD, TOLERANCE
from pcdl.app.experiment import Experiment
from pcdl.app.inverse_training import Examples
from pcdl.arrays.stacks import Stack
from pcdl.inference.learned import trial
from pcdl.inference.learned.trial import Trial

FIELDS, TUNING_FIELDS, TIMED_FIELDS = 64, 32, 4
MEMBERS, LOG_K_NOISE = 256, 0.1
WEIGHTS = (0, 5, 15, 50, 150, 500)  # of a wrong facies at a well, against a squared residual


def smoother(experiment: Experiment) -> Callable[[Trial], Stack]:
    problem, prior = experiment.problem, experiment.prior("train")
    forwards: dict[int, Any] = {}  # kept, so that a repeated case does not compile

    def forward(points: np.ndarray, k: Any) -> dict[str, Any]:
        fields = pcdl.solve(problem, k, tolerance=TOLERANCE)["pressure"], jnp.log(k)
        return {n: pcdl.observe(problem, x, points) for n, x in zip("pk", fields, strict=True)}

    def invert(case: Trial) -> Stack:
        own = forwards.setdefault(id(case), functools.partial(forward, case.points))
        observed = {"p": case.readings, "k": np.log(case.known)}
        noise = {"p": case.noise, "k": LOG_K_NOISE}
        return infer(own, prior, observed, noise, "ensemble", MEMBERS)[0].samples[:SAMPLES]

    return invert


def nearest_pairs(experiment: Experiment) -> Callable[[float, Trial], Stack]:
    """Return the search among the very pairs that the model was trained on."""
    examples = Examples(experiment)
    k = np.concatenate([examples.fields(step) for step in range(experiment.steps)])
    pressure = common.pressures(experiment, k)

    def invert(weight: float, case: Trial) -> Stack:
        columns, rows = (case.points * k.shape[:0:-1]).astype(int).T
        residuals = (pressure[:, rows, columns] - case.readings) / case.noise
        wrong = (k[:, rows, columns] > THRESHOLD) != (case.known > THRESHOLD)
        return k[np.argpartition((residuals**2 + weight * wrong).sum(1), SAMPLES)[:SAMPLES]]

    return invert


def learned(model: pcdl.InverseModel, case: Trial) -> Stack:
    return np.exp(trial.invert(model, case, 0)["log_k"])


def run() -> Iterator[dict[str, Any]]:
    experiment = common.set_up()
    test, tuning = (
        common.cases(experiment, *part)
        for part in (("test", FIELDS), ("validation", TUNING_FIELDS))
    )

    def measured(invert: Callable[[Trial], Stack]) -> tuple[list[Stack], float]:
        drawn, seconds = [], []
        for index, case in enumerate(test):
            drawn.append(invert(case))
            if index < TIMED_FIELDS:  # again, now that it is compiled
                seconds.append(timed(invert, case)[1])
        return drawn, float(np.mean(seconds))

    def row(name: str, drawn: list[Stack], seconds: float) -> dict[str, Any]:
        scores = common.scored(experiment, test, drawn)
        return common.formatted({"Method": name, **scores}) | {"CPU seconds": seconds}

    rng = np.random.default_rng(1)
    yield row("The prior", *measured(lambda _: experiment.prior("train").draw(rng, SAMPLES)))
    for name, variant in common.VARIANTS.items():
        yield row(name, *measured(functools.partial(learned, common.trained(variant))))
    drawn, seconds = measured(smoother(experiment))
    yield row("ES-MDA, rounded to the facies", list(map(common.two_valued, drawn)), seconds)
    yield row("ES-MDA, with K left continuous", drawn, seconds)
    nearest = nearest_pairs(experiment)
    tried = {w: common.scored(experiment, tuning, (nearest(w, x) for x in tuning)) for w in WEIGHTS}
    for score in ("Brier", "CRPS"):
        best = min(WEIGHTS, key=lambda weight: tried[weight][score])
        yield row(f"Nearest pairs, tuned for {score}", *measured(functools.partial(nearest, best)))
