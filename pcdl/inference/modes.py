"""Finding the posterior's modes by Gauss-Newton steps with Levenberg-Marquardt damping."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pcdl.errors import PcdlError
from pcdl.inference.diagnostics import check_prior_distance
from pcdl.inference.hessian import Hessian, jacobian
from pcdl.inference.problem import Job
from pcdl.priors.prior import coefficients

MAX_STEPS, MAX_TRIALS = 100, 12
CLOSE = 0.2  # posterior deviations from the mode, at which to stop
STALLED = 2.0  # and the distance that is accepted where rounding stops the descent
HYPERCUBES, POINTS, REACH = 2, 12, 1.5  # the further starts spread wider than the prior
SEARCH_GRADIENTS = 3000  # after which no further start is made: a tenth of a usual run
NEGLIGIBLE_MASS = 1e-3  # a mode with less than this share of the best one's mass is dropped
MAJOR_MASS = 0.05  # and one with less than this is met too seldom for its visits to be checked


class Mode(NamedTuple):
    latent: Float[np.ndarray, " latent"]
    residuals: Float[np.ndarray, " observation"]
    hessian: Hessian
    distance: float  # the length of the Newton step, in posterior deviations
    damping: float
    stopped: bool
    neglected: float
    gradients: int
    evaluations: int

    @property
    def cost(self) -> float:
        return _cost(self.latent, self.residuals)

    @property
    def log_volume(self) -> float:
        """The logarithm of the volume of its Gaussian approximation, over the prior's."""
        return float(-np.log1p(self.hessian.eigenvalues).sum() / 2)

    def has_mass(self, share: float, of: "Mode") -> bool:
        """Return whether this mode has over a share of another's mass, by Laplace's estimate."""
        return bool(self.log_volume - self.cost > np.log(share) + of.log_volume - of.cost)

    def whitened(self, latent: Float[np.ndarray, "... latent"]) -> Float[np.ndarray, "... latent"]:
        """Return the offset from this mode, in deviations of its Gaussian approximation."""
        return self.hessian.power(latent - self.latent, 0.5)


def find_modes(job: Job, max_rank: int, name: str = "mode") -> tuple[list[Mode], dict[str, float]]:
    """Return the distinct modes that matter, best first, and the diagnostics of the search.

    One start cannot show that there is a second mode. So it starts from the prior's mean, from an
    opposite pair of its draws, and then from Latin hypercubes, which cover each unknown's range.
    """
    drawn = job.rng("starts").normal(size=job.size)
    starts = [0 * drawn, drawn, -drawn]
    found = [_descend(job, max_rank, f"{name} {i + 1}", start) for i, start in enumerate(starts)]
    for start in _spread_starts(job):
        if sum(mode.gradients for mode in found) > SEARCH_GRADIENTS:
            break
        found.append(_descend(job, max_rank, f"{name} {len(found) + 1}", start))
    usable = sorted((m for m in found if np.isfinite(m.cost + m.distance)), key=lambda m: m.cost)
    if not usable:
        raise PcdlError(
            "the gradient of forward is not finite. Guard any root, logarithm or division in it, "
            'use float64 (jax.enable_x64), or choose method="ensemble"'
        )
    best = usable[0]
    modes = [best]
    for other in usable[1:]:
        matters = other.distance <= STALLED and other.has_mass(NEGLIGIBLE_MASS, of=best)
        if matters and all(_apart(other, mode) for mode in modes):
            modes.append(other)
    informed = max(best.hessian.degrees_of_freedom, 1.0)
    repeats = [sum(not _apart(other, modes[i]) for other in usable) for i in _major(modes)]
    several = {"modes_found_once": repeats.count(1)} if len(modes) > 1 else {}
    return modes, several | {
        "starts": len(found),
        "gradients": sum(int(mode.gradients) for mode in found),
        "evaluations": sum(int(mode.evaluations) for mode in found),
        "informed_directions": informed,
        "prior_distance": float(np.sqrt(best.latent @ best.latent / informed)),
    }


def chain_starts(modes: Sequence[Mode], chains: int) -> Float[np.ndarray, "chain latent"]:
    """Share the chains among the modes, so that R-hat shows if they cannot pass between them."""
    return np.array([modes[i % len(modes)].latent for i in range(chains)])


def nearest(
    modes: Sequence[Mode], latents: Float[np.ndarray, "*batch latent"]
) -> Int[np.ndarray, " *batch"]:
    """Return the index of the mode that is the fewest of its own deviations from each latent."""
    return np.argmin([np.linalg.norm(mode.whitened(latents), axis=-1) for mode in modes], 0)


def check_modes(found: Mapping[str, float]) -> Iterator[str]:
    """Check the diagnostics of the search. A method that shows one mode adds their number."""
    if found.get("modes", 1) > 1:
        yield f"The posterior has at least {found['modes']} modes, and this method shows only one."
    yield from check_prior_distance(found["prior_distance"], found["informed_directions"])


def check_visits(
    modes: list[Mode], latents: Float[np.ndarray, "chain draw latent"]
) -> Iterator[str]:
    """Check that every chain has been near every major mode, or their weights are unknown."""
    if len(modes) == 1:
        return
    if not all(np.isin(_major(modes), chain).all() for chain in nearest(modes, latents)):
        yield (
            f"The posterior has at least {len(modes)} modes, and the chains do not pass between "
            'them. Try method="smc", which weighs separate modes.'
        )


def _spread_starts(job: Job) -> Iterator[Float[np.ndarray, " latent"]]:
    for index in range(HYPERCUBES):
        yield from REACH * coefficients(job.rng("spread", index), POINTS, job.size).astype(float)


def _descend(job: Job, max_rank: int, name: str, start: np.ndarray) -> Mode:
    residuals = _residuals(job, start)
    identity = Hessian(np.zeros((1, job.size)), np.zeros(1))
    failed = not np.isfinite(residuals).all()
    first = Mode(start, residuals, identity, np.inf, np.mean(residuals**2), failed, 0.0, 0, 1)
    step = functools.partial(_step, job, max_rank)
    return job.progress.loop(name, step, first, MAX_STEPS, lambda mode: mode.stopped)


def _step(job: Job, max_rank: int, _: int, mode: Mode) -> Mode:
    rows, gradient, products, neglected = jacobian(job, mode.latent, mode.residuals, max_rank)
    mode = mode._replace(gradients=mode.gradients + products, stopped=True)
    if not np.isfinite(gradient).all() or not np.isfinite(rows).all():
        return mode
    hessian, gradient = Hessian.of(rows), gradient + mode.latent
    distance = float(np.linalg.norm(hessian.power(gradient, -0.5)))
    mode = mode._replace(hessian=hessian, distance=distance, neglected=neglected)
    if distance <= CLOSE:
        return mode
    damping = float(mode.damping)
    for _ in range(MAX_TRIALS):
        step = -hessian.power(gradient, -1, damping)
        trial = mode.latent + step
        residuals = _residuals(job, trial)
        mode = mode._replace(evaluations=mode.evaluations + 1)
        gain = (mode.cost - _cost(trial, residuals)) / ((damping * step - gradient) @ step / 2)
        if gain > 0:  # the decrease, as a fraction of what the quadratic model promised
            if gain > 0.5:
                damping /= 10
            elif gain < 0.25:
                damping += 0.3 * (1 + damping)
            return mode._replace(latent=trial, residuals=residuals, damping=damping, stopped=False)
        damping = 5 * damping + 1
    return mode


def _residuals(job: Job, latent: np.ndarray) -> np.ndarray:
    return job.likelihood.residuals(job.model.simulate(job.model.decode(latent[None])))[0]


def _cost(latent: np.ndarray, residuals: np.ndarray) -> float:
    return float(latent @ latent + residuals @ residuals) / 2


def _major(modes: Sequence[Mode]) -> list[int]:
    return [i for i, mode in enumerate(modes) if mode.has_mass(MAJOR_MASS, of=modes[0])]


def _apart(a: Mode, b: Mode) -> bool:
    return bool(np.linalg.norm(b.whitened(a.latent)) > 3 * STALLED)
