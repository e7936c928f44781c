"""Build the generative model of K that a config describes."""

from collections.abc import Mapping
from typing import Any

from pcdl.app.experiment import Experiment
from pcdl.inference.learned.model import InverseModel
from pcdl.inference.learned.summary import COLLECTION, Summary
from pcdl.models import FlowMatching


def network_model(experiment: Experiment, summary: Summary) -> FlowMatching:
    parts = len(summary.encoding.facies), experiment.network(), experiment.config.model.patch
    return FlowMatching(experiment.problem, *parts)


def inverse_model(experiment: Experiment, variables: Mapping[str, Any]) -> InverseModel:
    summary = Summary.from_arrays(variables[COLLECTION])
    return InverseModel(network_model(experiment, summary), variables)
