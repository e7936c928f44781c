"""What each command does with its flags: read files, call the library, write files.

Solvers and figures are imported by the commands that need them, so that `predict` starts quickly.
"""

import functools
import json
import math
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app import runs
from pcdl.app.cli import process
from pcdl.app.config.configs import assign, get_config, parse_value, split_name
from pcdl.app.config.keys import BUILT_IN
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.arrays import devices
from pcdl.arrays.checks import shapes_in
from pcdl.arrays.stacks import Inputs, take
from pcdl.errors import PcdlError
from pcdl.io import files, writers
from pcdl.io.formats.options import ReadOptions
from pcdl.physics.grid import Grid
from pcdl.priors.prior import generator
from pcdl.surrogate import Surrogate

FLOWS = {"x": {"left": 1.0, "right": 0.0}, "y": {"top": 1.0, "bottom": 0.0}}
REFINED_POINTS = 2**20  # the most that `simulate` refines to unless it is asked for more
GENERATED = 64
PROPAGATED = 10_000


def train(flags: Namespace) -> None:
    file, variant = split_name(flags.config)
    default = Path("runs", "_".join(filter(None, [Path(file).stem, variant])))
    runs.train(_config(flags), flags.workdir or default, overwrite=flags.overwrite)


def predict(flags: Namespace) -> None:
    surrogate = _load(flags)
    k = _open_inputs(flags, surrogate.model.problem.shapes)
    options = ("level", "simultaneous", "tolerance", "spread", "resample")
    result = surrogate.predict(
        take(k, slice(None)), **{name: getattr(flags, name) for name in options}
    )
    _write(flags.output, result, surrogate.grid)
    if "repaired" in result:
        _print({"repaired": np.flatnonzero(result["repaired"]).tolist()})


def evaluate(flags: Namespace) -> None:
    surrogate = _load(flags)
    shapes = surrogate.model.problem.shapes
    k, solutions = files.read_pairs(flags.input, _read_options(flags), surrogate.fields, shapes)
    scores = surrogate.evaluate(k, solutions, spread=flags.spread)
    _print({name: score for name, score in scores.items() if name != "reliability"})


def simulate(flags: Namespace) -> None:
    options = _read_options(flags)
    config, shapes = get_config(flags.config), ()
    given = _config(flags)
    if given.inputs.kind not in BUILT_IN["inputs.kind"]:  # only a prior can name several inputs
        experiment = Experiment(resolve(given))
        shapes = shapes_in(experiment.data.take("test", 1), experiment.grid.shape)
    k = take(_open_inputs(flags, shapes), slice(None))
    shape = max(x.shape[1:] for x in writers.named_inputs(k, {}).values()) or experiment.grid.shape
    if not flags.config and files.holds_cell_values(flags.input):
        config.grid.centring = "cell"
        config.grid.width, config.grid.height = files.declared_size(flags.input, options) or (1, 1)
    if flags.centring:
        config.grid.centring = flags.centring
    if flags.size:
        config.grid.width, config.grid.height = _numbers(flags.size, "--size=WIDTH,HEIGHT", 2)
    if flags.flow:
        config.physics.boundary = {"pressure": dict(FLOWS[flags.flow])}
    affordable = max(1, math.isqrt(REFINED_POINTS // math.prod(shape)))
    config.reference.refinement = min(config.reference.refinement, affordable)
    if flags.refinement is not None:
        config.reference.refinement = flags.refinement
    for key, value in _overrides(flags).items():
        assign(config, key, value)
    config = runs.on_grid(config, shape)
    result = runs.simulate(k, config)
    _write(flags.output, writers.named_inputs(k, result) | result, Grid(**config.grid))
    flows: dict[str, Any] = {
        name: result[name].tolist()
        for name in ("total_flow", "effective_permeability")
        if name in result
    }
    _print({"grid": config.grid.to_dict(), "refinement": config.reference.refinement, **flows})


def inspect(flags: Namespace) -> None:
    k = files.read_inputs(flags.input, _read_options(flags))
    summaries = {name: getattr(k, name)((1, 2)).tolist() for name in ("min", "mean", "max")}
    _print({"count": len(k), "rows": k.shape[1], "columns": k.shape[2], **summaries})


def generate(flags: Namespace) -> None:
    config, count = resolve(_config(flags)), GENERATED if flags.count is None else flags.count
    if count < 1:
        raise PcdlError(f"--count must be 1 or more, not {count}")
    experiment = Experiment(config)
    k, grid = experiment.prior("test").draw(generator(config.seed, "draw"), count), experiment.grid
    fields = {name: x for name, x in experiment.solve(k).items() if x.ndim > 1}
    writers.write_pairs(flags.output, k, fields, (grid.dx, grid.dy), grid.centring)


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
    from pcdl.app.studies import propagation

    if flags.input and flags.count is not None:
        raise PcdlError("give --input or --count, not both")
    if flags.repeats < 1:
        raise PcdlError(f"--repeats must be 1 or more, not {flags.repeats}")
    surrogate, count = _load(flags), PROPAGATED if flags.count is None else flags.count
    inputs = _open_inputs(flags, surrogate.model.problem.shapes) if flags.input else count
    grid, fields = surrogate.grid, surrogate.fields
    points = [(x * grid.width, y * grid.height) for x, y in propagation.PAPER_POINTS]
    if flags.points:
        points = [
            tuple(_numbers(pair, "--points=X,Y[:X,Y...]", 2)) for pair in flags.points.split(":")
        ]
    run = functools.partial(surrogate.propagate, inputs, points=points, seed=flags.seed)
    reference = None
    if flags.compare:
        reference = run(solver=Experiment(runs.runnable_config(flags.workdir, flags.trust)).solve)
    repeats = [run(noise_seed=repeat, spread=flags.spread) for repeat in range(flags.repeats)]
    arrays, distances = propagation.summarise(repeats, reference, fields)
    _write(flags.output, arrays, grid)
    if devices.is_first_process():
        propagation.draw(
            arrays, fields, points, grid.height / grid.width, flags.output.with_suffix("")
        )
    if distances:
        _print(distances)


def invert(flags: Namespace) -> None:
    from pcdl.app.report import figures

    table, surrogate = files.read_table(flags.input), _load(flags)
    if table.shape[1] != 3:
        raise PcdlError(
            f"{flags.input} must have the columns x, y and reading, not {table.shape[1]}"
        )
    points, readings, grid = table[:, :2], table[:, 2], surrogate.grid
    result = surrogate.invert(points, readings, flags.noise, key=flags.seed, samples=flags.samples)
    _write(flags.output, result, grid)
    places, aspect = points / (grid.width, grid.height), grid.height / grid.width
    figure = figures.inversion_panels(
        result["log_k_mean"], result["log_k_std"], places, None, aspect
    )
    figures.save(figure, flags.output.with_suffix(".png"))
    _print({"residual_rms": float(np.sqrt(np.mean((result["readings"] - readings) ** 2)))})


def export(flags: Namespace) -> None:
    _load(flags).export(flags.output)


def study_data(flags: Namespace) -> None:
    from pcdl.app.studies import sweeps

    sizes = _numbers(flags.sizes, "--sizes=512,1024", kind=int)
    _print(sweeps.data_study(_config(flags), flags.workdir, sizes, flags.seeds))


def study_beta(flags: Namespace) -> None:
    from pcdl.app.studies import sweeps

    betas = _numbers(flags.betas, "--betas=100,150")
    _print(sweeps.beta_study(_config(flags), flags.workdir, betas, flags.seeds))


WRITE_ARRAYS = (predict, simulate, generate, propagate, invert)
OTHERS = (train, evaluate, inspect, finetune, export, study_data, study_beta)


def run(flags: Namespace) -> None:
    process.join_cluster()
    process.configure()
    (command,) = (c for c in WRITE_ARRAYS + OTHERS if c.__name__ == flags.command.replace("-", "_"))
    if command in WRITE_ARRAYS:
        writers.check_output(flags.output)
        if (source := getattr(flags, "input", None)) and source.resolve() == flags.output.resolve():
            raise PcdlError(f"--output would replace the input {source}: choose another file")
    command(flags)


def _overrides(flags: Namespace) -> dict[str, Any]:
    return {key: parse_value(key, text) for key, text in flags.overrides.items()}


def _config(flags: Namespace) -> ConfigDict:
    return get_config(flags.config, _overrides(flags))


def _read_options(flags: Namespace) -> ReadOptions:
    return ReadOptions(**{name: getattr(flags, name) for name in vars(ReadOptions())})


def _open_inputs(flags: Namespace, shapes: Any) -> Inputs:
    if isinstance(shapes, dict):
        return files.read_several(flags.input, _read_options(flags), shapes)
    return files.open_inputs(flags.input, _read_options(flags))


def _load(flags: Namespace) -> Surrogate:
    max_bytes = ReadOptions(max_bytes=getattr(flags, "max_bytes", ReadOptions.max_bytes)).max_bytes
    return runs.load(flags.workdir, trust=flags.trust, max_bytes=max_bytes)


def _numbers(text: str, form: str, count: int | None = None, kind: type = float) -> list[Any]:
    try:
        numbers = [kind(word) for word in text.split(",")]
    except ValueError:
        numbers = []
    if not numbers or count not in (None, len(numbers)):
        raise PcdlError(f"expected {form}, not {text!r}")
    return numbers


def _write(path: Path, arrays: Mapping[str, np.ndarray], grid: Grid) -> None:
    if devices.is_first_process():
        writers.write_arrays(path, arrays, (grid.dx, grid.dy), grid.centring)


def _print(result: Mapping[str, Any]) -> None:
    if devices.is_first_process():
        print(json.dumps(result, indent=2))
