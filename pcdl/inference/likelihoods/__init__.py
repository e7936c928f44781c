"""The models of the errors. Each is one file, with its own options, and a line of `LIKELIHOODS`."""

import inspect
from collections.abc import Mapping
from typing import Any

from pcdl.errors import PcdlError, reporting_errors
from pcdl.inference.likelihood import Gaussian, Likelihood
from pcdl.inference.likelihoods.correlated import Correlated
from pcdl.inference.likelihoods.covariance import Covariance
from pcdl.inference.likelihoods.student import Student
from pcdl.inference.likelihoods.unknown_scale import UnknownScale

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "gaussian": Gaussian,
    "student": Student,
    "correlated": Correlated,
    "covariance": Covariance,
    "unknown_scale": UnknownScale,
}


def with_defaults(choice: Any, **defaults: Any) -> dict[str, Any]:
    """Return a likelihood's `kind` and options, with those of the defaults that it takes."""
    given = dict(choice) if isinstance(choice, Mapping) else {"kind": choice}
    kind = given.get("kind")
    if not (isinstance(kind, str) and kind in LIKELIHOODS):
        raise PcdlError(f"a likelihood's kind is one of {', '.join(LIKELIHOODS)}, not {kind!r}")
    signature = inspect.signature(LIKELIHOODS[kind].of)
    options = {name: x for name, x in defaults.items() if name in signature.parameters} | given
    try:
        signature.bind(None, None, **{name: x for name, x in options.items() if name != "kind"})
    except TypeError as error:
        names = ", ".join(list(signature.parameters)[2:]) or "no options"
        raise PcdlError(f"the likelihood {kind} takes {names}: {error}") from None
    return options


def likelihood_of(choice: Any, observed: Any, noise: Any) -> Likelihood:
    """Return the likelihood that a name stands for, or a dict of its `kind` and its options."""
    options = with_defaults(choice)
    kind = options.pop("kind")
    with reporting_errors(f"reading the options of the likelihood {kind}"):
        return LIKELIHOODS[kind].of(observed, noise, **options)
