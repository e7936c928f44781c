"""Define and parse the commands and their flags."""

import argparse
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pcdl.io.formats.options import ReadOptions

OVERRIDES = "Any config key can be set by a flag, such as --config.training.steps=200."
SWITCH: dict[str, Any] = {"action": "store_true"}

# Each flag once: its help, and its options for argparse.
FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "config": ("A Python config file or a built-in config's name, with an optional :variant.", {}),
    "workdir": ("The folder of the training run.", {"type": Path}),
    "input": ("The file to read.", {"type": Path}),
    "output": (
        "The output path. Arrays can be saved as .npz, .h5, .mat, .tif, .vti, .vtr, .vtk or .pvd.",
        {"type": Path},
    ),
    "overwrite": ("Delete any run in the folder, or invert's checkpoint, and start again.", SWITCH),
    "trust": (
        "Import the run's custom energy, network and prior. This executes their Python files.",
        SWITCH,
    ),
    "resample": ("Interpolate inputs on another grid onto the model's grid.", SWITCH),
    "spread": (
        "How to estimate the predictive standard deviation: from the PDE residual, from the "
        "model's samples scaled by a fitted temperature, or from its raw samples.",
        {"choices": ("residual", "temperature", "raw")},
    ),
    "level": ("Add prediction intervals with this coverage, such as 0.9.", {"type": float}),
    "simultaneous": ("Make the intervals cover all points of a field at once.", SWITCH),
    "tolerance": (
        "The relative error allowed, in the energy norm. Above it, predict uses the solver.",
        {"type": float},
    ),
    "count": ("How many inputs to draw.", {"type": int}),
    "seed": ("The seed of the random draws.", {"type": int, "default": 0}),
    "refinement": ("Solve on a grid this many times finer along each axis.", {"type": int}),
    "centring": ("Whether values lie on nodes or at cell centres.", {"choices": ("node", "cell")}),
    "size": ("WIDTH,HEIGHT of the domain, or WIDTH,HEIGHT,DEPTH of a volume.", {}),
    "flow": (
        "Drive flow along this axis, from pressure 1 to 0, with no flow through other boundaries.",
        {"choices": ("x", "y", "z")},
    ),
    "compare": ("Also run Monte Carlo on the solver, and print the differences.", SWITCH),
    "solves": (
        "The most inputs to solve, to remove the surrogate's bias and give intervals; or 0.",
        {"type": int, "default": 256},
    ),
    "repeats": ("How many times to resample a generative model.", {"type": int, "default": 1}),
    "points": ("X,Y[:X,Y...] at which to estimate densities; X,Y,Z in a volume.", {}),
    "noise": (
        "The standard deviation of the observation noise. With --config, a row's own comes first.",
        {"type": float},
    ),
    "method": ("The sampler, with --config, as the key inference.method names it.", {}),
    "solver": ("Use the numerical solver in place of the network.", SWITCH),
    "simulator": (
        "Run your own MODFLOW 6 on the model in physics.aquifer: its name on the PATH, such as "
        "mf6, or its path.",
        {},
    ),
    "workers": (
        "How many runs of the simulator go at once: by default, one a core.",
        {"type": int},
    ),
    "time_limit": (
        "The seconds that a run of the simulator may take: by default, 20 times the first run's.",
        {"type": float},
    ),
    "samples": (
        "How many posterior samples to draw: by default 1000 with --config, 300 with a surrogate, "
        "and 32 with a generative model of K.",
        {"type": int},
    ),
    "sizes": (
        "The training-set sizes, separated by commas.",
        {"default": "512,1024,2048,4096,8192"},
    ),
    "betas": ("The inverse temperatures, separated by commas.", {"default": "50,100,150,200,250"}),
    "seeds": ("How many runs to make of each setting.", {"type": int, "default": 1}),
}
READ_FLAGS = {
    option.name: (option.metadata["help"], {"default": option.default})
    for option in dataclasses.fields(ReadOptions)
}
READ_FLAGS["simplify"][1].update(SWITCH)

# Each command's help and flags. "!" marks those required; "files" stands for the reading flags.
COMMANDS = {
    "train": (
        "Train, calibrate and evaluate a surrogate. This is the default command. With --workdir "
        "alone, it resumes that run from its own config.",
        "config workdir overwrite trust simplify",
    ),
    "predict": (
        "Predict the fields for a file of inputs. --workdir=cglow_kle100 needs no training.",
        "workdir! input! output! level simultaneous tolerance spread resample trust files",
    ),
    "evaluate": (
        "Score a trained model on a file of inputs and solutions, and print the scores as JSON.",
        "workdir! input! spread trust files",
    ),
    "simulate": (
        "Solve a file of inputs, an Eclipse deck or a MODFLOW 6 model, and print flows as JSON.",
        "input! output! config refinement centring size flow tolerance files",
    ),
    "inspect": ("Print what is read from a file of inputs, as JSON.", "input! files"),
    "generate": ("Draw random inputs from a config, and solve them.", "config! output! count"),
    "finetune": (
        "Fine-tune a trained model on a file of inputs, without labels, and save it in --output.",
        "workdir! input! output! overwrite resample trust files",
    ),
    "propagate": (
        "Estimate the outputs' mean and variance, with intervals, and their densities.",
        "workdir! output! input count solves seed compare repeats points spread trust files",
    ),
    "invert": (
        "Infer K and other inputs from a table of observations, and forecast from them. Give "
        "--config to use the solver, or --workdir and --noise to use a trained run.",
        "workdir input! output! noise samples seed solver trust key column decimal max_bytes "
        "nodata config method overwrite simplify simulator workers time_limit include_root",
    ),
    "export": ("Save a trained model as a jax.export function.", "workdir! output! trust simplify"),
    "compare": ("Print the scores of runs in one table, with means and deviations over seeds.", ""),
    "study-data": (
        "Compare label-free with data-driven training, by training-set size and test distribution.",
        "config! workdir! sizes seeds",
    ),
    "study-beta": (
        "Search for the inverse temperature, beta, that gives the best calibrated model.",
        "config! workdir! betas seeds",
    ),
}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments, collecting the text of each --config.<key> flag in `overrides`."""
    parser, rest, overrides = make_parser(), [], {}
    words = iter(argv)
    for word in words:
        if word.startswith("--config."):
            key, equals, text = word.removeprefix("--config.").partition("=")
            overrides[key] = text if equals else next(words, "")
        else:
            rest.append(word)
    if not rest or (rest[0].startswith("-") and rest[0] not in ("-h", "--help")):
        rest.insert(0, "train" if argv else "--help")
    arguments = parser.parse_args(rest, argparse.Namespace(overrides=overrides))
    if overrides and not _takes_overrides(arguments.command):
        parser.error(
            f"{arguments.command} uses the run's own config, so it takes no --config flags"
        )
    if arguments.command == "train" and not (arguments.config or arguments.workdir):
        parser.error("train needs --config to start a run, or --workdir to resume one")
    if arguments.command == "invert":
        _check_invert(arguments, parser)
    return arguments


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pcdl",
        description="Learn a surrogate of a PDE from its equations: pcdl --config=cglow_kle100",
        epilog=f"{OVERRIDES} For a command's flags: pcdl COMMAND --help.",
    )
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (text, flags) in COMMANDS.items():
        epilog = OVERRIDES if _takes_overrides(name) else None
        command = subparsers.add_parser(
            name, help=text, description=text, epilog=epilog, allow_abbrev=False
        )
        for word in flags.removesuffix(" files").split():
            flag = word.rstrip("!")
            explanation, options = (FLAGS | READ_FLAGS)[flag]
            command.add_argument(f"--{flag}", required=word != flag, help=explanation, **options)
        if flags.endswith(" files"):
            group = command.add_argument_group("reading files")
            for flag, (explanation, options) in READ_FLAGS.items():
                group.add_argument(f"--{flag}", help=explanation, **options)
    subparsers.choices["compare"].add_argument(
        "runs", nargs="+", type=Path, metavar="RUN", help="A finished run, or a folder of runs."
    )
    subparsers.choices["compare"].add_argument(
        "--output", type=Path, help="Write the table to this .csv, .tex or .md file instead."
    )
    subparsers.choices["invert"].set_defaults(seed=None)  # so that a config's own seed counts
    return parser


def _takes_overrides(command: str) -> bool:
    return command == "finetune" or "config" in COMMANDS[command][1]


def _check_invert(flags: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    for name in ("workers", "time_limit", "include_root"):
        if getattr(flags, name) is not None and not flags.simulator:
            parser.error(f"invert takes --{name} only with --simulator")
    if bool(flags.config or flags.simulator) == bool(flags.workdir):
        parser.error("invert needs either --config, to use the solver, or --workdir, to use a run")
    if flags.workdir and (flags.overrides or flags.method):
        parser.error(
            "invert --workdir uses the run's own config, so it takes no --config or --method flags"
        )
    if flags.workdir and flags.noise is None:
        parser.error("invert --workdir needs --noise")
