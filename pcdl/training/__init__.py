"""Objectives, and a pure `init` and `step` that descend on any of them."""

from pcdl.training.objectives import Objective, energy, flow_matching, labels, reverse_kl, weighted
from pcdl.training.optimisers import linear_decay, muon, one_cycle
from pcdl.training.step import State, Trainer, trainer

__all__ = [
    "Objective",
    "State",
    "Trainer",
    "energy",
    "flow_matching",
    "labels",
    "linear_decay",
    "muon",
    "one_cycle",
    "reverse_kl",
    "trainer",
    "weighted",
]
