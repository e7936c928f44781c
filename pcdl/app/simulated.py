"""Run a config's inversion with the user's own MODFLOW 6 as the forward model."""

import os
import re
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app import inversion
from pcdl.app.config import limits
from pcdl.app.config.configs import provenance
from pcdl.app.config.keys import KEYS
from pcdl.app.config.resolve import naming
from pcdl.app.infer import infer
from pcdl.app.observed import check_values, plain
from pcdl.app.processes import say
from pcdl.arrays.stacks import Inputs, Stacks, count, masked, take, unwrap, wrap
from pcdl.errors import PcdlError, UntrustedResultWarning, reporting_errors
from pcdl.inference.forecasts import describe_failures, failure_counts
from pcdl.inference.likelihoods import with_defaults
from pcdl.inference.pipeline import check_settings
from pcdl.inference.sensors import label
from pcdl.io.formats import units
from pcdl.io.formats.options import ReadOptions
from pcdl.io.observations import Observations, read_mixed_observations
from pcdl.io.simulator.model import ModflowSimulator
from pcdl.priors.arguments import check_logarithm, numbers
from pcdl.priors.prior import Prior, generator, mapped
from pcdl.priors.scattered import unit_field
from pcdl.report.simulated import Calibration, describe_runs
from pcdl.surrogate.results import own_name
from pcdl.surrogate.saving.own_code import import_function

CORRELATION = ("length_scale", "covariance", "nu", "angle")
SETTINGS = ("method", "samples", "rounds", "localise", "likelihood")
LEVELS = "(hydraulic|piezometric|lake|stream)?(head|stage)s?|pressure|(ground)?waterlevel"
FORECAST_ADVICE = ". With --simulator, its first argument holds the series of the OBS files"
STATES = ("drawdown", "concentration", "temperature")


def model_path(config: ConfigDict) -> Path:
    """Return the model's path, and refuse each key that is invalid or that would be ignored."""
    used = ["physics.aquifer"]
    if config.inference.unknowns is None:
        used += [f"inputs.{name}" for name in ("kind", "mean", "std", *CORRELATION)]
    for key, (default, rule) in KEYS.items():
        if not rule.accepts(config[key]):
            raise PcdlError(f"{key} must be {rule.expected}, not {config[key]!r}")
        matters = key.startswith(("grid.", "physics.", "time.", "inputs.")) and "read." not in key
        if matters and key not in used and not np.array_equal(config[key], default):
            raise PcdlError(
                f"--simulator does not use {key}, so leave it unset. The model is physics.aquifer, "
                "and the prior is either inference.unknowns or a Gaussian field in inputs"
            )
    if not isinstance(config.physics.aquifer, str | os.PathLike):
        raise PcdlError("--simulator runs a model's files: give --config.physics.aquifer=mfsim.nam")
    return Path(config.physics.aquifer)


def read_table(
    path: Path, options: ReadOptions, simulator: ModflowSimulator, noise: float | None
) -> Observations:
    """Read a table with its dates as times, or name the first line that cannot be simulated."""
    model = simulator.inputs
    table = read_mixed_observations(path, options, 2, model.changes, groundwater=True, noise=noise)
    if not any(table.names):
        raise PcdlError(f"{path} needs a column name, with names from the model's OBS files")
    if units.differ(units.of_time(table.header.get("time", "")), model.time_unit):
        raise PcdlError(f"{path}: give the times in {model.time_unit}, since no unit is converted")
    for row, name in enumerate(table.names):
        try:
            check_values(table.values[row : row + 1], table.noise[row : row + 1])
            column, table.times[row] = simulator.locate(name, table.dates[row] or table.times[row])
            _check_meaning(table, row, simulator.template.observations[column - 1], model)
        except PcdlError as error:
            raise table.error(row, str(error)) from None
    return table


def invert(
    config: ConfigDict,
    simulator: ModflowSimulator,
    table: Observations,
    executor: Executor,
    checkpoint: Path | None,
) -> Calibration:
    """Condition a config's unknowns on a table, and forecast. Every check precedes the runs."""
    options, model = {name: config.inference[name] for name in SETTINGS}, simulator.inputs
    check_settings(**options)
    values = options["samples"] * model.active.size
    limits.at_most("samples x the grid's cells", values, limits.MAX_VALUES)
    own = config.inference.forecast
    own = import_function(own) if isinstance(own, str) else own
    prior = _prior(config, simulator)
    draws = wrap(prior.draw(generator(config.seed, "draw"), inversion.PRIOR_DRAWS))
    model.check({label(name): x[0] for name, x in draws.items()})
    names = [name.lower() for name in table.names]
    if options["likelihood"] is not None:
        types = simulator.template.types
        groups = [types[name] for name in names]
        options["likelihood"] = with_defaults(
            options["likelihood"], groups=groups, series=names, times=table.times
        )
    say(f"running {simulator.program} on the model as it is")
    forward, first = simulator.forward(names, table.times), simulator.series({})
    say(
        f"That took {simulator.first_seconds:.2g} s. At least "
        f"{options['samples'] * (options['rounds'] + 1):,} runs will follow, and any that takes "
        f"over {simulator.time_limit:.3g} s is stopped."
    )
    shown = [name for name, series in first.items() if not np.isnan(series).all()]

    def forecast(series: Stacks, inputs: Inputs) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if own:
            with reporting_errors("inference.forecast", FORECAST_ADVICE):
                given = own(dict(series), unwrap(inputs), model.grid).items()
                found = {own_name(name, shown): np.asarray(x, float) for name, x in given}
        return found | {name: series[name] for name in shown}

    forecast(first, take(draws, 0))  # so that a fault in the user's own shows at once
    labels = [f"line {line} ({name})" for line, name in zip(table.lines, table.names, strict=True)]
    options |= {"seed": config.seed, "checkpoint": checkpoint, "labels": labels}
    posterior = infer(forward, prior, table.values, table.noise, executor=executor, **options)
    samples = wrap(posterior.samples)
    members = [take(samples, index) for index in range(count(samples))]
    found = list(map(forecast, executor.map(simulator.series, members), members))
    forecasts = {name: np.stack([x[name] for x in found]) for name in found[0]}
    say(describe_runs(simulator))
    if failure_counts(forecasts):
        warnings.warn(describe_failures(forecasts), UntrustedResultWarning, stacklevel=2)
    active = model.active.reshape(model.shape)
    samples, draws = masked(samples, active, np.nan), masked(draws, active, np.nan)
    return Calibration(config.to_dict(), simulator, table, posterior, samples, draws, forecasts)


def _check_meaning(table: Observations, row: int, words: tuple[str, ...], model: Any) -> None:
    """Refuse a row whose kind, unit or layer is not that of the model's observation of its name."""
    kind, unit = plain(re.split(r"[(\[]", table.kinds[row])[0]), table.units[row]
    observed, own = words[1], ""
    if observed in ("head", "stage"):
        meant, own = LEVELS, model.length_unit
    elif observed in STATES:
        meant = observed
    else:
        meant = f"{plain(observed)}|.*(flow|discharge|rate|exchange|flux)"
        own = units.of_flow(model.length_unit, model.time_unit) if "/" in unit else ""
    if table.has_kinds and kind and not re.fullmatch(meant, kind):
        raise PcdlError(f"the model's {table.names[row]} is of {observed}, not {table.kinds[row]}")
    if observed == "head" and model.cell_words > 1 and "layer" in table.places:
        layer = table.places["layer"][row]
        if not np.isnan(layer) and f"{layer:g}" != words[2]:
            raise PcdlError(f"the model's OBS files put {table.names[row]} in layer {words[2]}")
    if meant == LEVELS and re.search("bgl|bgs|below|btoc", plain(unit)):
        raise PcdlError(f"a level in {unit} is a depth: give its elevation")
    if units.differ(unit, own):
        raise PcdlError(f"it is in {unit}, but the model is in {own}. No unit is converted")


def _prior(config: ConfigDict, simulator: ModflowSimulator) -> Prior:
    """Return the prior of `inference.unknowns`, or else the log-normal K of `inputs`."""
    inputs, model = config.inputs, simulator.inputs
    if config.inference.unknowns is not None:
        with naming("config.inference.unknowns"):
            return simulator.prior(config.inference.unknowns)
    if isinstance(inputs.kind, Mapping):
        return simulator.prior(inputs.kind)
    if inputs.kind != "gaussian" and "inputs.kind" in provenance(config)[1]:
        raise PcdlError("--simulator needs inputs.kind=gaussian, or inference.unknowns")
    with naming("config.inputs"):
        mean, active = numbers("mean", inputs.mean), model.active.reshape(model.shape)
        if mean.shape not in ((), model.shape):
            raise PcdlError(f"mean must be a number or a field of the shape {model.shape}")
        if mean.any():
            check_logarithm("mean", mean)
        else:
            mean = np.log(model.values("K")).reshape(model.shape)
        centres = model.centres.reshape(*model.shape, -1)
        field = unit_field(centres, active, **{name: inputs[name] for name in CORRELATION})

    def log_normal(stack: Any) -> Any:
        logs = mean.astype(stack.dtype) + inputs.std * stack * active
        return stack.__array_namespace__().exp(logs)

    return mapped(log_normal, field, gaussian_in="log")
