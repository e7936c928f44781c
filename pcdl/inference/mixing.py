"""Whether Markov chains have mixed: the R-hat and effective sample sizes of Vehtari et al. (2021).

They are written in NumPy, since the chains grow, and JAX would compile them again for each length.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from pcdl.priors.prior import Prior

MAX_R_HAT, MIN_ESS = 1.01, 100
MAX_LATENT_R_HAT = 1.05  # for the worst of very many coordinates, which chance puts above 1.01
MAX_SCALARS = 32  # an input with a longer latent is a field
MAX_FIELD_WATCHED = 256

Trace = Float[np.ndarray, "chain draw quantity"]


def watched_coordinates(
    prior: Prior,
) -> tuple[Int[np.ndarray, " scalar"], Int[np.ndarray, " some"]]:
    """Return the latent's coordinates that are scalar unknowns, and an even choice of the rest."""
    sizes = [part.size for part in (prior.parts or {"": prior}).values()]
    scalar = np.repeat(np.array(sizes) <= MAX_SCALARS, sizes)
    rest = np.flatnonzero(~scalar)
    chosen = np.linspace(0, len(rest) - 1, min(len(rest), MAX_FIELD_WATCHED), dtype=int)
    return np.flatnonzero(scalar), rest[chosen]


def mixing(watched: Trace, field: Trace, latents: Trace) -> dict[str, float]:
    """Return the diagnostics at their worst.

    Args:
        watched: The quantities that are each held to `MAX_R_HAT`, at every transition.
        field: Some more coordinates of the latent, at every transition.
        latents: The whole latent, which may be thinned.
    """
    halves = _split(np.dstack([watched, field]))
    scores = _normal_scores(halves)
    own = halves[..., : watched.shape[2]]
    spreads = _normal_scores(abs(own - np.median(own, (0, 1))))
    low, high = np.quantile(halves, [0.05, 0.95], (0, 1))
    bulk = _effective_size(scores)
    return {
        "r_hat": max(_r_hat(scores[..., : watched.shape[2]]), _r_hat(spreads)),
        "r_hat_latent": _r_hat(_split(latents)),
        "ess_bulk": float(bulk.min()),
        "ess_bulk_median": float(np.median(bulk)),
        "ess_tail": float(min(_effective_size(halves <= x).min() for x in (low, high))),
    }


def check_mixing(found: Mapping[str, float]) -> Iterator[str]:
    advice = "Draw more samples, or raise max_gradients."
    for name, limit in {"r_hat": MAX_R_HAT, "r_hat_latent": MAX_LATENT_R_HAT}.items():
        if not found[name] <= limit:
            yield (
                f"The chains disagree: R-hat is {found[name]:.4g}, above {limit}. They are too "
                f"short, or the posterior has separate modes. {advice}"
            )
            break
    size = min(found["ess_bulk"], found["ess_tail"])
    if size < MIN_ESS:
        yield f"The effective sample size is only {size:.0f}, below {MIN_ESS}. {advice}"


def _split(draws: Trace) -> Trace:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Trace) -> Trace:
    """Replace each draw by the normal quantile of its rank. Ties share their mean rank."""
    columns = draws.reshape(-1, draws.shape[2]).T
    ranks = np.empty(columns.shape)
    for index, column in enumerate(columns):
        _, which, ties = np.unique(column, return_inverse=True, return_counts=True)
        ranks[index] = (np.cumsum(ties) - (ties - 1) / 2)[which]
    return ndtri((ranks.T - 3 / 8) / (columns.shape[1] + 1 / 4)).reshape(draws.shape)


def _variances(draws: Trace) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance within a chain, and an estimate that includes the chains' differences."""
    within = draws.var(1, ddof=1).mean(0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(1).var(0, ddof=1)


def _r_hat(draws: Trace) -> float:
    within, total = _variances(draws)
    return float(np.sqrt(total / within).max()) if (within > 0).all() else np.inf


def _effective_size(draws: Trace) -> Float[np.ndarray, " quantity"]:
    """Sum the autocorrelations in pairs, as Geyer's initial monotone sequence."""
    chains, length, _ = draws.shape
    within, total = _variances(draws)
    spectrum = np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * length, 1)
    covariance = np.fft.irfft((abs(spectrum) ** 2).mean(0), axis=0)[:length] / length
    correlation = 1 - (within - covariance) / np.where(total > 0, total, 1)
    correlation[0] = 1
    pairs = correlation[: length - 1 : 2] + correlation[1::2]
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum(0) - 1
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
