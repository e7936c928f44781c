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
from pcdl.app.config.configs import provenance
from pcdl.app.config.keys import KEYS
from pcdl.app.config.resolve import naming
from pcdl.app.gauged import LEVELS, own_unit
from pcdl.app.observed import plain
from pcdl.app.processes import say
from pcdl.arrays.stacks import Inputs, Stacks, count, masked, take, unwrap, wrap
from pcdl.equations.aquifers.unknowns import CORRELATION
from pcdl.errors import PcdlError, UntrustedResultWarning, reporting_errors
from pcdl.inference.forecasts import describe_failures, failure_counts
from pcdl.inference.sensors import Observable, Sensor, label
from pcdl.io.observations import Observations
from pcdl.io.simulator.simulator import ModflowSimulator
from pcdl.priors.arguments import check_logarithm, numbers
from pcdl.priors.prior import Prior, generator, mapped
from pcdl.priors.scattered import unit_field
from pcdl.report.inversion import Inversion
from pcdl.surrogate.results import own_name

LEVEL_WORDS = "(hydraulic|piezometric|lake|stream)?(head|stage)s?|pressure|(ground)?waterlevel"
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


def invert(
    config: ConfigDict,
    simulator: ModflowSimulator,
    table: Observations,
    executor: Executor,
    checkpoint: Path | None,
) -> Inversion:
    """Condition a config's unknowns on a table, and forecast. Every check precedes the runs."""
    sensors = _sensors(table, simulator)
    inversion.check_inference(config, simulator.active.size)
    own, prior = inversion.own_forecast(config), _prior(config, simulator)
    draws = wrap(prior.draw(generator(config.seed, "draw"), inversion.PRIOR_DRAWS))
    simulator.changed_files({label(name): x[0] for name, x in draws.items()})  # as a check
    say(f"running {simulator.program} on the model as it is")
    names = [sensor.well for sensor in sensors]
    forward, first = simulator.forward(names, table.times), simulator.series({})
    runs = config.inference.samples * (config.inference.rounds + 1)
    say(
        f"That took {simulator.first_seconds:.2g} s. At least {runs:,} runs will follow, and any "
        f"that takes over {simulator.time_limit:.3g} s is stopped."
    )
    shown = [name for name, series in first.items() if not np.isnan(series).all()]
    sites = inversion.hydrograph_sites(table, sensors)

    def forecast(series: Stacks, inputs: Inputs) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if own:
            with reporting_errors("inference.forecast", FORECAST_ADVICE):
                given = own(dict(series), unwrap(inputs), simulator.grid).items()
                found = {own_name(name, shown): np.asarray(x, float) for name, x in given}
        return found | {name: series[name] for name in shown}

    forecast(first, take(draws, 0))  # so that a fault in the user's own shows at once
    posterior = inversion.condition(config, table, sensors, forward, prior, checkpoint, executor)
    samples = wrap(posterior.samples)
    members = [take(samples, index) for index in range(count(samples))]
    found = list(map(forecast, executor.map(simulator.series, members), members))
    forecasts = {name: np.stack([x[name] for x in found]) for name in found[0]}
    say(simulator.describe_runs())
    if failure_counts(forecasts):
        warnings.warn(describe_failures(forecasts), UntrustedResultWarning, stacklevel=2)
    hydrographs = np.stack([forecasts[names[row]] for row in sites.values()], -1)
    active = simulator.active.reshape(simulator.shape)
    return Inversion(
        config.to_dict(),
        simulator,
        None,
        table,
        sensors,
        posterior,
        masked(samples, active, np.nan),
        masked(draws, active, np.nan),
        forecasts | {"hydrographs": hydrographs},
        {},
        [name for name in forecasts if name not in names],  # the others have hydrographs
        {"times": simulator.times, "site_names": list(sites)},
    )


def _sensors(table: Observations, simulator: ModflowSimulator) -> list[Sensor]:
    """Return what each row observes, or name the first line that cannot be simulated."""
    if not any(table.names):
        raise PcdlError(f"{table.origin} needs a column name, with names from the OBS files")
    sensors = []
    for row, name in enumerate(table.names):
        with table.naming(row):
            table.check_values(row)
            column, table.times[row] = simulator.locate(name, table.times[row])
            words = simulator.template.observations[column - 1]
            name, observed = words[:2]
            _check_kind(table, row, observed)
            cell, layer = simulator.cell_of(words), table.places[row].get("layer")
            if cell and not simulator.is_unstructured and layer not in (None, cell[0] + 1):
                raise PcdlError(f"the model's OBS files put {name} in layer {cell[0] + 1}")
            kind, unit = Observable(observed, observed, False), table.units[row]
            if observed in LEVELS or ("/" in unit and observed not in STATES):
                table.units[row] = own_unit(simulator, kind, unit)
        sensors.append(Sensor(kind, np.zeros(0), name, table.times[row]))
    return sensors


def _check_kind(table: Observations, row: int, observed: str) -> None:
    """Refuse a row whose kind is not that of the model's observation of its name."""
    meant = f"{plain(observed)}|.*(flow|discharge|rate|exchange|flux)"
    if observed in ("head", "stage"):
        meant = LEVEL_WORDS
    elif observed in STATES:
        meant = observed
    kind = plain(re.split(r"[(\[]", table.kinds[row])[0])
    if table.has_kinds and kind and not re.fullmatch(meant, kind):
        raise PcdlError(f"the model's {table.names[row]} is of {observed}, not {table.kinds[row]}")


def _prior(config: ConfigDict, model: ModflowSimulator) -> Prior:
    """Return the prior of `inference.unknowns`, or else the log-normal K of `inputs`."""
    inputs = config.inputs
    if config.inference.unknowns is not None:
        with naming("config.inference.unknowns"):
            return model.prior(config.inference.unknowns)
    if isinstance(inputs.kind, Mapping):
        return model.prior(inputs.kind)
    if inputs.kind != "gaussian" and "inputs.kind" in provenance(config)[1]:
        raise PcdlError("--simulator needs inputs.kind=gaussian, or inference.unknowns")
    with naming("config.inputs"):
        mean, active = numbers("mean", inputs.mean), model.active.reshape(model.shape)
        if mean.shape not in ((), model.shape):
            raise PcdlError(f"mean must be a number or a field of the shape {model.shape}")
        if mean.any():
            check_logarithm("mean", mean)
        else:
            mean = np.log(model.values("k")).reshape(model.shape)
        centres = model.centres.reshape(*model.shape, -1)
        field = unit_field(centres, active, **{name: inputs[name] for name in CORRELATION})

    def log_normal(stack: Any) -> Any:
        logs = mean.astype(stack.dtype) + inputs.std * stack * active
        return stack.__array_namespace__().exp(logs)

    return mapped(log_normal, field, gaussian_in="log")
