"""The ensemble smoother with multiple data assimilation (ES-MDA) of Emerick and Reynolds, 2013.

Each round is a Kalman update with the noise inflated, and the inflations' reciprocals sum to one.
It works in the principal components of the simulated observations, so its cost is linear in their
number. It is exact only for a linear model, in the limit of many members.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from pcdl.arrays.stacks import count, each, take, unwrap, wrap
from pcdl.errors import PcdlError
from pcdl.inference import coverage
from pcdl.inference.diagnostics import MAX_FAILED_SHARE, check_shift
from pcdl.inference.evaluation import in_batches, strict
from pcdl.inference.forward import Simulated
from pcdl.inference.problem import Draws, Job
from pcdl.priors.prior import Prior, coefficients

MINIMA = {"rounds": 1}
ROUNDS = 8
COLUMNS = 2**14  # parameters updated at a time
FINAL_ROUNDS = 2  # which go without localisation if the fit lags
MAX_LAG = 1.5  # the squared misfit, over what the rounds so far should have left
MIN_SPREAD_RATIO = 0.2
MIN_TRIAL_MEMBERS, MEMBERS_PER_DIRECTION = 50, 10  # with which the smoother is tested on a truth
TRIAL_COST = 4  # of all the tests over the run's, unless that is too little for the fewest truths
MAX_NONLINEARITY = 0.1  # the error of a linear fit that may stand in for forward, over the noise

Parameters = Float[np.ndarray, "member parameter"]  # chosen to be as near Gaussian as possible
Drawn = tuple[Parameters, Callable[[Parameters], Any]]  # with the map to a stack of inputs


class Members(NamedTuple):
    parameters: Parameters
    simulated: Simulated


class NoSurvivorsError(PcdlError):
    """Too few members are left to update."""


def sample(job: Job, *, rounds: int = ROUNDS, localise: bool = True, tested: bool = False) -> Draws:
    """Update `samples` members of the prior, or all the members of a given ensemble if fewer.

    With `tested`, the smoother is then run on truths from the prior, to measure its coverage.
    """
    first, decode = _draw(job.model.prior, job.samples, job.rng("members"))

    def simulate(name: str, parameters: Parameters) -> Members:
        simulated = job.simulate(name, decode(parameters))
        finite = np.isfinite(simulated).all(1)
        if finite.sum() < 2:
            raise NoSurvivorsError(f"forward is not finite for any two members, in {name}")
        return Members(parameters[finite], simulated[finite])

    start = simulate("round 0", first)
    smooth = functools.partial(_smooth, job, rounds, localise)
    last, simulated = end = smooth(simulate, start)
    members, spread = len(last), first.std(0, ddof=1)
    varied = spread > 0
    shift = np.abs((last.mean(0) - first.mean(0))[varied] / spread[varied]).max(initial=0)
    ratio = np.sqrt(np.mean((last.std(0, ddof=1)[varied] / spread[varied]) ** 2))
    informed = _informed(job, start)
    diagnostics = {
        "gradients": 0,
        "evaluations": len(first) * (rounds + 1),
        "members": members,
        "failed_solves": len(first) - members,
        "informed_directions": informed,
        "largest_shift": float(shift),
        "spread_ratio": float(ratio),
        "parameters": int(varied.sum()),
    }
    failures = list(check_shift(shift))
    if informed > (members - 1) / 2 or (varied.sum() > members and ratio < MIN_SPREAD_RATIO):
        failures.append(
            f"The ensemble has collapsed: its {members} members are too few for the "
            f"{informed:.0f} or more directions that the data inform, and keep {ratio:.0%} of the "
            "prior's spread. Use more members."
        )
    if tested:
        found, doubts = _test(job, smooth, simulate, start, end)
        diagnostics["evaluations"] += found.pop("members_tested") * rounds
        diagnostics |= found
        failures += doubts
    tolerated = MAX_FAILED_SHARE * members
    return Draws(decode(last), simulated, diagnostics, failures, tolerated=tolerated)


def _smooth(
    job: Job,
    rounds: int,
    localise: bool,
    simulate: Callable[[str, Parameters], Members],
    members: Members,
    target: Any = 0.0,
    prefix: str = "",
) -> Members:
    """Move the members towards data whose residuals are `target`: by default, the observations."""
    singular = _components(job.likelihood.residuals(members.simulated))[1]
    # The rounds are repeated on resuming, which is cheap, since their simulations were saved.
    assimilated = 0.0
    for index, inflation in enumerate(inflations(singular, rounds), 1):
        residuals = job.likelihood.residuals(members.simulated) - target
        # Localisation drops some real correlations too, which can leave precise data unfitted.
        lagging = index > rounds - FINAL_ROUNDS and assimilated * np.mean(residuals**2) > MAX_LAG
        rng = job.rng(f"{prefix}perturbations", index)
        moved = _update(members.parameters, residuals, inflation, localise and not lagging, rng)
        assimilated += 1 / inflation
        members = simulate(f"{prefix}round {index} of {rounds}", moved)
    return members


def _test(
    job: Job, smooth: Callable, simulate: Callable, start: Members, end: Members
) -> tuple[dict[str, Any], list[str]]:
    """Measure the coverage, with members of the first round as the truths and the ensembles."""
    total = len(start.parameters)
    linear = _linear_fit(job, start, end)
    # In a linear model the last round has the fewer informed directions. Where it has far more,
    # the data are unlike those of the prior's truths, and its own members make the fairer test.
    source = end if _informed(job, end) > 2 * _informed(job, start) else start
    wanted = int(MEMBERS_PER_DIRECTION * _informed(job, source))
    size = min(total - 1, max(MIN_TRIAL_MEMBERS, wanted))
    affordable = coverage.MAX_TRUTHS if linear else TRIAL_COST * total // size
    most = int(np.clip(affordable, coverage.MIN_TRUTHS, coverage.MAX_TRUTHS))
    truths = job.rng("truths").permutation(len(source.parameters))[:most]
    weights = list(map(coverage.variance_weights, start, end))

    def misfit(simulated: np.ndarray, target: np.ndarray) -> np.ndarray:
        return np.linalg.norm(job.likelihood.residuals(simulated) - target, axis=-1)

    def trial(index: int) -> list[float]:
        rng, truth = job.rng("trial", index), [x[truths[index]] for x in source]
        others = rng.permutation(np.delete(np.arange(total), truths[index]))[:size]
        target = job.likelihood.residuals(truth[1]) + rng.normal(size=len(truth[1]))
        members = Members(*(x[others] for x in start))
        if size > 1:
            with contextlib.suppress(NoSurvivorsError):
                members = smooth(linear or simulate, members, target, f"truth {index + 1}, ")
                shares = map(coverage.covered, members, truth, weights)
                misfits = (misfit(x, target) for x in (members.simulated, truth[1]))
                return [*shares, coverage.covered(*misfits)]
        return [0.0] * len(coverage.QUANTITIES)

    # Trials with fewer members than the run understate its coverage, and need no further caution.
    found, failures = coverage.measure(trial, len(truths), job.progress, size == total - 1)
    return found | {"members_tested": 0 if linear else found["truths"] * size}, failures


def _informed(job: Job, members: Members) -> float:
    """Return the effective number of directions in which the data tell these members apart."""
    singular = _components(job.likelihood.residuals(members.simulated))[1]
    return float(np.sum(singular**2 / (1 + singular**2)))


def _linear_fit(job: Job, start: Members, end: Members) -> Callable[..., Members] | None:
    """Return a linear stand-in for forward, if one reproduces the first and the last rounds."""
    if 2 * start.parameters.shape[1] > len(start.parameters):
        return None
    centre, scale = start.parameters.mean(0), start.parameters.std(0) + np.finfo(float).tiny
    mean = start.simulated.mean(0)
    slopes = np.linalg.lstsq((start.parameters - centre) / scale, start.simulated - mean)[0]

    def simulate(name: str, parameters: Parameters) -> Members:
        return Members(parameters, mean + (parameters - centre) / scale @ slopes)

    residuals = job.likelihood.residuals
    errors = [residuals(simulate("", x).simulated) - residuals(y) for x, y in (start, end)]
    largest = np.linalg.norm(np.concatenate(errors), axis=1).max()
    return simulate if largest < MAX_NONLINEARITY else None


def inflations(singular: Float[np.ndarray, " component"], rounds: int) -> list[float]:
    """Return inflations that fall geometrically, so that precise data are approached gently.

    The first is the mean variance of the leading components in units of the noise, much as in
    Rafiee and Reynolds, 2017.
    """
    first = max(rounds, np.mean(singular[singular >= min(1, singular[0])]) ** 2)
    if first == rounds or rounds == 1:
        return [float(rounds)] * rounds
    total = functools.partial(np.polyval, np.ones(rounds))
    ratio = brentq(lambda ratio: total(ratio) - first, 1, first ** (1 / (rounds - 1)) + 1)
    return list(first / ratio ** np.arange(rounds))


def _update(
    old: Parameters, residuals: Simulated, inflation: float, localise: bool, rng: Any
) -> Parameters:
    """Make one Kalman update, with the noise's variance multiplied by `inflation`."""
    scores, singular, directions = _components(residuals)
    noise = rng.normal(size=scores.shape)
    innovations = np.sqrt(inflation) * (noise - noise.mean(0)) - residuals @ directions.T
    weights = innovations * singular / (singular**2 + inflation) / np.sqrt(len(old) - 1)
    moved = old.copy()
    for start in range(0, moved.shape[1], COLUMNS):
        part = moved[:, start : start + COLUMNS]
        anomalies = part - part.mean(0)
        covariances = scores.T @ anomalies
        if localise:
            covariances *= _taper(covariances, anomalies)
        part += weights @ covariances
    return moved


def _taper(covariances: np.ndarray, anomalies: Parameters) -> np.ndarray:
    """Shrink each correlation of a parameter with a component by its share of sampling noise.

    This is localisation by correlation, so it needs no distances and serves scalars and rates too.
    """
    members, components = len(anomalies), len(covariances)
    total, tiny = np.sum(anomalies**2, 0), np.finfo(float).tiny
    noise = total / (members - 1)
    spare = members - 1 - components
    if spare > components:  # what the components leave is known
        noise = (total - np.sum(covariances**2, 0)).clip(0) / spare
    signal = (covariances**2 - noise).clip(0)
    return signal / (signal + noise + tiny)


def _components(residuals: Simulated) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    anomalies = (residuals - residuals.mean(0)) / np.sqrt(len(residuals) - 1)
    scores, singular, directions = np.linalg.svd(anomalies, full_matrices=False)
    kept = slice(max(1, min(len(residuals) - 1, np.sum(singular > 1e-3 * min(1, singular[0])))))
    return scores[:, kept], singular[kept], directions[kept]


def _draw(prior: Prior, members: int, rng: np.random.Generator, alone: bool = True) -> Drawn:
    """Draw the latent where there is one, and otherwise the inputs or their logarithms.

    A Gaussian field is updated directly: its values are correlated with the observations, as
    localisation needs, while the white noise behind them hardly is.
    """
    if prior.parts:
        given = [count(wrap(p.members)) for p in prior.parts.values() if p.members is not None]
        members = min([members, *given])
        return _joined({name: _draw(p, members, rng, False) for name, p in prior.parts.items()})
    if prior.gaussian_in is None and prior.size:
        latents = coefficients(rng, members, prior.size).astype(float)
        return latents, in_batches(strict(prior.decode), latents[0])
    if prior.members is None:
        stacks = wrap(prior.draw(rng, members))
    else:
        stacks = wrap(prior.members)
        # Members may be ranked, and those of independent unknowns must not be paired by index.
        if members < count(stacks) or not alone:
            stacks = take(stacks, rng.permutation(count(stacks))[:members])
    parameters, split = _joined(each(lambda x: _values(x, prior.gaussian_in != "value"), stacks))
    return parameters, lambda parameters: unwrap(split(parameters))


def _values(stack: np.ndarray, logarithm: bool) -> Drawn:
    """Parametrise the entries that vary. The others, such as inactive cells, keep their values."""
    stack = np.asarray(stack, np.result_type(stack, "f"))
    varied = np.isfinite(stack).all(0) & (stack != stack[0]).any(0)
    values = stack[:, varied].astype(float)
    logarithm &= bool((values > 0).all())

    def inputs(parameters: Parameters) -> np.ndarray:
        result = np.repeat(stack[:1], len(parameters), 0)
        with np.errstate(over="ignore"):  # such a member is dropped when its solve fails
            result[:, varied] = np.exp(parameters) if logarithm else parameters
        return result

    return np.log(values) if logarithm else values, inputs


def _joined(parts: dict[str, Drawn]) -> Drawn:
    ends = np.cumsum([values.shape[1] for values, _ in parts.values()])[:-1]
    maps = {name: inputs for name, (_, inputs) in parts.items()}

    def split(parameters: Parameters) -> dict[str, Any]:
        pieces = np.split(parameters, ends, 1)
        return {name: maps[name](x) for name, x in zip(maps, pieces, strict=True)}

    return np.concatenate([values for values, _ in parts.values()], 1), split
