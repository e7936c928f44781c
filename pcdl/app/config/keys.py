"""Define every config key, with its default and allowed values. docs/config.md explains them.

The defaults are the tuned recipe, as a deterministic surrogate of the paper's KLE100 problem.
"""

import math
from collections.abc import Callable
from dataclasses import fields
from numbers import Integral, Real
from os import PathLike
from typing import Any, NamedTuple

from pcdl.io.formats.options import ReadOptions
from pcdl.priors.covariance import COVARIANCES


class Rule(NamedTuple):
    expected: str
    accepts: Callable[[Any], bool]


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def whole(low: int, high: int = 2**31 - 1) -> Rule:
    return Rule(
        f"a whole number from {low}" + (f" to {high}" if high < 2**31 - 1 else ""),
        lambda value: is_number(value) and isinstance(value, Integral) and low <= value <= high,  # type: ignore[operator]
    )


def one_of(*choices: str) -> Rule:
    return Rule(
        f"one of {', '.join(choices)}", lambda value: isinstance(value, str) and value in choices
    )


def optional(rule: Rule) -> Rule:
    return Rule(f"None or {rule.expected}", lambda value: value is None or rule.accepts(value))


def several(rule: Rule, low: int = 1, high: float = math.inf) -> Rule:
    return Rule(
        f"a list of {low if low == high else 'values'}, each {rule.expected}",
        lambda values: (
            isinstance(values, list | tuple)
            and low <= len(values) <= high
            and all(map(rule.accepts, values))
        ),
    )


def is_distribution(name: Any) -> bool:
    return isinstance(name, str) and (
        name in ("warped", "channels", "thresholded")
        or (name[:3] == "kle" and name[3:].isdecimal())
    )


POSITIVE = Rule("a positive number", lambda value: is_number(value) and value > 0)
NOT_NEGATIVE = Rule("a number from 0", lambda value: is_number(value) and value >= 0)
FRACTION = Rule("a number between 0 and 1", lambda value: is_number(value) and 0 < value < 1)
NUMBER = Rule("a number", is_number)
FLAG = Rule("True or False", lambda value: isinstance(value, bool))
PATH = Rule("a path", lambda value: isinstance(value, str | PathLike))
DISTRIBUTION = Rule("kle<terms>, warped, channels or thresholded", is_distribution)
FUNCTION = Rule(
    "a function, itself or as file.py:name",
    lambda value: callable(value) or (isinstance(value, str) and ":" in value),
)
CHECKED_ELSEWHERE = Rule("", lambda _: True)
SIZE = whole(1, 4096)
EXTENT = Rule(
    "a positive number, or a list of the cells' sizes",
    lambda value: POSITIVE.accepts(value) or several(POSITIVE).accepts(value),
)
SCALES = Rule(
    "None, a positive number, or one for each axis",
    lambda value: (
        value is None or POSITIVE.accepts(value) or several(POSITIVE, 1, 3).accepts(value)
    ),
)
ANGLES = Rule(
    "an angle in radians, or up to three",
    lambda value: is_number(value) or several(NUMBER, 1, 3).accepts(value),
)
BY_FIELD = Rule(
    "a dict of positive numbers by field",
    lambda value: isinstance(value, dict) and all(map(POSITIVE.accepts, value.values())),
)
ONE_OR_SEVERAL = (EXTENT, SCALES, ANGLES)


KEYS: dict[str, tuple[Any, Rule]] = {
    "seed": (0, whole(0)),
    "grid.rows": (32, SIZE),
    "grid.columns": (32, SIZE),
    "grid.layers": (None, optional(SIZE)),
    "grid.width": (1.0, EXTENT),
    "grid.height": (1.0, EXTENT),
    "grid.depth": (1.0, EXTENT),
    "grid.active": (None, CHECKED_ELSEWHERE),
    "grid.centring": ("node", one_of("node", "cell")),
    "grid.periodic": ((), several(one_of("x", "y", "z"), 0)),
    "grid.georeference": (None, CHECKED_ELSEWHERE),
    "physics.energy": ("darcy", CHECKED_ELSEWHERE),
    "physics.term": (None, CHECKED_ELSEWHERE),
    "physics.rate": (None, CHECKED_ELSEWHERE),
    "physics.aquifer": (None, CHECKED_ELSEWHERE),
    "physics.derived": (None, CHECKED_ELSEWHERE),
    "physics.boundary": ({"pressure": {"left": 1.0, "right": 0.0}}, CHECKED_ELSEWHERE),
    "physics.source": (0.0, CHECKED_ELSEWHERE),
    "physics.anisotropy": ((1.0, 1.0, 1.0), CHECKED_ELSEWHERE),
    "physics.wells": ({}, CHECKED_ELSEWHERE),
    "physics.multipliers": (None, CHECKED_ELSEWHERE),
    "physics.alphas": ((0.0, 0.0), several(NOT_NEGATIVE, 2, 2)),
    "physics.poisson_ratio": (0.3, NOT_NEGATIVE),
    "physics.plane_stress": (False, FLAG),
    "physics.penalty": (10.0, POSITIVE),
    "physics.smoothing": (0.0, NOT_NEGATIVE),
    "physics.flux_smoothing": (0.05, NOT_NEGATIVE),
    "physics.rescale": (True, FLAG),
    "physics.sizes": (None, optional(BY_FIELD)),
    "time.times": ((), CHECKED_ELSEWHERE),
    "time.initial": (0.0, CHECKED_ELSEWHERE),
    "time.storage": (1.0, CHECKED_ELSEWHERE),
    "time.rate": (None, CHECKED_ELSEWHERE),
    "time.prepare": (None, CHECKED_ELSEWHERE),
    "time.breaks": ((), several(POSITIVE, 0)),
    "time.steps": ((), several(POSITIVE, 0)),
    "time.limits": ((), several(NUMBER, 0, 2)),
    "time.substeps": (2, whole(1, 64)),
    "inputs.kind": ("kle", CHECKED_ELSEWHERE),
    "inputs.terms": (100, whole(1)),
    "inputs.length_scale": (None, SCALES),
    "inputs.length": (None, optional(POSITIVE)),
    "inputs.std": (1.0, POSITIVE),
    "inputs.mean": (0.0, CHECKED_ELSEWHERE),
    "inputs.angle": (0.0, ANGLES),
    "inputs.covariance": ("exponential", one_of(*COVARIANCES)),
    "inputs.nu": (None, optional(POSITIVE)),
    "inputs.nugget": (0.0, NOT_NEGATIVE),
    "inputs.points": ((), CHECKED_ELSEWHERE),
    "inputs.values": ((), CHECKED_ELSEWHERE),
    "inputs.noise": (0.0, CHECKED_ELSEWHERE),
    "inputs.channel_values": ((0.01, 1.0), several(POSITIVE, 2, 2)),
    "inputs.threshold_values": ((4.0, 12.0), several(POSITIVE, 2, 2)),
    "inputs.image": ("", PATH),
    "inputs.stride": (1, whole(1)),
    "inputs.count": (0, whole(0)),
    "inputs.file": ("", PATH),
    "inputs.resample": (False, FLAG),
    "inputs.augment": ("auto", one_of("auto", "none", "mirror", "square", "roll")),
    **{f"inputs.read.{f.name}": (f.default, CHECKED_ELSEWHERE) for f in fields(ReadOptions)},
    "model.target": ("solution", one_of("solution", "input")),
    "model.build": (None, CHECKED_ELSEWHERE),
    "model.network": ("unet", CHECKED_ELSEWHERE),
    "model.features": ("log", one_of("log", "capped", "raw")),
    "model.poisson_head": (True, FLAG),
    "model.patch": (2, whole(1, 256)),
    "model.refinement": (1, whole(1, 8)),
    "model.batch_norm": (False, FLAG),
    "model.activation": ("silu", one_of("silu", "relu")),
    "model.dtype": ("float32", one_of("float32", "bfloat16")),
    "model.unet.widths": ((32, 32, 48), several(whole(1))),
    "model.fno.modes": (8, whole(1, 256)),
    "model.fno.width": (24, whole(1, 8192)),
    "model.fno.depth": (4, whole(1, 256)),
    "model.dense.blocks": ((6, 8, 6), several(whole(1))),
    "model.dense.growth": (16, whole(1)),
    "model.dense.width": (48, whole(4)),
    "model.mlp.width": (512, whole(1)),
    "model.mlp.depth": (8, whole(1)),
    "model.mlp.frequencies": (0, whole(0, 4096)),
    "model.flow": (False, FLAG),
    "model.modes": (1, whole(1, 64)),
    "model.mode_distance": (1.0, POSITIVE),
    "model.glow.encoder_blocks": ((1, 1), several(whole(1))),
    "model.glow.steps": (2, whole(1)),
    "model.glow.coupling_layers": (1, whole(1)),
    "model.glow.growth": (4, whole(1)),
    "model.glow.width": (4, whole(4)),
    "model.glow.data_init": (False, FLAG),
    "model.glow.max_log_scale": (None, optional(POSITIVE)),
    "training.objective": (None, CHECKED_ELSEWHERE),
    "training.steps": (3000, whole(1)),
    "training.batch_size": (8, whole(1)),
    "training.optimiser": ("muon", one_of("muon", "adam", "lbfgs")),
    "training.schedule": ("linear", one_of("linear", "one_cycle")),
    "training.learning_rate": (4e-3, POSITIVE),
    "training.weight_decay": (0.0, NOT_NEGATIVE),
    "training.clip": (1.0, NOT_NEGATIVE),
    "training.beta": (3e5, POSITIVE),
    "training.beta_unit": ("nats", one_of("nats", "bits_per_value")),
    "training.samples": (2, whole(0)),
    "training.balance": (False, FLAG),
    "training.sobolev": (0.0, NOT_NEGATIVE),
    "training.physics_weight": (1.0, NOT_NEGATIVE),
    "training.label_weight": (0.0, NOT_NEGATIVE),
    "training.label_count": (1024, whole(1)),
    "training.label_file": ("", PATH),
    "training.simulated_pairs": (False, FLAG),
    "training.wells": ((0, 50), several(whole(0, 1024), 2, 2)),
    "training.start_from": ("", PATH),
    "training.log_every": (50, whole(1)),
    "training.log_error": (False, FLAG),
    "training.checkpoint_seconds": (20.0, NOT_NEGATIVE),
    "uncertainty.samples": (32, whole(2)),
    "uncertainty.mean": ("samples", one_of("samples", "centre")),
    "uncertainty.spread": ("residual", one_of("residual", "temperature", "raw")),
    "uncertainty.std": (False, FLAG),
    "uncertainty.validation_count": (256, whole(0)),
    "uncertainty.validation_share": (0.25, FRACTION),
    "reference.refinement": (4, whole(1, 64)),
    "evaluation.count": (128, whole(1)),
    "evaluation.file": ("", PATH),
    "evaluation.distributions": ((), several(DISTRIBUTION, 0)),
    "inference.unknowns": (None, CHECKED_ELSEWHERE),
    "inference.method": ("auto", CHECKED_ELSEWHERE),
    "inference.samples": (1000, whole(2, 1_000_000)),
    "inference.likelihood": (None, CHECKED_ELSEWHERE),
    "inference.chains": (4, whole(2, 1024)),
    "inference.max_gradients": (None, optional(whole(1))),
    "inference.rounds": (8, whole(1, 1000)),
    "inference.localise": (True, FLAG),
    "inference.max_rank": (256, whole(1, 65_536)),
    "inference.tolerance": (None, optional(POSITIVE)),
    "inference.forecast": (None, optional(FUNCTION)),
}

SOBEL_LOSSES = ("primal_residual", "primal_variational", "mixed_residual", "mixed_variational")
ENERGIES = ("darcy", *SOBEL_LOSSES)
# The arguments of `priors.gaussian` that no other kind of inputs reads.
GAUSSIAN_ONLY = ("angle", "covariance", "nu", "nugget", "points", "values", "noise")
FOR_SURROGATES = (
    *("model.flow", "model.refinement", "training.label_weight", "training.label_file"),
    *("training.start_from", "training.log_error", "evaluation.file", "evaluation.distributions"),
    *("model.build", "training.objective", "physics.sizes"),
)
SOLIDS = ("linear_elastic", "neo_hookean")
SINGLE_SOLVERS = ("decoder", "mlp")  # networks that ignore their input
# What these keys may name, in place of a user's own code.
BUILT_IN: dict[str, tuple[str | None, ...]] = {
    "physics.energy": (*ENERGIES, *SOLIDS, "none"),
    "physics.derived": (None, "darcy_flux", "stresses", "breakthrough"),
    **dict.fromkeys(("physics.term", "physics.rate", "model.build", "training.objective"), (None,)),
    "time.rate": (None, "aquifer", "tracer"),
    "time.prepare": (None, "darcy_flow"),
    "inputs.kind": ("kle", "gaussian", "warped", "channels", "thresholded"),
    "model.network": ("unet", "fno", "densed", "decoder", "mlp", "none"),
}
