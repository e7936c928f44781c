"""Recovering ten fields from noisy readings of the classical solver's pressure."""

from typing import Any

import numpy as np

import pcdl

TRUTHS = 10
NOISE = 0.01
SENSORS = np.ix_([3, 9, 15, 22, 28], [4, 10, 16, 21, 27])


def run() -> list[dict[str, Any]]:
    surrogate, rng = pcdl.load("cglow_kle100"), np.random.default_rng(0)
    points = np.stack([surrogate.grid.x[SENSORS].ravel(), surrogate.grid.y[SENSORS].ravel()], 1)
    truths, results = surrogate.draw_inputs(TRUTHS), []
    for seed, (k, pressure) in enumerate(
        zip(truths, pcdl.simulate(truths)["pressure"], strict=True)
    ):
        readings = pressure[SENSORS].ravel() + NOISE * rng.normal(size=len(points))
        posterior = surrogate.invert(points, readings, NOISE, key=seed)
        low, high = np.quantile(posterior["log_k"], [0.05, 0.95], axis=0)
        solved = pcdl.simulate(np.exp(posterior["log_k"][::10]))["pressure"][
            :, SENSORS[0], SENSORS[1]
        ]
        results.append(
            {
                "90% coverage of log K": np.mean((low <= np.log(k)) & (np.log(k) <= high)),
                "residual / noise": np.sqrt(np.mean((posterior["readings"] - readings) ** 2))
                / NOISE,
                "the same, by the solver": np.sqrt(
                    np.mean((solved.reshape(-1, len(points)) - readings) ** 2)
                )
                / NOISE,
                "error / prior's error": np.std(posterior["log_k_mean"] - np.log(k))
                / np.std(np.log(k)),
            }
        )
    return [{name: float(np.mean([result[name] for result in results])) for name in results[0]}]
