"""`infer`: inference with its progress shown, its state saved, and its programs kept for reuse."""

import hashlib
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pcdl.app.progress import SavedStages
from pcdl.errors import PcdlError
from pcdl.inference import methods
from pcdl.inference.data import Data
from pcdl.inference.forward import ForwardModel
from pcdl.inference.job import Job, Settings
from pcdl.inference.learned.model import InverseModel
from pcdl.inference.posterior import Posterior
from pcdl.io import files
from pcdl.priors.members import ensemble
from pcdl.priors.prior import Prior, as_prior, generator

MODELS_KEPT = 4
_programs: dict[Any, dict] = {}  # by model, the latest used last


def infer(
    forward: Callable[[Any], Any],
    prior: Any,
    observed: Any,
    noise: Any,
    method: str = "auto",
    samples: int = 1000,
    seed: int = 0,
    *,
    checkpoint: str | Path | None = None,
    progress: bool = True,
    chains: int = Settings.chains,
    max_gradients: int | None = None,
    rounds: int = Settings.rounds,
    localise: bool = True,
    max_rank: int = Settings.max_rank,
) -> Posterior:
    """Sample the posterior of the inputs, given observations of `forward(input)` with normal noise.

    A result that fails a check causes a warning, and is not `converged`.

    Args:
        forward: A function of one input, which returns an array or a dict of arrays. It is usually
            built on `solve` or `Surrogate.apply`. For "ensemble" and "smc" it may be plain
            Python.
        prior: A prior from `pcdl.priors`, a dict of them, or an `InverseModel`. For "ensemble" it
            may also be any function of a key, a stack of members, or a file of them.
        observed: The observed values, in the form that `forward` returns.
        noise: Their standard deviation: a number, an array, or a dict like `observed`.
        method: "laplace", "ensemble", "nuts", "flow", "smc", "level_set" or "guided"; or "auto" to
            choose by the prior and the size.
        samples: How many samples to return. A given ensemble gives at most its own number. With
            "level_set", 1 gives the mode.
        seed: The seed of all the random numbers.
        checkpoint: An `.npz` file to save progress in. The same call resumes from it.
        progress: Whether to print the chosen method, and show progress bars for long stages.
        chains: The number of Markov chains, for "nuts" and "flow".
        max_gradients: Stop their sampling before this many gradients, those of the set-up included.
            It also limits the samples of "level_set", which take 600 each.
        rounds: The number of updates for "ensemble", and of moves at each temperature for "smc".
        localise: Whether "ensemble" shrinks the correlations that are mostly sampling noise.
        max_rank: The most directions in which the Hessian may differ from the prior's.
    """
    settings = Settings(samples, seed, chains, max_gradients, rounds, localise, max_rank)
    methods.check_settings(method, settings)
    data = Data.of(observed, noise)
    if not callable(forward):
        raise PcdlError(f"forward must be a function of one input, not {type(forward).__name__}")
    with methods.precision(data):
        model = _model(forward, _prior(prior), data)
        chosen, reason = methods.choose(model, method)
        if progress and method == "auto":
            print(f'Using method="{chosen}", because {reason}.', file=sys.stderr)
        job = Job(model, data, settings)
        identity = _identity(job, chosen) if checkpoint else {}
        with SavedStages(checkpoint, identity, progress) as stages:
            return methods.run(Job(model, data, settings, stages), chosen, reason)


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


def _model(forward: Callable[[Any], Any], prior: Prior, data: Data) -> ForwardModel:
    """Return a model that shares an earlier one's programs, if the two compute the same.

    A function may read a variable that has since changed, so the same function is not enough.
    """
    model = ForwardModel(forward, prior, data.shapes)
    if model.in_jax:
        key = id(forward), model.fingerprint()
        model.programs = _programs[key] = _programs.pop(key, model.programs)
        if len(_programs) > MODELS_KEPT:
            del _programs[next(iter(_programs))]
    return model


def _identity(job: Job, method: str) -> dict[str, np.ndarray]:
    """Return what tells one job from another, including forward's values for one input."""
    prior = job.model.prior
    ensembles = [part.members for part in (prior.parts or {"": prior}).values()]
    arrays = job.data.values, job.data.noise, *jax.tree.leaves(ensembles)
    digest = hashlib.sha256(
        repr((method, asdict(job.settings))).encode() + b"".join(x.tobytes() for x in arrays)
    )
    stack = prior.draw(generator(0, "draw"), 1)
    moments = [
        [np.nanmean(x, dtype=float), np.nanstd(x, dtype=float)] for x in jax.tree.leaves(stack)
    ]
    return {
        "observations, members or settings": np.frombuffer(digest.digest(), np.uint8),
        "prior": np.ravel(moments),
        "forward function": job.model.simulate(stack)[0].astype(float),
    }
