"""`infer`: the route to a posterior, with its progress shown and its state saved."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from pcdl.app.progress import SavedProgress
from pcdl.errors import PcdlError
from pcdl.inference.chains import CHAINS
from pcdl.inference.hessian import MAX_RANK
from pcdl.inference.learned.model import InverseModel
from pcdl.inference.likelihoods import likelihood_of
from pcdl.inference.pipeline import sample_posterior
from pcdl.inference.posterior import Posterior
from pcdl.inference.problem import InverseProblem
from pcdl.inference.remote import Remote
from pcdl.inference.samplers.ensemble import ROUNDS
from pcdl.io import files
from pcdl.priors import ensemble
from pcdl.priors.prior import Prior, as_prior


def infer(
    forward: Callable[[Any], Any],
    prior: Any,
    observed: Any,
    noise: Any,
    method: str = "auto",
    samples: int = 1000,
    seed: int = 0,
    *,
    approximate: Callable[[Any], Any] | None = None,
    likelihood: str | Mapping[str, Any] | None = None,
    labels: Sequence[str] | None = None,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = True,
    chains: int = CHAINS,
    max_gradients: int | None = None,
    rounds: int = ROUNDS,
    localise: bool = True,
    max_rank: int = MAX_RANK,
) -> Posterior:
    """Sample the posterior of the inputs, given noisy observations of `forward(input)`.

    A result that fails a check causes a warning, and is not `converged`.

    Args:
        forward: A function of one input, which returns an array or a dict of arrays. It is usually
            built on `solve` or `Surrogate.apply`. With `approximate`, "ensemble" or "smc" it may be
            plain Python.
        prior: A prior from `pcdl.priors`, a dict of them, or an `InverseModel`. For "ensemble" it
            may also be any function of a key, a stack of members, or a file of them.
        observed: The observed values, in the form that `forward` returns.
        noise: Their standard deviation: a number, an array, or a dict like `observed`.
        method: "laplace", "ensemble", "hmc", "nuts", "flow", "smc", "level_set" or "guided"; or
            "auto" to choose by the prior and by whether there are gradients.
        samples: How many samples to return. A given ensemble gives at most its own number. With
            "level_set", 1 gives the mode.
        seed: The seed of all the random numbers.
        approximate: A cheap JAX function like `forward`, whose gradients propose the chains' moves.
            `forward` accepts or rejects them, so the posterior is exactly its own.
        likelihood: The model of the errors, if they are not independent and normal: "student",
            "correlated", "covariance" or "unknown_scale"; or a dict of that `kind` and its options.
        labels: What to call each observed value, in order, if a check finds it to be an outlier.
        executor: A `concurrent.futures` executor on which to run `forward`, as plain Python.
        checkpoint: An `.npz` file to save progress in. The same call resumes from it.
        progress: Whether to print the chosen method, and show progress bars for long stages.
        chains: The number of Markov chains, for "hmc", "nuts" and "flow".
        max_gradients: Stop their sampling before this many gradients, those of the set-up included.
            It also limits the samples of "level_set", which take 600 each.
        rounds: The number of updates for "ensemble", and of moves at each temperature for "smc".
        localise: Whether "ensemble" shrinks the correlations that are mostly sampling noise.
        max_rank: The most directions in which the Hessian may differ from the prior's.
    """
    if not callable(forward):
        raise PcdlError(f"forward must be a function of one input, not {type(forward).__name__}")
    if not (approximate is None or callable(approximate)):
        raise PcdlError(f"approximate must be a function, not {type(approximate).__name__}")
    if executor is not None:
        forward = Remote(forward, executor)
    data = likelihood_of("gaussian" if likelihood is None else likelihood, observed, noise)
    if labels is not None and len(labels) != len(data.values):
        raise PcdlError(f"there are {len(labels)} labels for {len(data.values)} observed values")
    problem = InverseProblem(_prior(prior), forward, data, labels=labels, approximate=approximate)
    options: dict[str, Any] = {
        "chains": chains,
        "max_gradients": max_gradients,
        "rounds": rounds,
        "localise": localise,
        "max_rank": max_rank,
    }
    saved = SavedProgress(checkpoint, progress, options)
    try:
        posterior = sample_posterior(problem, method, samples, seed, saved, **options)
    finally:  # so that an error or Ctrl-C loses at most one step
        saved.save()
    if progress and (approximate or (method == "auto" and not posterior.exact)):
        print(posterior.accuracy, file=sys.stderr)
    return posterior


def _prior(given: Any) -> Prior:
    if isinstance(given, InverseModel):
        return given.prior
    if isinstance(given, Mapping) and any(
        callable(x) or isinstance(x, InverseModel) for x in given.values()
    ):
        return as_prior({name: _prior(part) for name, part in given.items()})
    if isinstance(given, str | os.PathLike):
        given = files.read(Path(given))
    return as_prior(given) if callable(given) else ensemble(given)
