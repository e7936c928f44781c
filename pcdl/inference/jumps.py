"""Metropolis jumps between separate modes, which no trajectory can cross.

A jump maps the Gaussian approximation of the nearest mode onto that of another. It is refused
unless it ends nearest to that other mode, so that the same rule can undo it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pcdl.inference.forward import Latents
from pcdl.inference.modes import Mode, nearest
from pcdl.inference.points import Point, where


def jump(
    modes: Sequence[Mode],
    evaluate: Callable[[Latents], Point],
    start: Point,
    rng: np.random.Generator,
) -> Point:
    """Offer each chain a jump to another mode, and return where the chains then are."""
    origins = nearest(modes, start.latent)
    targets = (origins + rng.integers(1, len(modes), len(origins))) % len(modes)
    trios = zip(start.latent, origins, targets, strict=True)
    end = evaluate(np.array([_mapped(x, modes[i], modes[j]) for x, i, j in trios]))
    log_volumes = np.array([mode.log_volume for mode in modes])
    cost = end.potential - start.potential + log_volumes[origins] - log_volumes[targets]
    can_return = (nearest(modes, end.latent) == targets) & np.isfinite(end.gradient).all(1)
    return where(can_return & (cost < rng.exponential(size=len(cost))), end, start)


def _mapped(latent: np.ndarray, origin: Mode, target: Mode) -> np.ndarray:
    return target.latent + target.hessian.power(origin.whitened(latent), -0.5)
