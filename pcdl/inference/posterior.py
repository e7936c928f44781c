"""The result of inference: samples, forecasts from them, and how far to trust them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from pcdl.arrays.stacks import LONE_K, wrap
from pcdl.errors import PcdlError, UntrustedResultWarning
from pcdl.inference import design
from pcdl.inference.evaluation import failed_samples, over_stack
from pcdl.inference.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class Posterior:
    """Samples of the inputs given the observations, as `pcdl.infer` returns them.

    Attributes:
        samples: A stack of inputs as NumPy arrays, in the form that the prior gives them.
        simulated: What `forward` gives for each sample, in the form of the observations.
        likelihood: The observations, with the model of their errors.
        method: The method that was used.
        reason: Why it was chosen.
        exact: Whether it targets the true posterior, so that more samples approach that.
        chains: The number of Markov chains, or 1. Sample `i` comes from chain `i % chains`.
        diagnostics: The numbers behind the checks, and the cost.
        failures: A sentence for each check that failed.
        statistics: What a Markov chain recorded of each sample's transition, by ArviZ's names.
    """

    samples: Any = field(repr=False)
    simulated: Any = field(repr=False)
    likelihood: Likelihood = field(repr=False)
    method: str
    reason: str
    exact: bool
    chains: int
    diagnostics: dict[str, Any]
    failures: tuple[str, ...]
    statistics: dict[str, np.ndarray] = field(repr=False)

    @property
    def observed(self) -> Any:
        """The observed values."""
        return self.likelihood.unflatten(self.likelihood.values)

    @property
    def noise(self) -> Any:
        """The standard deviations of their errors."""
        return self.likelihood.unflatten(self.likelihood.noise)

    @property
    def converged(self) -> bool:
        """Whether every check passed."""
        return not self.failures

    @property
    def accuracy(self) -> str:
        """Whether the method is exact, and if not how it fared on known truths, in words."""
        if "stand_in_error" in self.diagnostics:
            return (
                "The method is exact: a stand-in proposed the moves, and the true model decided. "
                f"{self.diagnostics['acceptance']:.0%} of them were accepted."
            )
        if self.exact:
            return "The method is exact: it targets the true posterior."
        found = self.diagnostics
        test = "It was not tested on known truths."
        if "coverage" in found:
            test = (
                f"On {found['truths']} known truths, its 90% intervals covered "
                f"{found['coverage']:.0%} of the unknowns and "
                f"{found['coverage_of_simulated']:.0%} of the simulated values."
            )
        return f"The method is approximate, so it may miss the true posterior. {test}"

    def predict(self, function: Callable[[Any], Any]) -> Any:
        """Return the stack of `function(input)` over the samples: a forecast with its uncertainty.

        `function` may be JAX or plain Python, and may return an array or a dict. A solve that does
        not converge gives NaN for its sample, and a warning.
        """
        forecasts = over_stack(function, self.samples, "the forecast")
        failed = np.any([failed_samples(x) for x in jax.tree.leaves(forecasts)], 0)
        if failed.any():
            warnings.warn(
                f"the forecast is NaN for {failed.sum()} of {len(failed)} samples: a solve did not "
                "converge, or the function is not finite",
                UntrustedResultWarning,
                stacklevel=2,
            )
        return forecasts

    def rank_observations(
        self, candidates: Callable[[Any], Any], forecast: Callable[[Any], Any], noise: Any
    ) -> dict[str, np.ndarray]:
        """Rank possible observations by how much each is expected to narrow a forecast.

        The result holds the `index` of each candidate, the best first, and its `std_ratio`: the
        forecast's expected standard deviation with that observation, over its present one.

        Args:
            candidates: A function of one input that returns what each candidate would measure: a
                value for each, or a row of values that would be measured together.
            forecast: A function of one input. The variances of an array that it returns are summed.
            noise: The standard deviation of the new errors, which broadcasts against those values.
        """
        return design.rank_observations(self.samples, candidates, forecast, noise)

    def to_arviz(self) -> Any:
        """Return the samples by chain, with the simulated and observed values, for ArviZ."""
        try:
            import arviz
        except ImportError:
            raise PcdlError("to_arviz needs ArviZ: pip install arviz") from None

        def named(arrays: Any, lone: str) -> dict[str, np.ndarray]:
            return {lone if name == LONE_K else name: x for name, x in wrap(arrays).items()}

        def by_chain(stack: np.ndarray) -> np.ndarray:
            whole = stack[: len(stack) // self.chains * self.chains]
            return whole.reshape(-1, self.chains, *stack.shape[1:]).swapaxes(0, 1)

        return arviz.from_dict(
            posterior=jax.tree.map(by_chain, named(self.samples, "K")),
            predictions=jax.tree.map(by_chain, named(self.simulated, "observed")),
            sample_stats=jax.tree.map(by_chain, self.statistics) or None,
            observed_data=named(self.observed, "observed"),
        )


def inverted(log_k: np.ndarray, readings: np.ndarray) -> dict[str, np.ndarray]:
    """Return samples of log K and their simulated readings, as the `invert` methods give them."""
    moments = {"log_k_mean": log_k.mean(0), "log_k_std": log_k.std(0)}
    return {"log_k": log_k, **moments, "readings": readings}
