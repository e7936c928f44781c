"""Gradients through time, against finite differences of a solution that shares nothing with pcdl.

`python -m tests.solvers.random_gradients 10 50` checks 50 cases on each of 10 random schedules.
"""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import pcdl

CELLS, STORAGE, LENGTH = 8, 0.01, 800.0
ALLOWED = 1e-2  # of the norm of the gradient by each input


def random_problem(rng):
    """A line with diffusion, a flow, and a scheduled source. Its steps may be given."""
    periods = int(10 ** rng.uniform(0, 2.4))
    ends = np.cumsum(30 * 10 ** rng.uniform(-1.5, 0.5, periods))
    shape = pcdl.Schedule(
        np.r_[0, ends[:-1]],
        rng.normal(size=periods) * (rng.random(periods) < 0.8) + np.eye(periods)[0],
    )
    speed, outputs = rng.choice([0, 0.1]), np.unique([*rng.choice(ends, 3), ends[-1]])
    steps = np.sort([*ends, *rng.uniform(0, ends[-1], 2 * periods)]) if rng.random() < 0.3 else ()

    def rate(fields, inputs, grid):
        u = fields["u"]
        source = inputs["q"] * shape(grid.time) * (np.arange(CELLS) == 2)
        return grid.laplacian(u, k=inputs["K"]) - grid.advection(u, (speed,)) + source

    grid = pcdl.Grid(CELLS, width=LENGTH, centring="cell", boundaries={"u": {"left": 0.0}})
    given = {"times": outputs, "breaks": ends, "steps": steps, "initial": "u0", "storage": STORAGE}
    return pcdl.Transient(grid, rate=rate, **given), shape, speed


def exact(problem, shape, speed, inputs):
    """By the matrix exponential of each period, or by backward Euler on the given steps."""
    dx, k = LENGTH / CELLS, inputs["K"]
    between = 2 * k[1:] * k[:-1] / (k[1:] + k[:-1]) / dx**2
    matrix = np.diag(between, 1) + np.diag(between + speed / dx, -1)
    matrix -= np.diag(np.r_[2 * k[0] / dx**2, between] + np.r_[between, 0] + speed / dx)
    u, found = inputs["u0"], []
    knots = np.unique([0, *problem.times, *problem.breaks, *problem.steps])
    for begin, end in itertools.pairwise(knots):
        value = shape.values[np.searchsorted(shape.times, (begin + end) / 2) - 1]
        rest = np.linalg.solve(-matrix, inputs["q"] * value * (np.arange(CELLS) == 2))
        step = matrix * (end - begin) / STORAGE
        decay = np.linalg.inv(np.eye(CELLS) - step) if problem.steps else expm(step)
        u = rest + decay @ (u - rest)
        if end in problem.times:
            found.append(u)
    return np.array(found)


def check(seed, cases):
    """Yield the worst relative error of each case's gradient, and its number of steps."""
    rng = np.random.default_rng(seed)
    problem, shape, speed = random_problem(rng)

    def loss(inputs, weights):
        solution = pcdl.solve(problem, inputs)
        return jnp.sum(weights * solution["u"]), solution.iterations

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    for _ in range(cases):
        inputs = {
            "K": 10 ** rng.uniform(0.5, 2) * np.exp(rng.normal(size=CELLS)),
            "q": np.array(rng.choice([0, 1e-9, 1e-2, 1e3])),
            "u0": rng.choice([0, 0, 1]) * rng.random(CELLS),
        }
        weights, scale = rng.random((len(problem.times), CELLS)), 10 ** rng.uniform(-15, 15)
        found, steps = gradient(inputs, scale * weights)
        errors = []
        for name, x in inputs.items():
            # The solution is linear in all but K, so any step is exact for those.
            step = 1e-5 * x.min() if name == "K" else 1 + abs(inputs["q"])
            differences = np.array(
                [
                    exact(problem, shape, speed, inputs | {name: x + step * unit})
                    - exact(problem, shape, speed, inputs | {name: x - step * unit})
                    for unit in np.eye(x.size).reshape(-1, *x.shape)
                ]
            ) / (2 * step)
            expected = (weights * differences).sum((1, 2))
            # What has decayed is as accurate as the solution is: relative to what it was.
            was = {"K": abs(inputs["u0"]).max() / x.mean() if name == "K" else 0, "u0": 1}.get(
                name, 0
            )
            size = np.linalg.norm((weights * abs(differences)).sum((1, 2))) + was / 10
            error = np.linalg.norm(np.asarray(found[name], float).ravel() / scale - expected)
            errors.append(error / size if error else 0.0)
        yield np.max(errors), int(steps)


if __name__ == "__main__":
    results = []
    for seed in range(int(sys.argv[1])):
        results.append(np.array(list(check(seed, int(sys.argv[2])))))
        worst, steps = results[-1].max(0)
        print(f"seed {seed}: the worst error is {worst:.2g}, in up to {steps:.0f} steps")
    errors = np.concatenate(results)[:, 0]
    print(f"{np.sum(errors <= ALLOWED)} of {len(errors)} gradients are within {ALLOWED:g}")
