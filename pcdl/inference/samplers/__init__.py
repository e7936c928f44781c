"""The samplers. Each is one file, with its own options and checks, and one line of `SAMPLERS`."""

from collections.abc import Callable
from typing import NamedTuple

from pcdl.inference.forward import ForwardModel
from pcdl.inference.problem import Draws
from pcdl.inference.samplers import ensemble, flow, guided, laplace, level_set, nuts, smc


class Sampler(NamedTuple):
    """A method of inference.

    Attributes:
        sample: Maps a `Job` to its `Draws`. Its keyword-only arguments are the method's options.
        obstacle: Returns why the method cannot sample a model, or "" if it can.
        min_samples: The fewest samples that may be asked of it.
    """

    sample: Callable[..., Draws]
    obstacle: Callable[[ForwardModel], str] = lambda _: ""
    min_samples: int = 2


SAMPLERS = {
    "laplace": Sampler(laplace.sample, ForwardModel.why_no_gradient),
    "ensemble": Sampler(ensemble.sample),
    "nuts": Sampler(nuts.sample, ForwardModel.why_no_gradient),
    "flow": Sampler(flow.sample, ForwardModel.why_no_gradient),
    "smc": Sampler(smc.sample, ForwardModel.why_no_latent),
    "level_set": Sampler(level_set.sample, level_set.obstacle, min_samples=1),
    "guided": Sampler(guided.sample, guided.obstacle),
}
