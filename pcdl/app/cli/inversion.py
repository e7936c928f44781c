"""`invert`: with a config and pcdl's solver or the user's MODFLOW, or with a trained run."""

import math
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app import gauged, inversion, launch, simulated
from pcdl.app.config.configs import updated
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.model_files import Trained
from pcdl.app.observed import read_table, sensors_of
from pcdl.app.processes import on_first_process, say
from pcdl.backend import devices
from pcdl.backend.batching import core_count
from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.errors import PcdlError
from pcdl.inference.forecasts import failure_counts
from pcdl.inference.learned.model import InverseModel
from pcdl.inference.sensors import observables
from pcdl.io import storage, writers
from pcdl.io.formats.options import ReadOptions
from pcdl.io.simulator.simulator import ModflowSimulator
from pcdl.report import figures
from pcdl.report.groundwater import AquiferReport, SimulatorReport
from pcdl.report.inversion import Inversion, Report
from pcdl.report.learned import posterior_maps

REPORTS: dict[type, type[Report]] = {Aquifer: AquiferReport, ModflowSimulator: SimulatorReport}


def with_config(flags: Namespace, config: ConfigDict, options: ReadOptions) -> dict[str, Any]:
    """Write the posterior and its report, and return the summary to print."""
    given = _given(flags, method="inference.method", samples="inference.samples", seed="seed")
    beside = [flags.output.with_suffix(x) for x in (".html", ".png", ".checkpoint.npz")]
    for path in beside:
        storage.check_writable(path)
    page, picture, checkpoint = beside
    run = _by_simulator if flags.simulator else _by_solver
    with _resumable(checkpoint, flags.overwrite):
        own_checkpoint = checkpoint if devices.is_first_process() else None
        result = run(flags, updated(config, given), options, own_checkpoint)
    arrays = inversion.named_arrays(result, flags.output.suffix.lower() == ".mat")
    on_first_process(writers.write_arrays, flags.output, arrays, result.grid)
    on_first_process(REPORTS.get(type(result.model), Report).write, page, picture, result)
    on_first_process(_remove, checkpoint)
    say(f"report: {page}")
    posterior, diagnostics = result.posterior, result.posterior.diagnostics.items()
    summary = {
        "method": posterior.method,
        "reason": posterior.reason,
        "exact": posterior.exact,
        "accuracy": posterior.accuracy,
        "converged": posterior.converged,
        "failures": list(posterior.failures),
        "failed_forecasts": failure_counts(result.forecasts),
        "diagnostics": {name: x if math.isfinite(x) else None for name, x in diagnostics},
    }
    return summary | {"runs": result.model.runs} if flags.simulator else summary


def _by_solver(
    flags: Namespace, config: ConfigDict, options: ReadOptions, checkpoint: Path | None
) -> Inversion:
    experiment = Experiment(resolve(launch.fitted(config, Path(), True, kept=flags.overrides)))
    writers.check_output(flags.output, experiment.grid)
    if flags.output.suffix.lower() == writers.SERIES:
        raise PcdlError(f"a posterior is no time series: write .vtr in place of {writers.SERIES}")
    aquifer = experiment.config.physics.aquifer
    read = gauged.read_table if aquifer else read_table
    table = read(flags.input, options, aquifer or experiment.problem, flags.noise)
    return inversion.invert(experiment, table, checkpoint)


def _by_simulator(
    flags: Namespace, config: ConfigDict, options: ReadOptions, checkpoint: Path | None
) -> Inversion:
    path, suffix = simulated.model_path(config), flags.output.suffix.lower()
    workers = core_count() if flags.workers is None else flags.workers
    if workers < 1:
        raise PcdlError(f"--workers must be 1 or more, not {workers}")
    if suffix not in writers.ARRAY_WRITERS:
        raise PcdlError(f"--simulator writes {', '.join(writers.ARRAY_WRITERS)}; not {suffix}")
    simulator = ModflowSimulator(path, flags.simulator, flags.time_limit, options.include_root)
    # The simulator is left first, which stops the runs that the pool would wait for.
    with ThreadPoolExecutor(workers) as pool, simulator:
        table = gauged.read_table(flags.input, options, simulator, flags.noise)
        return simulated.invert(config, simulator, table, pool, checkpoint)


def with_run(flags: Namespace, trained: Trained, options: ReadOptions) -> dict[str, Any]:
    """Write the posterior and its maps, and return the summary to print."""
    grid, problem, learned = trained.grid, trained.model.problem, isinstance(trained, InverseModel)
    table = read_table(flags.input, options, problem, flags.noise, k_column=learned)
    fields = dict.fromkeys(problem.space.names, np.ones(problem.time_shape + grid.shape))
    first, *others = observables(problem, fields, {"K": np.ones((1, *grid.shape))})
    kinds = [first, *(kind for kind in others if learned and kind.is_input)]
    sensors = sensors_of(table, kinds, problem, {}, exact_inputs=True)
    is_k = np.array([sensor.kind.is_input for sensor in sensors])
    if is_k.all():
        raise PcdlError(f"{table.origin} has no observations of {first.label}")
    keywords = _given(flags, seed="key", samples="samples")
    if learned:
        bases = np.array([sensor.kind.base or 0 for sensor in sensors])
        with np.errstate(all="ignore"):  # `invert` refuses a K that is not finite
            k = np.where(bases, bases**table.values, table.values)
        keywords["known"] = table.points[is_k], k[is_k]
    else:
        keywords["solver"] = flags.solver
    points, readings = table.points[~is_k], table.values[~is_k]
    picture = flags.output.with_suffix(".png")
    writers.check_output(flags.output, grid)
    storage.check_writable(picture)
    result = trained.invert(points, readings, table.noise[~is_k], **keywords)
    on_first_process(writers.write_arrays, flags.output, result, grid)
    on_first_process(figures.save, posterior_maps(grid, result, points), picture)
    residual = float(np.sqrt(np.mean((result["readings"] - readings) ** 2)))
    names = "exact", "converged", "misfit"
    checks = {name: result[name].tolist() for name in names if name in result}
    return {"residual_rms": residual} | checks


def _given(flags: Namespace, **names: str) -> dict[str, Any]:
    """Return the flags that were given, under these names."""
    return {names[flag]: x for flag, x in vars(flags).items() if flag in names and x is not None}


@contextmanager
def _resumable(checkpoint: Path, overwrite: bool) -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, so that the checkpoint is saved, and say how to resume."""
    if overwrite:
        on_first_process(_remove, checkpoint)
    elif checkpoint.exists():
        say(f"resuming from {checkpoint}; --overwrite would start again")
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            restore.callback(signal.signal, signal.SIGTERM, previous)
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            if checkpoint.exists():
                say(f"stopped and saved in {checkpoint}: run the same command again to resume")
            raise


def _remove(path: Path) -> None:
    with storage.reporting_write_errors(path):
        path.unlink(missing_ok=True)
