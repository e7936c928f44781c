"""Search for failure with gradients.

A design point is a latent on the threshold that is more likely than its neighbours there. Each is
one way to fail. The proposal has a Gaussian about each, which follows the threshold's curvature.
"""

from collections.abc import Callable

import numpy as np

from pcdl.estimation.proposals import Gaussians, Latents, Mixture, Proposal

WIDE = 3.0  # the standard deviation of the latents from which searches start
STARTS = 32  # in each round
MAX_GRADIENTS = 4000  # after which no round starts
ITERATIONS = 40
LONGEST_STEP = 2.0
MAX_DIRECTIONS = 48  # whose curvature is measured
DIFFERENCE = 0.2  # between the latents whose gradients give it

# Maps latents to the quantity's excess over the threshold, and to the gradient of that.
Slope = Callable[[Latents], tuple[np.ndarray, Latents]]


def search(slope: Slope, starts: Latents, rng: np.random.Generator) -> Proposal | None:
    """Descend from more and more starts, until every way to fail has been reached twice."""
    ends, spent, lost = _descend(slope, starts)
    while len(ends):
        points, visits = _distinct(ends)
        distances = np.linalg.norm(points, axis=1)
        # By Good and Turing's rule, the share of lone visits estimates the share not yet found.
        matters = distances < distances[0] + 1
        unfound = (visits[matters] == 1).sum() / visits[matters].sum()
        if unfound < 0.01 or spent > MAX_GRADIENTS:
            break
        more, cost, _ = _descend(slope, WIDE * rng.standard_normal(starts.shape))
        ends, spent = np.concatenate([ends, more]), spent + cost
    else:
        return None
    kept = distances < distances[0] + 2
    count = min(points.shape[1], MAX_DIRECTIONS, max(1, MAX_GRADIENTS // (4 * kept.sum())))
    parts = [_gaussian(slope, point, count, rng) for point in points[kept]]
    likely = np.exp((distances[0] ** 2 - distances[kept] ** 2) / 2)
    density = Mixture(parts, 0.7 * likely / likely.sum() + 0.3 / len(parts))
    if lost > 1:
        return Proposal(density, "gradients lead nowhere from some inputs above the threshold")
    if unfound > 0.03:
        return Proposal(
            density, f"the search found {len(parts)} ways to fail, and was finding more"
        )
    return Proposal(density, "")


def _descend(slope: Slope, latents: Latents) -> tuple[Latents, int, int]:
    """Take damped Hasofer-Lind steps.

    Returns the design points reached, the gradients spent, and how many descents were lost: those
    that never settled, or that had no gradient at or above the threshold.
    """
    ends, spent, lost = [latents[:0]], 0, 0
    for remaining in reversed(range(ITERATIONS)):
        if not len(latents):
            break
        excess, gradients = slope(latents)
        spent += len(latents)
        lengths = np.linalg.norm(gradients, axis=1)
        usable = np.isfinite(excess) & np.isfinite(lengths) & (lengths > 0)
        lost += int((~usable & (excess >= 0)).sum())
        normals = gradients[usable] / lengths[usable, None]
        along = (latents[usable] * normals).sum(1)
        across = latents[usable] - along[:, None] * normals
        step = np.clip(-excess[usable] / lengths[usable], -LONGEST_STEP, LONGEST_STEP)
        latents = (along + step)[:, None] * normals + across / 2
        slack = 0.1 if remaining else 0.5
        arrived = (abs(step) < 0.05) & (np.linalg.norm(across, axis=1) < slack)
        ends.append(latents[arrived & (along > 0)])
        latents = latents[~arrived & (along < 12)]  # beyond that, the probability is under 1e-32
    return np.concatenate(ends), spent, lost + len(latents)


def _distinct(ends: Latents) -> tuple[Latents, np.ndarray]:
    """Return the distinct points, most likely first, and how many of the ends are at each."""
    ends = ends[np.argsort(np.linalg.norm(ends, axis=1))]
    points, visits = [], []
    while len(ends):
        same = np.linalg.norm(ends - ends[0], axis=1) < 1
        points.append(ends[0])
        visits.append(same.sum())
        ends = ends[~same]
    return np.array(points), np.array(visits)


def _gaussian(slope: Slope, point: np.ndarray, count: int, rng: np.random.Generator) -> Gaussians:
    """Fit a Gaussian to the failing latents near a design point, curved in `count` directions."""
    distance = float(np.linalg.norm(point))
    normal, gradient = point / distance, slope(point[None])[1]

    def across(vectors: Latents) -> Latents:
        return vectors - np.outer(vectors @ normal, normal)

    def curved(vectors: Latents) -> Latents:
        change = slope(point + DIFFERENCE * across(vectors))[1] - gradient
        return across(np.nan_to_num(change * distance / (DIFFERENCE * np.linalg.norm(gradient))))

    basis = np.linalg.qr(rng.standard_normal((len(point), count)))[0].T
    if count < len(point):  # turn it towards the directions that curve most
        basis = np.linalg.qr(curved(basis).T)[0].T
    hessian = curved(basis) @ basis.T
    curvatures, rotation = np.linalg.eigh((hessian + hessian.T) / 2)
    # Weights have an infinite variance if the proposal's is under a half.
    curvatures = np.clip(curvatures, -0.5, 0.85)
    variances = 1 / (1 - curvatures)
    # Away from the point the threshold bends, so the typical failure is nearer or farther.
    shift = np.clip(curvatures @ variances / (2 * max(distance, 1)), -distance / 2, distance / 2)
    return Gaussians((distance - shift) * normal[None], rotation.T @ basis, np.sqrt(variances))
