"""Remove a surrogate's bias from its propagated moments, with some solves, and give intervals."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from pcdl.arrays.stacks import Stacks, count, each, take, unwrap, wrap
from pcdl.errors import PcdlError, UntrustedResultWarning
from pcdl.estimation.draws import REPLICATES, Source
from pcdl.estimation.moments import moment
from pcdl.estimation.quantity import Stacked
from pcdl.estimation.samples import STUDENT, Samples
from pcdl.priors.prior import Prior
from pcdl.surrogate.trained import Surrogate

Solver = Callable[[Any], Stacks]


def or_nan(solve: Solver, surrogate: Surrogate) -> Solver:
    """Return a solver of the surrogate's fields that gives NaN for each input that it fails on."""
    shapes = surrogate.model.problem.output_shapes

    def solved(inputs: Any) -> Stacks:
        stack = wrap(inputs)
        try:
            results = solve(stack)
        except PcdlError:
            if count(stack) == 1:
                return {name: np.full((1, *shape), np.nan) for name, shape in shapes.items()}
            parts = [solved(take(stack, slice(i, i + 1))) for i in range(count(stack))]
            return {name: np.concatenate([x[name] for x in parts]) for name in shapes}
        return {name: results[name] for name in shapes}

    return solved


def over_prior(
    surrogate: Surrogate, solve: Solver, predictions: int, solves: int, seed: int
) -> Stacks:
    """Estimate the moments under the surrogate's prior, with the surrogate as a control variate."""

    def predict(inputs: Any) -> Stacks:
        means = surrogate.predict(inputs, mean_only=True)
        return {name: means[name] for name in surrogate.fields}

    source = Source(surrogate.make_prior(), seed)
    samples = Samples(Stacked(solve), Stacked(predict), source, solves)
    chain = [samples.exact, *samples.cheap]
    for sample, most in zip(chain, (min(solves, predictions), predictions), strict=True):
        sample.extend(most // (2 * REPLICATES) + 1)
    arrays: Stacks = {}
    for power, kind in enumerate(("mean", "variance"), start=1):
        found = moment(samples, chain, power)
        for suffix, values in ((kind, found.value), (f"{kind}_error", STUDENT * found.error)):
            arrays |= {f"{name}_{suffix}": x for name, x in samples.shaped(values).items()}
    return _finished(arrays, samples, surrogate)


def over_file(
    surrogate: Surrogate,
    solve: Solver,
    inputs: Any,
    own: Stacks,
    solves: int,
    seed: int,
    spread: str | None,
) -> Stacks:
    """Correct the surrogate's `own` moments over all of a file's inputs, by solving random ones."""

    def differences(indices: np.ndarray) -> Stacks:
        distinct, places = np.unique(indices, return_inverse=True)
        stack = unwrap(take(inputs, distinct))
        exact, (means, stds) = solve(stack), surrogate.moments(stack, spread=spread)
        found = {}
        for name in surrogate.fields:
            solved, predicted = (x[name] - own[f"{name}_mean"] for x in (exact, means))
            found[f"{name}_mean"] = solved - predicted
            found[f"{name}_variance"] = solved**2 - predicted**2 - stds.get(name, 0) ** 2
        return each(lambda x: x[places], found)

    members = Prior(lambda rng, size: rng.integers(count(inputs), size=size))
    samples = Samples(Stacked(differences), None, Source(members, seed), solves)
    samples.exact.extend(solves // (2 * REPLICATES) + 1)
    found = moment(samples, [samples.exact], 1)
    shifts, errors = samples.shaped(found.value), samples.shaped(STUDENT * found.error)
    arrays = {key: own[key] + shift for key, shift in shifts.items()}
    for name in surrogate.fields:
        arrays[f"{name}_variance"] -= shifts[f"{name}_mean"] ** 2
    return _finished(arrays | {f"{key}_error": x for key, x in errors.items()}, samples, surrogate)


def _finished(arrays: Stacks, samples: Samples, surrogate: Surrogate) -> Stacks:
    if samples.exact.failures:
        message = (
            f"{samples.exact.failures} of {samples.exact.model.calls} solves failed, so the "
            "moments describe only the inputs that can be solved"
        )
        warnings.warn(message, UntrustedResultWarning, stacklevel=2)
    variances = (f"{name}_variance" for name in surrogate.fields)
    return arrays | {key: np.maximum(arrays[key], 0) for key in variances}
