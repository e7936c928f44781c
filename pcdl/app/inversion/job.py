"""Run the inversion that a config describes, and name the arrays of its result."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app.config import limits
from pcdl.app.config.functions import import_function
from pcdl.app.experiment import Experiment
from pcdl.app.infer import infer
from pcdl.app.inversion import kinds
from pcdl.app.inversion.forecasts import PERCENTILES, Forecast, Forecaster, is_field
from pcdl.app.inversion.forward import forward_model
from pcdl.arrays.resample import resample
from pcdl.arrays.stacks import LONE_K, Inputs, each, masked, take, unwrap, wrap
from pcdl.grid.grid import Grid
from pcdl.inference.posterior import Posterior
from pcdl.io.formats.options import ReadOptions
from pcdl.io.observations import Observations, read_mixed_observations
from pcdl.problems.system import System
from pcdl.surrogate.results import own_name

PRIOR_DRAWS = 200  # with which the posterior is compared


@dataclass(frozen=True)
class Inversion:
    """Holds a finished inversion. Its stacks of inputs are NaN in inactive cells."""

    config: ConfigDict
    problem: System
    table: Observations
    kinds: list[kinds.Kind]  # of each row
    posterior: Posterior
    samples: Inputs
    prior_samples: Inputs
    forecasts: dict[str, Forecast]
    prior_forecasts: dict[str, Forecast]  # without fields

    @property
    def residuals(self) -> np.ndarray:
        """Simulated less observed, for each sample and row."""
        return self.posterior.simulated - self.table.values

    @property
    def diagnostics(self) -> dict[str, float]:
        return {name: x for name, x in self.posterior.diagnostics.items() if name != "method"}

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays to write, under names that every format allows."""
        arrays: dict[str, np.ndarray] = {}
        for name, values in self._entries():
            name = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
            arrays[own_name(name if name[:1].isalpha() else f"x{name}", arrays)] = np.asarray(
                values
            )
        return arrays

    def _entries(self) -> Iterator[tuple[str, Any]]:
        posterior, wells = self.posterior, list(self.config.physics.wells)
        unknowns = {kinds.label(name): stack for name, stack in self.samples.items()}
        for name in (LONE_K, "K"):
            if name in self.samples and not (self.samples[name] <= 0).any():
                unknowns.setdefault("log_k", np.log(self.samples[name]))
        for name, stack in unknowns.items():
            yield from [(name, stack), (f"{name}_mean", stack.mean(0, float))]
            yield f"{name}_std", stack.std(0, float)
        yield from [("readings", posterior.simulated), ("observed", self.table.values)]
        yield from [("noise", self.table.noise), ("method", [posterior.method])]
        yield from [("converged", posterior.converged), ("chains", posterior.chains)]
        yield from ((f"diagnostic_{name}", x) for name, x in self.diagnostics.items())
        yield from self.problem.coordinates.items()
        yield from [("well_names", wells)] * bool(wells)
        for name, forecast in self.forecasts.items():
            if not is_field(name, forecast.percentiles[0], self.problem.grid):
                yield name, forecast.samples
            for level, values in zip(PERCENTILES, forecast.percentiles, strict=True):
                yield f"{name}_p{level}", values


def invert(
    config: ConfigDict,
    path: Path,
    options: ReadOptions,
    noise: float | None = None,
    checkpoint: Path | None = None,
) -> Inversion:
    """Condition a resolved config's inputs on the table in `path`, and forecast from them.

    `noise` serves the rows that have none. Every check comes before any sampling.
    """
    experiment, settings = Experiment(config), dict(config.inference)
    problem, wells = experiment.problem, config.physics.wells
    grid, transient = problem.grid, bool(problem.time_shape)
    table = read_mixed_observations(path, options, grid.ndim, transient)
    if table.on_map and grid.georeference:
        table = replace(table, points=_from_map(table.points, grid))
    if noise is not None:
        table = replace(table, noise=np.where(np.isnan(table.noise), noise, table.noise))
    limits.at_most(
        "samples x the grid's points", settings["samples"] * grid.x.size, limits.MAX_VALUES
    )

    own, tolerance = settings.pop("forecast"), settings.pop("tolerance")
    forecaster = Forecaster(
        problem, import_function(own) if isinstance(own, str) else own, tolerance
    )
    prior, draws = _prior(experiment)
    problem.checked(unwrap(draws))
    outputs, *_ = forecaster(take(draws, 0))
    row_kinds = kinds.match(table, kinds.observable(problem, draws, take(outputs, None)))
    kinds.check_rows(table, row_kinds, problem, wells)
    forward = forward_model(problem, table, row_kinds, list(wells), tolerance)

    posterior = infer(
        forward,
        prior,
        table.values,
        table.noise,
        seed=config.seed,
        checkpoint=checkpoint,
        **settings,
    )
    samples = wrap(posterior.samples)
    return Inversion(
        config,
        problem,
        table,
        row_kinds,
        posterior,
        masked(samples, grid.active, np.nan),
        masked(draws, grid.active, np.nan),
        forecaster.over(samples, "forecasts"),
        forecaster.over(
            take(draws, slice(settings["samples"])), "the prior's forecasts", fields=False
        ),
    )


def _from_map(points: np.ndarray, grid: Grid) -> np.ndarray:
    """Convert eastings and northings to the grid's x and y. A depth stays as it is."""
    points = points.copy()
    for column, axis in enumerate(grid.axes[:2]):
        start, end = grid.on_map(axis, np.array([0, grid.extent(axis)]))
        points[:, column] = (points[:, column] - start) / (end - start) * grid.extent(axis)
    return points


def _prior(experiment: Experiment) -> tuple[Any, Inputs]:
    """Return the config's prior, or the members of its file, and some draws from it."""
    data = experiment.data
    if data.stored is None:
        return experiment.prior("test"), data.take("test", PRIOR_DRAWS)
    grid, members = experiment.grid, take(data.stored, slice(None))
    members = masked(
        each(lambda k: resample(k, grid.shape, grid.centring), members), grid.active, 1
    )
    return unwrap(members), take(members, slice(PRIOR_DRAWS))
