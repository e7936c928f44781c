"""Compare the shipped Glow's density with the Boltzmann density that it was trained towards.

The mixed residual is quadratic in the fields, so that density is a Gaussian: its mean is the loss's
minimum, and its covariance is the inverse of beta times the Hessian.

`python -m benchmarks.boltzmann RUN FIGURE.png` takes any run on that loss, and draws it too.
"""

import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg

import pcdl
from benchmarks.tables import by_field
from pcdl.report import figures, maps

INPUTS = 4
SAMPLES = 128
Values = Float[np.ndarray, "*batch row column field"]


class Gaussian(NamedTuple):
    mean: Values
    root: Float[np.ndarray, "unknown unknown"]  # triangular; root @ root.T is the covariance

    def sample(self, count: int) -> Values:
        """Draw antithetic pairs, so that an even `count` has the exact mean."""
        noise = np.random.default_rng(0).normal(size=(count // 2, self.mean.size))
        deviations = (noise @ self.root.T).reshape(-1, *self.mean.shape)
        return self.mean + np.concatenate([deviations, -deviations])

    @property
    def entropy(self) -> float:
        """Return the entropy in bits for each value."""
        return float(np.log2(np.diag(self.root)).mean() + math.log2(2 * math.pi * math.e) / 2)


def boltzmann(problem: Any, k: Float[np.ndarray, "row column"], beta: float) -> Gaussian:
    zeros = np.zeros(problem.space.free.shape)
    with jax.enable_x64():
        gradient, hessian = jax.linearize(lambda values: problem.residual(values, k), zeros)
        units = np.eye(zeros.size).reshape(-1, *zeros.shape)
        matrix = np.asarray(jax.lax.map(hessian, units)).reshape(zeros.size, -1)
    factor = linalg.cholesky(beta * matrix)
    mean = linalg.cho_solve((factor, False), -beta * np.ravel(gradient))
    return Gaussian(mean.reshape(zeros.shape), linalg.lapack.dtrtri(factor)[0])


def checkerboard(values: Values) -> Float[np.ndarray, " field"]:
    """Return the root mean square amplitude of point-to-point alternation along either axis."""
    squares = [(np.diff(values, 4, axis) / 16) ** 2 for axis in (-3, -2)]
    return np.sqrt(sum(x.reshape(-1, values.shape[-1]).mean(0) for x in squares))


def run(name: str = "cglow_kle100:glow", figure: str = "") -> list[dict[str, Any]]:
    surrogate = pcdl.load(name)
    problem: Any = surrogate.model.problem
    inputs = surrogate.draw_inputs(INPUTS)
    inputs /= np.exp(np.log(inputs).mean((1, 2), keepdims=True))  # the density is for such a K

    def exact(problem: Any) -> tuple[Values, Any]:
        gaussians = [boltzmann(problem, k.astype(float), surrogate.model.beta) for k in inputs]
        samples = np.stack([gaussian.sample(SAMPLES) for gaussian in gaussians], 1)
        return samples, np.mean([gaussian.entropy for gaussian in gaussians])

    drawn = surrogate.sample(inputs, 0, SAMPLES, spread="raw")
    published = replace(problem, energy=replace(problem.energy, smoothing=0.0))
    densities = {
        "Glow": (np.asarray(problem.space.stacked(drawn)), surrogate.entropy(inputs, SAMPLES)),
        "exact": exact(problem),
        "exact, no smoothing": exact(published),
    }
    if figure:
        _draw({label: x[:, 0] for label, (x, _) in densities.items()}, surrogate, figure)
    solutions = np.asarray(problem.space.stacked(pcdl.simulate(inputs)))
    sizes = np.linalg.norm(solutions, axis=(1, 2))
    return [
        {
            "Density": label.capitalize(),
            "Error of its mean": by_field(
                np.mean(np.linalg.norm(x.mean(0) - solutions, axis=(1, 2)) / sizes, 0)
            ),
            "Entropy, bits per value": f"{entropy:.2f}",
            "Standard deviation": by_field(np.sqrt(x.var(0).mean((0, 1, 2)))),
            "Checkerboard in the mean": float(checkerboard(x.mean(0))[0]),
            "Checkerboard in samples": float(checkerboard(x)[0]),
            "Checkerboard in the true solution": float(checkerboard(solutions)[0]),
        }
        for label, (x, entropy) in densities.items()
    ]


def _draw(samples: dict[str, Values], surrogate: pcdl.Surrogate, path: str) -> None:
    """Draw a sample of each density, and the standard deviations of the Glow and its target."""
    rows = []
    for index, name in enumerate(surrogate.fields):
        fields = {label: x[..., index] for label, x in samples.items()}
        stds = {label: fields[label].std(0) for label in ("Glow", "exact")}
        values = maps.value_scale(*(x[0] for x in fields.values()))
        spreads = maps.std_scale(np.stack(list(stds.values())))
        rows.append(
            [maps.Panel(f"{name}: {label}", x[0], values) for label, x in fields.items()]
            + [maps.Panel(f"std: {label}", std, spreads) for label, std in stds.items()]
        )
    figures.save(maps.draw(rows, surrogate.grid), Path(path))


if __name__ == "__main__":
    print(*run(*sys.argv[1:]), sep="\n")
