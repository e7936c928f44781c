"""The samplers. Each is one file, with its own options and checks, and one line of `SAMPLERS`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from pcdl.inference import chains
from pcdl.inference.forward import ForwardModel
from pcdl.inference.problem import Draws
from pcdl.inference.samplers import ensemble, flow, guided, hmc, laplace, level_set, nuts, smc


class Sampler(NamedTuple):
    """A method of inference.

    Attributes:
        sample: Maps a `Job` to its `Draws`. Its keyword-only arguments are the method's options.
        minima: The least value of each option that is a count, and of `samples` unless it is 2.
        obstacle: Returns why the method cannot sample a model, or "" if it can.
    """

    sample: Callable[..., Draws]
    minima: Mapping[str, int]
    obstacle: Callable[[ForwardModel], str] = lambda _: ""


SAMPLERS = {
    "laplace": Sampler(laplace.sample, laplace.MINIMA, ForwardModel.why_no_gradient),
    "ensemble": Sampler(ensemble.sample, ensemble.MINIMA),
    "hmc": Sampler(hmc.sample, chains.MINIMA, ForwardModel.why_no_gradient),
    "nuts": Sampler(nuts.sample, chains.MINIMA, ForwardModel.why_no_gradient),
    "flow": Sampler(flow.sample, chains.MINIMA, ForwardModel.why_no_gradient),
    "smc": Sampler(smc.sample, smc.MINIMA, ForwardModel.why_no_latent),
    "level_set": Sampler(level_set.sample, level_set.MINIMA, level_set.obstacle),
    "guided": Sampler(guided.sample, {}, guided.obstacle),
}
