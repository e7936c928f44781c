"""Fit a heterogeneous aquifer to three pumping tests at Lauswiesen, and predict the fourth."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.optimize import least_squares, minimize
from scipy.special import exp1
from scipy.stats import multivariate_normal

import pcdl
from benchmarks.inference.common import DATA, coverage, infer, rms
from benchmarks.inference.confined_aquifer import ConfinedAquifer, Field
from benchmarks.tables import by_field

LOG_STD, LENGTH_SCALE = 1.0, 10.0  # of ln T and ln S; m, about the distance between the wells
MEDIANS = {"T": 0.01, "S": 0.1}  # round values for a gravel aquifer, with T in m²/s
METHOD, SAMPLES = "ensemble", 100
ITERATIONS = 2  # of expectation-maximisation, for the errors' size and correlation

TABLE = np.genfromtxt(DATA / "lauswiesen.csv", delimiter=",", names=True, dtype=None)
DRAWDOWNS, RATES = TABLE["drawdown_m"], TABLE["rate_m3_s"]
NAMES, FIRST_ROWS, OBSERVED_WELL = np.unique(TABLE["observed"], True, True)
PUMPED_WELL = np.searchsorted(NAMES, TABLE["pumped"])
TIMES, TIME_INDEX = np.unique(TABLE["time_s"].astype(float), return_inverse=True)
WELLS = np.stack([TABLE["x"], TABLE["y"]], axis=1)[FIRST_ROWS]
AQUIFER = ConfinedAquifer(WELLS, TIMES)

Rows = Bool[np.ndarray, " row"]


class Fold(NamedTuple):
    """The prediction of one test from the other three."""

    errors: Float[np.ndarray, " row"]
    coverage: float
    misfit: float
    converged: bool
    seconds: float


def theis(log_t: float, log_s: float) -> Float[np.ndarray, " row"]:
    squared_distances = np.sum((WELLS[PUMPED_WELL] - WELLS[OBSERVED_WELL]) ** 2, axis=1)
    u = squared_distances * np.exp(log_s - log_t) / (4 * TABLE["time_s"])
    return RATES / (4 * np.pi * np.exp(log_t)) * exp1(u)


def theis_fit(fitted: Rows) -> Float[np.ndarray, "2"]:
    return least_squares(lambda x: (theis(*x) - DRAWDOWNS)[fitted], np.log([*MEDIANS.values()])).x


def drawdowns(aquifer: dict[str, Field]) -> Float[Array, " row"]:
    responses = AQUIFER(aquifer["T"] * aquifer["T_factor"], aquifer["S"] * aquifer["S_factor"])
    return RATES * responses[TIME_INDEX, PUMPED_WELL, OBSERVED_WELL]


def reciprocity_errors(fitted: Rows) -> Float[np.ndarray, "curve time"]:
    """Estimate errors from pairs of wells that swap roles, whose responses should be equal."""
    responses = np.full((len(TIMES), len(WELLS), len(WELLS)), np.nan)
    responses[TIME_INDEX, PUMPED_WELL, OBSERVED_WELL] = np.where(fitted, DRAWDOWNS / RATES, np.nan)
    curves = (responses - responses.mT)[:, *np.triu_indices(len(WELLS), 1)].T
    return RATES[fitted].mean() * curves[np.isfinite(curves).all(1)] / np.sqrt(2)


def reciprocity_noise(fitted: Rows) -> float:
    return rms(reciprocity_errors(fitted))


def error_model(errors: Float[np.ndarray, "curve time"]) -> tuple[float, float]:
    """Return the likeliest deviation of curves of errors, and their correlation time in ln t."""
    lags = abs(np.log(TIMES / TIMES[:, None]))

    def cost(logs: np.ndarray) -> float:
        noise, time = np.exp(logs)
        return -multivariate_normal(cov=noise**2 * np.exp(-lags / time)).logpdf(errors).mean()

    noise, time = np.exp(minimize(cost, np.log([rms(errors), 1.0]), method="Nelder-Mead").x)
    return noise, time


def curves(errors: Float[np.ndarray, "sample row"], fitted: Rows) -> np.ndarray:
    table = np.full((len(errors), len(WELLS), len(WELLS), len(TIMES)), np.nan)
    table[:, PUMPED_WELL, OBSERVED_WELL, TIME_INDEX] = np.where(fitted, errors, np.nan)
    return table[np.isfinite(table).all(3)]


def uniform(fitted: Rows) -> Fold:
    errors = theis(*theis_fit(fitted)) - DRAWDOWNS
    inside = abs(errors[~fitted]) <= 1.645 * rms(errors[fitted])
    return Fold(
        errors[~fitted], inside.mean(), rms(errors[fitted]) / reciprocity_noise(fitted), True, 0
    )


def fit(fitted: Rows, prior: dict[str, Any], noise: float, time: float | None) -> tuple[Any, float]:
    # The fourth test gets zeros with no weight, so that all folds share one compiled program.
    data = np.where(fitted, DRAWDOWNS, 0), np.where(fitted, noise, 1e6)
    likelihood = None
    if time is not None:
        likelihood = {
            "kind": "correlated",
            "correlation_time": time,
            "times": np.log(TABLE["time_s"]),
            "series": PUMPED_WELL * len(WELLS) + OBSERVED_WELL,
        }
    return infer(drawdowns, prior, *data, METHOD, SAMPLES, likelihood=likelihood)


def scored(fitted: Rows, posterior: Any, seconds: float) -> Fold:
    simulated, noise = posterior.simulated, posterior.noise.min()
    noisy = simulated + noise * np.random.default_rng(0).normal(size=simulated.shape)
    return Fold(
        (simulated.mean(0) - DRAWDOWNS)[~fitted],
        coverage(noisy[:, ~fitted], DRAWDOWNS[~fitted]),
        rms((simulated - DRAWDOWNS)[:, fitted]) / noise,
        posterior.converged,
        seconds,
    )


def heterogeneous(fitted: Rows, prior: dict[str, Any]) -> tuple[Fold, Fold]:
    """Fit with independent errors, and then with errors that are modelled on the residuals."""
    posterior, seconds = fit(fitted, prior, reciprocity_noise(fitted), None)
    independent = scored(fitted, posterior, seconds)
    for _ in range(ITERATIONS):
        errors = curves(posterior.simulated - DRAWDOWNS, fitted)
        posterior, seconds = fit(fitted, prior, *error_model(errors))
    return independent, scored(fitted, posterior, seconds)


def row(name: str, folds: list[Fold]) -> dict[str, Any]:
    return {
        "Aquifer": name,
        "Error in tests B2 to B5, m": ", ".join(f"{rms(x.errors):.4f}" for x in folds),
        "In all, m": f"{rms(np.hstack([x.errors for x in folds])):.4f}",
        "Coverage": f"{np.mean([x.coverage for x in folds]):.2f}",
        "Misfit of the fitted tests": by_field(x.misfit for x in folds),
        "Converged": f"{sum(x.converged for x in folds)} of {len(folds)}",
        "CPU s for each fit": float(np.mean([x.seconds for x in folds])),
    }


def run() -> Iterator[dict[str, Any]]:
    folds = [well != PUMPED_WELL for well in np.unique(PUMPED_WELL)]
    yield row("Uniform (Theis)", [uniform(fitted) for fitted in folds])
    field = pcdl.priors.gaussian(AQUIFER.plane, 0.0, LOG_STD, LENGTH_SCALE)
    prior = {name: pcdl.priors.lognormal(median, LOG_STD) for name, median in MEDIANS.items()}
    prior |= {f"{name}_factor": field for name in MEDIANS}
    independent, correlated = zip(*(heterogeneous(x, prior) for x in folds), strict=True)
    yield row("Heterogeneous, independent errors", list(independent))
    yield row("Heterogeneous, correlated errors", list(correlated))
