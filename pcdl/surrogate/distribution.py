"""A model's predictive distribution over whole fields: calibrate it, sample it, and evaluate it."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from pcdl.arrays.stacks import Stacks, cast, count, each
from pcdl.errors import PcdlError
from pcdl.problems import heads
from pcdl.surrogate import error_model, prediction
from pcdl.surrogate.calibration import Calibration, statistics
from pcdl.surrogate.error_model import Condition, ErrorModel
from pcdl.surrogate.metrics import counted
from pcdl.surrogate.runner import Predictions

MANY_SAMPLES = 512  # they give a flow's standard deviation to a few percent


def calibrate(found: Predictions, solutions: Stacks) -> Calibration:
    """Fit the deviations to the errors of `found` and, for a flow about a mean, their joint law."""
    problem, exact = found.problem, found.dimensionless(solutions)
    errors = {name: exact[name] - x for name, x in found.mean.items()}
    joint = found.runner.model.has_mean and problem.energy is not None
    near = set(errors) - set(problem.space.names) if joint and problem.traits.refined else ()
    points = each(counted, heads.prescribed(problem))
    with np.errstate(all="ignore"):
        calibration = Calibration.fit(
            {name: found.indicators.components[name][:, :, points[name]] for name in errors},
            {name: x[:, points[name]] for name, x in errors.items()},
            statistics(found.inputs, found.indicators, found.units),
            near,
        )
    if not calibration.finite:
        raise PcdlError(
            "the standard deviations cannot be calibrated: a prediction, or a derivative of the "
            "energy or of a derived field there, is not finite"
        )
    if not joint:
        return calibration
    found.calibration = calibration
    return replace(calibration, errors=_fit_errors(found, errors))


def draw(found: Predictions, key: PRNGKeyArray, n: int, temperature: float) -> Stacks:
    """Return `n` samples for each input, which spread as the deviation of `found`'s kind."""
    fitted = fitted_errors(found)
    if fitted:
        batched = [_condition(found), np.arange(count(found.stack))]
        errors = found.run(error_model.draws, batched, [fitted, key, temperature], n)
        return found.physical({name: x[:, None] + errors[name] for name, x in found.mean.items()})
    draws, _ = draw_raw(found, key, n, temperature)
    return draws if "raw" in found.kinds else _rescaled(found, draws)


def draw_raw(
    found: Predictions, key: PRNGKeyArray, n: int, temperature: float
) -> tuple[Stacks, Float[np.ndarray, "count sample"]]:
    """Return `n` of the model's own samples for each input, and their log densities."""
    batched = [found.inputs, np.arange(count(found.stack))]
    draws, log_q = found.run(prediction.draws, batched, [key, temperature], n)
    draws = found.physical(cast(found.runner.ordered(draws), float))
    return draws, log_q - _log_jacobian(found)[:, None]


def log_prob(found: Predictions, solutions: Stacks) -> Float[np.ndarray, " count"]:
    """Return the log density of `solutions`, under any fitted errors or else the raw model."""
    fields, fitted = found.dimensionless(solutions), fitted_errors(found)
    if fitted:
        errors = {name: x - found.mean[name] for name, x in fields.items()}
        log_q = found.run(error_model.log_prob, [_condition(found), errors], [fitted])
    else:
        log_q = found.run(prediction.log_prob, [found.inputs, fields])
    return log_q - _log_jacobian(found)


def fitted_errors(found: Predictions) -> ErrorModel | None:
    """Return the calibration's model of the errors, if it applies to `found`'s kind of spread."""
    return found.calibration.errors if found.calibration and "residual" in found.kinds else None


def _condition(found: Predictions) -> Condition:
    indicators = found.indicators
    return Condition(found.inputs, found.std("residual"), indicators.estimates, indicators.residual)


def _fit_errors(found: Predictions, errors: Stacks) -> ErrorModel:
    condition, space = _condition(found), found.problem.space
    slopes = error_model.slopes(errors, condition.estimates)
    rest = {name: errors[name] - x for name, x in error_model.shifts(slopes, condition).items()}
    unknowns = {name: rest.pop(name) for name in space.names}
    latents = found.run(error_model.latents, [condition, unknowns])
    prescribed, scaled = heads.prescribed(found.problem), {}
    for name, x in rest.items():
        with np.errstate(all="ignore"):  # in inactive cells
            ratio = np.nan_to_num(x / condition.std[name], posinf=0, neginf=0)
        scaled[name] = np.where(prescribed[name], 0, ratio)
    return error_model.fit(latents, scaled, slopes, condition.residual, space.free.sum())


def _rescaled(found: Predictions, draws: Stacks) -> Stacks:
    """Scale the deviations of raw `draws` from the mean to the calibrated standard deviation."""
    mean, std = found.physical(found.mean), found.deviations()
    raw = each(np.sqrt, cast(found.sampled(MANY_SAMPLES).variance, float))
    prescribed, result = heads.prescribed(found.problem), {}
    for name, size in found.physical(found.runner.ordered(raw), offsets=False).items():
        varies = (size != 0) & ~prescribed[name]
        # A deviation that is not finite must reach the samples, and not pass for zero.
        size = np.where(np.isinf(size), np.nan, size)
        factor = np.divide(std[name], size, np.zeros_like(mean[name]), where=varies)
        centre = mean[name][:, None]
        result[name] = centre + factor[:, None] * (draws[name] - centre)
    return result


def _log_jacobian(found: Predictions) -> Float[np.ndarray, " count"]:
    """Return the log-determinant of the map from dimensionless to physical unknowns."""
    poissons = found.problem.space.poissons
    sizes = found.physical({p.name: np.ones(count(found.stack)) for p in poissons}, offsets=False)
    return np.sum([p.free.sum() * np.log(sizes[p.name]) for p in poissons], 0)
