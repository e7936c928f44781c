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
        exact: Whether it targets the true posterior. If not, it needs normal errors, and is tested
            on known truths when "auto" chooses it.
        why_not: Returns why the method cannot sample a model, or "" if it can.
    """

    sample: Callable[..., Draws]
    minima: Mapping[str, int]
    exact: bool
    why_not: Callable[[ForwardModel], str] = lambda _: ""


_no_gradient = ForwardModel.why_no_gradient
SAMPLERS = {
    "laplace": Sampler(laplace.sample, laplace.MINIMA, exact=False, why_not=_no_gradient),
    "ensemble": Sampler(ensemble.sample, ensemble.MINIMA, exact=False),
    "hmc": Sampler(hmc.sample, chains.MINIMA, exact=True, why_not=_no_gradient),
    "nuts": Sampler(nuts.sample, chains.MINIMA, exact=True, why_not=_no_gradient),
    "flow": Sampler(flow.sample, chains.MINIMA, exact=True, why_not=_no_gradient),
    "smc": Sampler(smc.sample, smc.MINIMA, exact=True, why_not=ForwardModel.why_no_latent),
    "level_set": Sampler(
        level_set.sample, level_set.MINIMA, exact=False, why_not=level_set.why_not
    ),
    "guided": Sampler(guided.sample, {}, exact=False, why_not=guided.why_not),
}
