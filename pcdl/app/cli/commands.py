"""Carry out each command: read its files, call the library, and write its results.

Solvers and figures are imported by the commands that need them, so that `predict` starts quickly.
"""

import functools
import json
import warnings
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app import folder, launch, runs
from pcdl.app.cli import groundwater, outputs, process, simulation
from pcdl.app.config import limits
from pcdl.app.config.configs import get_config, parse_value, split_name
from pcdl.app.config.resolve import resolve
from pcdl.app.data import open_inputs, read_solved
from pcdl.app.experiment import Experiment
from pcdl.app.processes import on_first_process
from pcdl.arrays.stacks import take
from pcdl.backend import devices
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.grid import Grid
from pcdl.io import files, storage, writers
from pcdl.io.formats.options import ReadOptions
from pcdl.io.record import LEFT_OUT, as_output
from pcdl.priors.prior import generator
from pcdl.surrogate.results import with_coordinates
from pcdl.surrogate.saving.integrity import is_saved_surrogate
from pcdl.surrogate.trained import Surrogate

GENERATED = 64
PROPAGATED = 10_000
LEAST_SOLVES = 64


def train(flags: Namespace) -> None:
    if flags.simplify:
        flags.overrides["inputs.read.simplify"] = "True"
    if not flags.config:
        runs.resume(flags.workdir, _overrides(flags), flags.trust, flags.overwrite)
        return
    file, variant = split_name(flags.config)
    workdir = flags.workdir or Path("runs", "_".join(filter(None, [Path(file).stem, variant])))
    config = launch.fitted(_config(flags), workdir, flags.overwrite, kept=flags.overrides)
    launch.train(config, workdir, flags.overwrite)


def predict(flags: Namespace) -> None:
    surrogate = _load(flags)
    inputs, left_out = _open(flags, surrogate)
    writers.check_output(flags.output, surrogate.grid)
    options = ("level", "simultaneous", "tolerance", "spread", "resample")
    result = surrogate.predict(
        take(inputs, slice(None)), **{name: getattr(flags, name) for name in options}
    )
    arrays = result | as_output(left_out)
    on_first_process(writers.write_arrays, flags.output, arrays, surrogate.grid)
    if "repaired" in result:
        _print({"repaired": np.flatnonzero(result["repaired"]).tolist()})


def evaluate(flags: Namespace) -> None:
    surrogate = _load(flags)
    pairs, left_out = read_solved(flags.input, _read_options(flags), surrogate.model.problem)
    workdir = folder.locate(flags.workdir)
    if not is_saved_surrogate(workdir):
        Experiment(folder.read_config(workdir)).warn_if_seen(flags.input)
    scores = surrogate.evaluate(*pairs, spread=flags.spread)
    scores.pop("reliability", None)
    if left_out:
        scores[LEFT_OUT] = left_out
    _print(scores)


def simulate(flags: Namespace) -> None:
    size = _numbers(flags.size, "--size=WIDTH,HEIGHT[,DEPTH]", (2, 3)) if flags.size else ()
    if flags.input.suffix.lower() == ".nam":
        arrays, grid, summary = groundwater.simulate(flags, _read_options(flags))
    else:
        arrays, grid, summary = simulation.simulate(
            flags, _read_options(flags), _overrides(flags), size
        )
    on_first_process(writers.write_arrays, flags.output, arrays, grid)
    _print(summary)


def inspect(flags: Namespace) -> None:
    options = _read_options(flags)
    record = files.record_of(flags.input, options)
    k, block = record.values, record.values.shape[1:]
    summary: dict[str, Any] = {}
    if record.axes == "xyz":
        summary["cells"] = dict(zip("xyz", reversed(block), strict=True))
        if "d" not in (options.axes or ""):  # as `read` gives them
            k = record.masked(2)
    counts = dict(zip(("columns", "rows", "layers"), k.shape[:0:-1], strict=False))
    fields = np.ma.masked_invalid(k.reshape(len(k), -1))
    ranges = {name: getattr(fields, name)(1).tolist() for name in ("min", "mean", "max")}
    summary |= {
        "centring": record.centring,
        "size": {axis: float(sizes.sum()) for axis, sizes in record.sizes.items()},
        "active_cells": None if record.has_data is None else int(record.has_data.sum()),
        "directions": list(record.directions),
        "wells": list(record.wells),
        "left_out": record.left_out,
    }
    known = {name: value for name, value in summary.items() if value}
    _print({"count": len(k), **dict(reversed(counts.items())), **ranges, **known})


def generate(flags: Namespace) -> None:
    config, count = resolve(_config(flags)), GENERATED if flags.count is None else flags.count
    limits.check_held(config, "--count", count)
    experiment = Experiment(config)
    writers.check_output(flags.output, experiment.grid)
    k = experiment.prior("test").draw(generator(config.seed, "draw"), count)
    fields = {name: x for name, x in experiment.solve(k).items() if x.ndim > 1}
    solutions = with_coordinates(fields, experiment.problem)
    on_first_process(writers.write_pairs, flags.output, k, solutions, experiment.grid)


def finetune(flags: Namespace) -> None:
    reading = {f"inputs.read.{name}": value for name, value in vars(_read_options(flags)).items()}
    overrides = reading | {"inputs.resample": flags.resample} | _overrides(flags)
    runs.finetune(
        flags.workdir,
        flags.input,
        flags.output,
        overrides,
        trust=flags.trust,
        overwrite=flags.overwrite,
    )


def propagate(flags: Namespace) -> None:
    from pcdl.app.studies import correction, propagation

    if flags.input and flags.count is not None:
        raise PcdlError("give --input or --count, not both")
    if flags.solves and flags.solves < LEAST_SOLVES:
        raise PcdlError(f"--solves must be 0, or {LEAST_SOLVES} or more, not {flags.solves}")
    stem = flags.output.with_suffix("")
    for figure in (*propagation.MOMENTS, "densities"):
        storage.check_writable(Path(f"{stem}_{figure}.png"))
    surrogate, count = _load(flags), PROPAGATED if flags.count is None else flags.count
    inputs, left_out = _open(flags, surrogate) if flags.input else (count, [])
    grid, fields = surrogate.grid, surrogate.fields
    writers.check_output(flags.output, grid)
    points = [_active_point(grid, (x, y, 0.5)) for x, y in propagation.PAPER_POINTS]
    if flags.points:
        form = "--points={0}[:{0}...]".format(",".join("XYZ"[: grid.ndim]))
        points = [tuple(_numbers(point, form, (grid.ndim,))) for point in flags.points.split(":")]
    run = functools.partial(surrogate.propagate, inputs, points=points, seed=flags.seed)
    solve = None
    try:
        if flags.compare or flags.solves:
            experiment = Experiment(runs.runnable_config(flags.workdir, flags.trust))
            solve = correction.or_nan(experiment.solve, surrogate)
    except PcdlError as error:
        if flags.compare:
            raise
        message = f"the moments keep the surrogate's bias, and have no intervals: {error}"
        warnings.warn(message, PcdlWarning, stacklevel=1)
    reference = run(solver=solve) if flags.compare else None
    repeats = [run(noise_seed=repeat, spread=flags.spread) for repeat in range(flags.repeats)]
    arrays, distances = propagation.summarise(repeats, reference, fields)
    if solve and flags.solves:
        budget = flags.solves, flags.seed
        if flags.input:
            arrays |= correction.over_file(surrogate, solve, inputs, arrays, *budget, flags.spread)
        else:
            arrays |= correction.over_prior(surrogate, solve, count, *budget)
    noted = arrays | as_output(left_out)
    on_first_process(writers.write_arrays, flags.output, noted, grid)
    on_first_process(propagation.draw, arrays, fields, points, grid, stem)
    if distances:
        _print(distances)


def invert(flags: Namespace) -> None:
    from pcdl.app.cli import inversion

    if flags.simulator or flags.config:
        _print(inversion.with_config(flags, _config(flags), _read_options(flags)))
    else:
        _print(inversion.with_run(flags, _load_any(flags), _read_options(flags)))


def export(flags: Namespace) -> None:
    on_first_process(_load(flags).export, flags.output)


def compare(flags: Namespace) -> None:
    from pcdl.app.studies import comparison

    if not flags.output:
        print(comparison.as_markdown(comparison.table(flags.runs)))
        return
    if flags.output.suffix.lower() not in comparison.FORMATS:
        raise PcdlError(f"--output must end in one of {', '.join(comparison.FORMATS)}")
    with outputs.guarding(flags.output, None):
        text = comparison.FORMATS[flags.output.suffix.lower()](comparison.table(flags.runs))
        storage.write_text(flags.output, text + "\n")


def study_data(flags: Namespace) -> None:
    from pcdl.app.studies import sweeps

    sizes = _numbers(flags.sizes, "--sizes=512,1024", kind=int)
    _print(sweeps.data_study(_config(flags), flags.workdir, sizes, flags.seeds))


def study_beta(flags: Namespace) -> None:
    from pcdl.app.studies import sweeps

    betas = _numbers(flags.betas, "--betas=100,150")
    _print(sweeps.beta_study(_config(flags), flags.workdir, betas, flags.seeds))


WRITE_ARRAYS = (predict, simulate, generate, propagate, invert)
OTHERS = (train, evaluate, inspect, finetune, export, compare, study_data, study_beta)


def run(flags: Namespace) -> None:
    process.join_cluster()
    process.configure()
    (command,) = (c for c in WRITE_ARRAYS + OTHERS if c.__name__ == flags.command.replace("-", "_"))
    limits.check_flags(vars(flags))
    if command not in (*WRITE_ARRAYS, export):  # run folders have their own checks
        command(flags)
        return
    if command is not export:
        writers.check_output(flags.output)
    with outputs.guarding(flags.output, getattr(flags, "input", None)):
        command(flags)


def _overrides(flags: Namespace) -> dict[str, Any]:
    return {key: parse_value(key, text) for key, text in flags.overrides.items()}


def _config(flags: Namespace) -> ConfigDict:
    config = get_config(flags.config, _overrides(flags))
    outputs.protect_named(config)
    return config


def _read_options(flags: Namespace) -> ReadOptions:
    return ReadOptions(
        **{name: x for name, x in vars(flags).items() if name in vars(files.DEFAULTS)}
    )


def _active_point(grid: Grid, fractions: Sequence[float]) -> tuple[float, ...]:
    """Return the point at these fractions of the domain, or the nearest active cell's centre."""
    point = [share * grid.extent(axis) for share, axis in zip(fractions, grid.axes, strict=False)]
    if grid.active is None:
        return tuple(point)
    centres = np.stack([grid.coordinate(axis)[grid.active] for axis in grid.axes], 1)
    return tuple(centres[np.linalg.norm(centres - point, axis=1).argmin()].tolist())


def _open(flags: Namespace, surrogate: Surrogate) -> tuple[Any, list[str]]:
    return open_inputs(flags.input, _read_options(flags), surrogate.model.problem)


def _load(flags: Namespace) -> Surrogate:
    return runs.need_surrogate(_load_any(flags), flags.command)


def _load_any(flags: Namespace) -> Any:
    outputs.protect_run(folder.locate(flags.workdir))
    options = _read_options(flags)
    return runs.load(
        flags.workdir, trust=flags.trust, max_bytes=options.max_bytes, simplify=options.simplify
    )


def _numbers(text: str, form: str, counts: Sequence[int] = (), kind: type = float) -> list[Any]:
    try:
        numbers = [kind(word) for word in text.split(",")]
    except ValueError:
        numbers = []
    if not numbers or (counts and len(numbers) not in counts):
        raise PcdlError(f"expected {form}, not {text!r}")
    return numbers


def _print(result: Mapping[str, Any]) -> None:
    if devices.is_first_process():
        print(json.dumps(result, indent=2))
