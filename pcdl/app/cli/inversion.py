"""`invert`: with a config's problem and the solver, or with a trained run."""

import math
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app import launch
from pcdl.app.cli import outputs
from pcdl.app.config.configs import updated
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.inverse.table import read_wells
from pcdl.app.inversion import job
from pcdl.app.model_files import Trained
from pcdl.app.processes import say
from pcdl.backend import devices
from pcdl.errors import PcdlError
from pcdl.inference.learned.model import InverseModel
from pcdl.io import storage, writers
from pcdl.io.formats.options import ReadOptions
from pcdl.io.observations import read_observations
from pcdl.report import figures, maps
from pcdl.report.inversion import write_report

FLAG_KEYS = {"method": "inference.method", "samples": "inference.samples", "seed": "seed"}


def with_config(flags: Namespace, config: ConfigDict, options: ReadOptions) -> dict[str, Any]:
    """Write the posterior and its report, and return the summary to print."""
    given = {key: x for flag, key in FLAG_KEYS.items() if (x := getattr(flags, flag)) is not None}
    config = resolve(launch.fitted(updated(config, given), Path(), True, kept=flags.overrides))
    if flags.noise is not None and not 0 < flags.noise < math.inf:
        raise PcdlError(f"--noise must be a positive standard deviation, not {flags.noise:g}")
    if isinstance(config.inference.forecast, str):
        outputs.protect(config.inference.forecast.rpartition(":")[0])
    grid = Experiment(config).grid
    writers.check_output(flags.output, grid)
    if flags.output.suffix.lower() == writers.SERIES:
        raise PcdlError(f"a posterior is no time series: write .vtr in place of {writers.SERIES}")
    report, picture, checkpoint = map(
        flags.output.with_suffix, (".html", ".png", ".checkpoint.npz")
    )
    for path in (report, picture, checkpoint):
        storage.check_writable(path)
    outputs.release(checkpoint)
    writes = devices.is_first_process()
    if writes and flags.overwrite:
        _remove(checkpoint)

    with _resumable(checkpoint):
        result = job.invert(
            config, flags.input, options, flags.noise, checkpoint if writes else None
        )
    if writes:
        writers.write_arrays(flags.output, result.arrays(), grid)
        write_report(report, picture, result)
        _remove(checkpoint)
    say(f"report: {report}")
    posterior = result.posterior
    return {
        "method": posterior.method,
        "reason": posterior.reason,
        "converged": posterior.converged,
        "failures": list(posterior.failures),
        "diagnostics": {name: _finite(x) for name, x in result.diagnostics.items()},
    }


def with_run(flags: Namespace, trained: Trained, options: ReadOptions) -> dict[str, Any]:
    """Write the posterior and its maps, and return the summary to print."""
    grid, learned = trained.grid, isinstance(trained, InverseModel)
    if learned:
        wells = read_wells(flags.input, options, trained.model.problem, flags.noise)
    else:
        points, readings = read_observations(flags.input, options, grid.ndim)
        wells = {"points": points, "readings": readings, "noise": flags.noise}
        wells["solver"] = flags.solver
    writers.check_output(flags.output, grid)
    storage.check_writable(picture := flags.output.with_suffix(".png"))
    given = {"key": flags.seed, "samples": flags.samples}
    result = trained.invert(**wells, **{name: x for name, x in given.items() if x is not None})
    if devices.is_first_process():
        writers.write_arrays(flags.output, result, grid)
        marks = maps.Marks({"observations": wells["points"]})
        samples = {f"ln K: sample {i}": x for i, x in enumerate(result["log_k"][:2], 1)}
        moments = maps.moments("ln K", result["log_k_mean"], result["log_k_std"])
        figures.save(maps.draw([moments, maps.on_one_scale(samples)], grid, marks), picture)
    residual = float(np.sqrt(np.mean((result["readings"] - wells["readings"]) ** 2)))
    checks = {name: result[name].tolist() for name in ("converged", "misfit") if name in result}
    return {"residual_rms": residual} | checks


@contextmanager
def _resumable(checkpoint: Path) -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, so that the checkpoint is saved, and say how to resume."""
    if checkpoint.exists():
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


def _finite(value: Any) -> Any:
    """Return a number that JSON can hold."""
    return np.asarray(value).item() if np.isfinite(value) else None
