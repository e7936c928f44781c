"""Race `probability` against OpenTURNS's subset simulation, on a rare outflow of Darcy flow."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import pcdl
from benchmarks.common import Unavailable
from pcdl.estimation.quantity import Stacked
from pcdl.inference.evaluation import in_batches, strict

TERMS = 100
THRESHOLD = 6.5
BUDGET = 30_000  # solves
PER_LEVEL = 2000  # of subset simulation


def run() -> Iterator[dict[str, Any]]:
    try:
        import openturns as ot
    except ImportError:
        raise Unavailable("it needs the package openturns") from None
    grid = pcdl.Grid(32, 32, boundaries={"pressure": {"left": 1.0, "right": 0.0}})
    problem, prior = pcdl.Problem(grid, pcdl.physics.darcy_energy), pcdl.priors.kle(grid, TERMS)

    def outflow(k: Any) -> Any:
        return pcdl.solve(problem, k, tolerance=1e-3)["flux_x"][:, -1].mean()

    solves = in_batches(strict(outflow), prior(jax.random.key(0)))

    def ours(quantity: Any) -> tuple[float, float, int, str]:
        found = pcdl.probability(quantity, prior, above=THRESHOLD, max_evaluations=BUDGET)
        half_width = (found.interval[1] - found.interval[0]) / 2
        count = found.evaluations + found.gradients  # with the adjoint solves
        return found.value, half_width, count, "Trusted" if found.trusted else "Not trusted"

    def of_latents(latents: Any) -> np.ndarray:
        assert prior.transform
        return solves(prior.transform(np.array(latents, np.float32))).astype(float)[:, None]

    def subset() -> tuple[float, float, int, str]:
        ot.RandomGenerator.SetSeed(0)
        model = ot.PythonFunction(TERMS, 1, func_sample=of_latents)
        output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(TERMS)))
        algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), THRESHOLD))
        algorithm.setConditionalProbability(0.1)
        algorithm.setBlockSize(PER_LEVEL // 10)
        algorithm.setMaximumOuterSampling(10)
        algorithm.run()
        found = algorithm.getResult()
        half_width = found.getConfidenceLength(0.95) / 2
        return (
            found.getProbabilityEstimate(),
            half_width,
            model.getEvaluationCallsNumber(),
            "None given",
        )

    methods: dict[str, Callable[[], tuple[float, float, int, str]]] = {
        "pcdl, with gradients": lambda: ours(outflow),
        "pcdl, without gradients": lambda: ours(Stacked(solves)),
        f"Subset simulation, OpenTURNS {ot.__version__}": subset,
    }
    for name, method in methods.items():
        start = time.process_time()
        value, half_width, count, verdict = method()
        yield {
            "Method": name,
            "Probability": f"{value:.2e}",
            "95% interval": f"±{half_width / value:.0%}",
            "Verdict": verdict,
            "Solves": count,
            "CPU seconds": time.process_time() - start,
        }
