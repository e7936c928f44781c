"""Run the inversion that a config describes, and name the arrays of its result."""

import unicodedata
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app.config import limits
from pcdl.app.experiment import Experiment
from pcdl.app.gauged import gauges_of
from pcdl.app.infer import infer
from pcdl.app.observed import sensors_of
from pcdl.app.processes import say
from pcdl.app.progress import SavedProgress
from pcdl.arrays.resample import resample
from pcdl.arrays.stacks import Inputs, count, each, masked, take, unwrap, wrap
from pcdl.equations.aquifers import gauges
from pcdl.errors import PcdlError
from pcdl.grid.georeference import sign_on_map
from pcdl.grid.grid import Grid
from pcdl.inference.forecasts import PERCENTILES, Forecaster, failure_counts, percentiles
from pcdl.inference.likelihoods import with_defaults
from pcdl.inference.pipeline import check_settings
from pcdl.inference.posterior import Posterior
from pcdl.inference.sensors import Sensor, forward_function, label, observables
from pcdl.io.modflow.loading import ROUTE
from pcdl.io.observations import Observations
from pcdl.priors.prior import generator
from pcdl.problems.system import System
from pcdl.report.inversion import MAX_HYDROGRAPHS, Inversion
from pcdl.solvers.solve import quiet_failures, solve
from pcdl.surrogate.results import own_name
from pcdl.surrogate.saving.own_code import import_function

PRIOR_DRAWS = 200  # with which the posterior is compared
MATLAB_LETTERS = 55  # of a name, which leaves room for its endings


def invert(experiment: Experiment, table: Observations, checkpoint: Path | None) -> Inversion:
    """Condition a config's inputs on a table, and forecast. Every check precedes the sampling."""
    config, problem, grid = experiment.config, experiment.problem, experiment.grid
    aquifer, wells = config.physics.aquifer, config.physics.wells
    tolerance = config.inference.tolerance
    check_inference(config, grid.x.size)
    forecaster = Forecaster(problem, own_forecast(config), tolerance, SavedProgress())
    prior, draws = _prior(experiment)
    problem.checked(unwrap(draws))
    axes: dict[str, Any] = dict(problem.coordinates)
    if wells:
        axes["well_names"] = list(wells)
    if aquifer:
        sensors, found = gauges_of(table, aquifer, draws)
        forward = gauges.forward_function(aquifer, found, tolerance)
        sites = hydrograph_sites(table, sensors) if problem.time_shape else {}
        forecaster.summary = gauges.summary_function(aquifer, [found[x] for x in sites.values()])
        if sites:
            axes["site_names"] = list(sites)
    else:
        known = observables(problem, forecaster.shapes(take(draws, 0)), draws)
        sensors = sensors_of(table, known, problem, wells)
        forward = forward_function(problem, wells, sensors, tolerance)
        if table.on_map:
            forward = _on_map(forward, sensors, grid)
    forecaster(take(draws, 0))  # so that a fault in the user's forecast shows before the sampling
    try:
        posterior = condition(config, table, sensors, forward, prior, checkpoint)
    except PcdlError as error:
        advice = _why_unsolved(problem, draws) if aquifer else ""
        if advice:
            raise PcdlError(f"{error}. At the prior's median, {advice}") from None
        raise
    samples, before = wrap(posterior.samples), take(draws, slice(config.inference.samples))
    forecasts = forecaster.over(samples, "forecasts")
    if aquifer and (posterior.diagnostics["failed_solves"] or failure_counts(forecasts)):
        say(f"pcdl's solver failed for some samples. {ROUTE}")
    return Inversion(
        config.to_dict(),
        aquifer or problem,
        grid,
        table,
        sensors,
        posterior,
        masked(samples, grid.active, np.nan),
        masked(draws, grid.active, np.nan),
        forecasts,
        forecaster.over(before, "the prior's forecasts", fields=False),
        [*forecaster.own_names, "head"] if aquifer else list(forecasts),
        axes,
    )


def condition(
    config: ConfigDict,
    table: Observations,
    sensors: list[Sensor],
    forward: Callable,
    prior: Any,
    checkpoint: Path | None,
    executor: Executor | None = None,
) -> Posterior:
    """Return the posterior by a config's `inference` settings, whatever the forward model is."""
    options = _sampler_options(config)
    if options["likelihood"] is not None:
        sites = {row: title for title, rows in table.sites(sensors).items() for row in rows}
        options["likelihood"] = with_defaults(
            options["likelihood"],
            groups=[sensor.kind.label for sensor in sensors],
            series=[sites[row] for row in range(len(sensors))],
            times=np.where([sensor.kind.is_input for sensor in sensors], np.nan, table.times),
        )
    rows = zip(table.lines, table.names, strict=True)
    options["labels"] = [f"line {line} ({name})" if name else f"line {line}" for line, name in rows]
    options |= {"seed": config.seed, "checkpoint": checkpoint, "executor": executor}
    return infer(forward, prior, table.values, table.noise, **options)


def check_inference(config: ConfigDict, points: int) -> None:
    check_settings(**_sampler_options(config))
    values = config.inference.samples * points
    limits.at_most("samples x the grid's points", values, limits.MAX_VALUES)


def own_forecast(config: ConfigDict) -> Callable | None:
    own = config.inference.forecast
    return import_function(own) if isinstance(own, str) else own


def hydrograph_sites(table: Observations, sensors: list[Sensor]) -> dict[str, int]:
    """Return the first row of each site whose whole series is kept, by the site's title."""
    return {title: rows[0] for title, rows in list(table.sites(sensors).items())[:MAX_HYDROGRAPHS]}


def _sampler_options(config: ConfigDict) -> dict[str, Any]:
    others = "unknowns", "forecast", "tolerance"
    return {name: x for name, x in config.inference.items() if name not in others}


def _why_unsolved(problem: System, draws: Inputs) -> str:
    """Return why an aquifer has no solution for the median of these inputs, or "" if it has one."""
    with quiet_failures(True):
        status = solve(problem, unwrap(each(lambda x: np.median(x, 0), draws))).status
    advice = status.advice if status else ""
    return f"{advice}. {ROUTE}" if advice and ROUTE not in advice else advice


def _on_map(forward: Callable, sensors: list[Sensor], grid: Grid) -> Callable:
    """Return the forward function whose readings of components follow the map."""
    signs = [sign_on_map(sensor.kind.name, grid.georeference) for sensor in sensors]
    return lambda inputs: forward(inputs) * np.array(signs)


def named_arrays(result: Inversion, for_matlab: bool = False) -> dict[str, np.ndarray]:
    """Return a result's arrays, with a list of the names that had to change."""
    stems: dict[str, str] = {}
    for name in (*map(label, result.samples), *result.forecasts):
        stem = _stem(name)
        if for_matlab and not (stem.isascii() and len(stem) <= MATLAB_LETTERS):
            stem = f"array_{len(stems) + 1}"
        stems.setdefault(name, own_name(stem, stems.values()))
    arrays: dict[str, np.ndarray] = {}
    for name, values in _entries(result, stems):
        arrays[own_name(name, arrays)] = np.asarray(values)
    return arrays


def _stem(name: str) -> str:
    """Join the words of a name, in any script, by underscores."""
    kept = (x if x.isdecimal() or unicodedata.category(x)[0] in "LM" else " " for x in name)
    stem = "_".join("".join(kept).split())
    return stem if stem[:1].isalpha() else f"x{stem}"


def _entries(result: Inversion, stems: dict[str, str]) -> Iterator[tuple[str, Any]]:
    posterior, samples = result.posterior, result.samples
    unknowns = {stems[label(name)]: stack for name, stack in samples.items()}
    if "K" in unknowns and not (unknowns["K"] <= 0).any():
        unknowns.setdefault("log_k", np.log(unknowns["K"]))
    for name, stack in unknowns.items():
        yield name, stack
        yield f"{name}_mean", stack.mean(0, float)
        yield f"{name}_std", stack.std(0, float)
    yield from {
        "readings": posterior.simulated,
        "observed": posterior.observed,
        "noise": posterior.noise,
        "lines": result.table.lines,
        "method": [posterior.method],
        "exact": posterior.exact,
        "converged": posterior.converged,
        "chains": posterior.chains,
        **{f"diagnostic_{name}": x for name, x in posterior.diagnostics.items()},
        **result.axes,
    }.items()
    for name, stack in result.forecasts.items():
        if not result.is_field(name):
            yield stems[name], stack
        for level, values in zip(PERCENTILES, percentiles(stack), strict=True):
            yield f"{stems[name]}_p{level}", values
    for name, failed in failure_counts(result.forecasts).items():
        yield f"{stems[name]}_failed", failed
    changed = {name: stem for name, stem in stems.items() if stem != name}
    if changed:
        yield "given_names", list(changed)
        yield "array_names", list(changed.values())


def _prior(experiment: Experiment) -> tuple[Any, Inputs]:
    """Return the config's prior, or the members of its file, and some draws from it."""
    data, grid = experiment.data, experiment.grid
    if data.stored is None:
        return experiment.prior("test"), data.take("test", PRIOR_DRAWS)
    members = each(lambda k: resample(k, grid.shape, grid.centring), take(data.stored, slice(None)))
    members = masked(members, grid.active, 1)
    order = generator(experiment.config.seed, "order").permutation(count(members))
    return unwrap(members), take(members, order[:PRIOR_DRAWS])
