"""The training examples of a generative model of K: fields, their wells, and any simulations."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from pcdl.app import batches
from pcdl.app.experiment import Experiment
from pcdl.app.inverse.trial import states
from pcdl.arrays.stacks import LONE_K, Stack, fill_inactive
from pcdl.errors import PcdlError
from pcdl.inference.learned import condition
from pcdl.inference.learned.summary import Summary

MEASURED_VALUES = 2**20  # in the examples from which the statistics are taken
MEASURED_RANGE = (128, 1024)
TOLERANCE = 1e-3  # of the simulations, which is far below the least noise added to them


class Examples:
    """Gives each step's batch. With pairs, every example is a new simulation."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.active = experiment, experiment.grid.active_mask

    @functools.cached_property
    def summary(self) -> Summary:
        config = self.experiment.config
        wanted = np.clip(MEASURED_VALUES // self.active.size, *MEASURED_RANGE)
        fields = [self.fields(step) for step in range(-(-wanted // config.training.batch_size))]
        solved = np.concatenate([self.states(k) for k in fields]) if self.on_pairs else None
        return Summary.of(np.concatenate(fields), solved, self.active, config.training.wells)

    @property
    def on_pairs(self) -> bool:
        return self.experiment.config.training.simulated_pairs

    @property
    def symmetry(self) -> str:
        """The augmentation, which only a limited supply of examples needs."""
        data = self.experiment.data
        limited = data.stored is not None or data.training_count
        return data.symmetry if limited or self.experiment.config.inputs.image else "none"

    def fields(self, step: int) -> Stack:
        data = self.experiment.data
        if LONE_K not in (inputs := data.batches(step)):
            raise PcdlError("model.target=input learns one field of K, not a dict of inputs")
        if data.stored is None and not data.training_count:  # the others come augmented
            inputs = batches.augmented(inputs, self.symmetry, data.seed, step)
        return fill_inactive(np.asarray(inputs[LONE_K]), self.experiment.grid.active, 1)

    def states(self, k: Stack) -> Stack:
        return states(self.experiment.problem, k, TOLERANCE)

    def batch(self, step: int) -> tuple[Any, Float[np.ndarray, "batch *point"]]:
        summary, k = self.summary, self.fields(step)
        fields = summary.encoding.encode(k, self.active)
        solved = self.states(k) if self.on_pairs else None
        rng = np.random.default_rng([self.experiment.config.seed, step, *b"wells"])
        wells = condition.random_wells(rng, fields, solved, self.active, summary)
        return jax.device_get(condition.channels(wells, summary)), fields
