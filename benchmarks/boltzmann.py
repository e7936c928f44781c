"""The shipped Glow's own density, against the Boltzmann density that it was trained towards.

The mixed residual is quadratic in the fields, so that density is a Gaussian: its mean is the loss's
minimum, and its covariance is the inverse of beta times the Hessian.

`python -m benchmarks.boltzmann RUN...` does the same for other runs of a flow on that loss.
"""

import math
import sys
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg

import pcdl
from pcdl.physics.problem import Problem

INPUTS = 4
SAMPLES = 128
Values = Float[np.ndarray, "*batch row column field"]


class Gaussian(NamedTuple):
    mean: Values
    root: Float[np.ndarray, "unknown unknown"]  # triangular; root @ root.T is the covariance

    def sample(self, count: int) -> Values:
        noise = np.random.default_rng(0).normal(size=(count, self.mean.size))
        return self.mean + (noise @ self.root.T).reshape(count, *self.mean.shape)

    @property
    def entropy(self) -> float:
        """In bits for each value."""
        return float(np.log2(np.diag(self.root)).mean() + math.log2(2 * math.pi * math.e) / 2)


def boltzmann(problem: Problem, k: Float[np.ndarray, "row column"], beta: float) -> Gaussian:
    zeros = np.zeros(problem.space.free.shape)
    with jax.enable_x64():
        gradient, hessian = jax.linearize(lambda values: problem.residual(values, k), zeros)
        units = np.eye(zeros.size).reshape(-1, *zeros.shape)
        matrix = np.asarray(jax.lax.map(hessian, units)).reshape(zeros.size, -1)
    factor = linalg.cholesky(beta * matrix)
    mean = linalg.cho_solve((factor, False), -beta * np.ravel(gradient))
    return Gaussian(mean.reshape(zeros.shape), linalg.lapack.dtrtri(factor)[0])


def checkerboard(values: Values) -> Float[np.ndarray, " field"]:
    """The root mean square amplitude of alternation from point to point, along either axis."""
    squares = [(np.diff(values, 4, axis) / 16) ** 2 for axis in (-3, -2)]
    return np.sqrt(sum(x.reshape(-1, values.shape[-1]).mean(0) for x in squares))


def compare(name: str) -> list[dict[str, Any]]:
    surrogate = pcdl.load(name)
    problem, inputs = surrogate.model.problem, surrogate.draw_inputs(INPUTS)
    inputs /= np.exp(np.log(inputs).mean((1, 2), keepdims=True))  # the density is for such a K
    exact = [boltzmann(problem, k.astype(float), surrogate.model.beta) for k in inputs]
    drawn = surrogate.sample(inputs, 0, SAMPLES, spread="raw")
    densities = {
        name: (np.asarray(problem.stacked(drawn)), surrogate.entropy(inputs, SAMPLES)),
        "exact": (
            np.stack([gaussian.sample(SAMPLES) for gaussian in exact], 1),
            np.mean([gaussian.entropy for gaussian in exact]),
        ),
    }
    return [
        {
            "density": label,
            "entropy, bits": float(entropy),
            "standard deviation": _by_field(np.sqrt(samples.var(0, ddof=1).mean((0, 1, 2)))),
            "checkerboard in the mean": _by_field(checkerboard(samples.mean(0))),
            "in samples": _by_field(checkerboard(samples)),
        }
        for label, (samples, entropy) in densities.items()
    ]


def run() -> list[dict[str, Any]]:
    return compare("cglow_kle100:glow")


def _by_field(values: Float[np.ndarray, " field"]) -> str:
    return ", ".join(f"{value:.2g}" for value in values)


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        print(*compare(folder), sep="\n")
