"""Refuse values of a config that are each allowed, but not together."""

import numpy as np
from ml_collections import ConfigDict

from pcdl.app.config.keys import (
    BUILT_IN,
    ENERGIES,
    FOR_SURROGATES,
    GAUSSIAN_ONLY,
    KEYS,
    SINGLE_SOLVERS,
    SOBEL_LOSSES,
    SOLIDS,
)
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.surrogate.saving.own_code import is_record


def check_problem(config: ConfigDict, grid: Grid) -> None:
    """Refuse `physics` and `time` keys that contradict each other, or that would be ignored."""
    physics, time = config.physics, config.time
    if np.size(time.times) and physics.rate:
        raise PcdlError("physics.rate is for a steady problem: with time.times, use time.rate")
    needs_times = (
        time.rate or time.prepare or time.steps or (physics.energy == "none" and not physics.rate)
    )
    if needs_times and not np.size(time.times):
        raise PcdlError(
            "time.steps, time.rate, time.prepare and physics.energy=none need time.times. The rate "
            "of a steady problem is physics.rate"
        )
    if not time.prepare and (time.rate == "tracer" or physics.derived == "breakthrough"):
        raise PcdlError("the tracer needs a flow: set time.prepare=darcy_flow")
    built_in = physics.energy in ENERGIES
    if physics.derived == "darcy_flux" and "pressure" not in physics.boundary:
        raise PcdlError("physics.derived=darcy_flux needs a field 'pressure' in physics.boundary")
    sets_ratio = physics.poisson_ratio != KEYS["physics.poisson_ratio"][0]
    if physics.energy not in SOLIDS and (physics.derived == "stresses" or sets_ratio):
        raise PcdlError(
            "physics.derived=stresses and physics.poisson_ratio need physics.energy to be "
            + " or ".join(SOLIDS)
        )
    if physics.plane_stress and physics.energy != "linear_elastic":
        raise PcdlError("physics.plane_stress needs physics.energy=linear_elastic")
    if built_in and physics.derived is not None:
        raise PcdlError(
            f"physics.derived is for your own energy; {physics.energy} makes its own fluxes"
        )
    if not built_in and physics.derived != "darcy_flux" and np.any(physics.source):
        raise PcdlError(
            "physics.source is not passed to your own energy: write the source term into it"
        )
    if physics.term and physics.energy != "darcy":
        raise PcdlError(
            "physics.term is added to physics.energy=darcy: write it into any other energy"
        )
    if physics.smoothing and physics.energy != "mixed_residual":
        raise PcdlError("physics.smoothing is a term of physics.energy=mixed_residual: set it to 0")
    if not built_in and (physics.wells or any(np.any(x != 1) for x in physics.anisotropy)):
        raise PcdlError("physics.wells and physics.anisotropy are not passed to your own energy")
    if not built_in and physics.multipliers:
        raise PcdlError("physics.multipliers are not passed to your own energy")
    if physics.energy in SOBEL_LOSSES and not grid.on_nodes:
        raise PcdlError(f"physics.energy={physics.energy} needs grid.centring=node")


def check_prior(inputs: ConfigDict) -> None:
    """Refuse settings of the prior that its kind would ignore."""
    kind = inputs.kind
    if not isinstance(kind, str) or kind == "gaussian" or inputs.file:
        return
    ignored = [name for name in GAUSSIAN_ONLY if inputs[name] != KEYS[f"inputs.{name}"][0]]
    if ignored:
        raise PcdlError(f"inputs.{ignored[0]} needs inputs.kind=gaussian, not {kind}")
    if kind != "kle" and np.any(inputs.mean):
        raise PcdlError(f"inputs.mean needs inputs.kind=kle or gaussian, not {kind}")
    if kind == "kle" and np.ndim(inputs.length_scale):
        raise PcdlError("an inputs.length_scale for each axis needs inputs.kind=gaussian, not kle")


def check_training(config: ConfigDict) -> None:
    """Refuse a resolved config that cannot be trained."""
    _check_inputs(config)
    _check_target(config)
    _check_model(config)
    _check_optimisation(config)


def _check_inputs(config: ConfigDict) -> None:
    inputs, grid = config.inputs, config.grid
    pixels = grid.rows * grid.columns * (grid.layers or 1)
    if inputs.kind == "kle" and not inputs.file and inputs.terms > pixels:
        raise PcdlError(f"inputs.terms={inputs.terms} is more than the grid's {pixels} points")
    if inputs.augment == "square" and grid.rows != grid.columns:
        raise PcdlError("inputs.augment=square needs grid.rows equal to grid.columns")
    if config.training.weight_decay and config.training.optimiser == "lbfgs":
        raise PcdlError("training.weight_decay needs the optimiser muon or adam")
    if config.uncertainty.validation_count == 1:
        raise PcdlError(
            "uncertainty.validation_count must be 0, to skip calibration, or at least 2"
        )


def _check_target(config: ConfigDict) -> None:
    training = config.training
    if config.model.target == "solution":
        if training.simulated_pairs:
            raise PcdlError(
                "training.simulated_pairs needs model.target=input; see training.label_weight"
            )
        return
    for key in FOR_SURROGATES:
        if config[key] != KEYS[key][0]:
            raise PcdlError(f"{key} is for surrogates, so model.target=input needs its default")
    if config.model.network in ("none", *SINGLE_SOLVERS) or training.optimiser == "lbfgs":
        raise PcdlError(
            "model.target=input needs a network such as unet, and the optimiser muon or adam"
        )
    if training.wells[0] > training.wells[1] or not training.wells[1]:
        raise PcdlError(
            "training.wells must be the least and the most wells, with at most one of them 0"
        )
    if training.simulated_pairs and config.time.times:
        raise PcdlError(
            "training.simulated_pairs observes a steady field: in time, train without pairs"
        )


def _check_model(config: ConfigDict) -> None:
    model, grid = config.model, config.grid
    multiple = 2 ** (len(model.glow.encoder_blocks) - 1)
    if model.network == "none" and not (model.flow and config.physics.energy in SOBEL_LOSSES):
        raise PcdlError(
            "model.network=none is a Glow alone: it needs model.flow and a Sobel physics.energy"
        )
    if model.network == "none" and (grid.rows % multiple or grid.columns % multiple):
        raise PcdlError(
            f"model.glow.encoder_blocks needs grid.rows and grid.columns divisible by {multiple}"
        )
    if model.flow and min(grid.rows, grid.columns) - 2 < multiple:
        raise PcdlError(
            f"model.glow.encoder_blocks needs grid.rows and grid.columns over {multiple + 1}"
        )
    if model.flow and config.time.times:
        raise PcdlError("model.flow is for steady problems: in time, use uncertainty.std=True")
    if model.network == "densed" and len(model.dense.blocks) % 2 == 0:
        raise PcdlError(
            "model.dense.blocks must be odd in number, around a middle one, such as (6, 8, 6)"
        )
    if model.network in SINGLE_SOLVERS and (model.flow or config.inputs.count != 1):
        raise PcdlError(
            f"model.network={model.network} solves one problem: set inputs.count=1, and no flow"
        )
    second_order = config.physics.energy == "primal_residual"
    if model.network == "mlp" and (model.poisson_head or model.patch > 1 or second_order):
        raise PcdlError(
            "model.network=mlp needs model.poisson_head=False, model.patch=1 and a physics.energy "
            "other than primal_residual"
        )
    if model.modes > 1 and (not model.flow or config.training.log_error):
        raise PcdlError(
            "model.modes is a mixture of flows: it needs model.flow, and no training.log_error"
        )
    if model.glow.data_init and model.network != "none":
        raise PcdlError("model.glow.data_init is for a Glow alone, with model.network=none")


def _check_optimisation(config: ConfigDict) -> None:
    training = config.training
    if config.physics.aquifer:
        raise PcdlError("physics.aquifer is for invert and generate: a run cannot be trained on it")
    for key in BUILT_IN:
        if is_record(config[key]):
            raise PcdlError(f"{key} must be your own code, not a saved run's record of it")
    if not (training.physics_weight or training.label_weight):
        raise PcdlError("training.physics_weight and training.label_weight cannot both be 0")
    if training.optimiser == "lbfgs" and (training.clip or config.model.flow):
        raise PcdlError("training.optimiser=lbfgs needs training.clip=0 and model.flow=False")
    if training.optimiser == "lbfgs" and config.time.times:
        raise PcdlError(
            "training.optimiser=lbfgs needs a true gradient, which the loss in time does not have"
        )
    if training.samples == 0 and config.model.network == "none":
        raise PcdlError(
            "training.samples=0 trains a flow's mean network, but model.network=none has none"
        )
    if training.optimiser == "lbfgs" and config.physics.energy == "mixed_variational":
        raise PcdlError(
            "training.optimiser=lbfgs only minimises, but mixed_variational is a saddle point"
        )
