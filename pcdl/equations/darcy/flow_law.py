"""The law of flow along one edge.

The nonlinear law holds for each component t of the flux,

    -K du = t + a1 sqrt(K) t^2 + a2 K t^3,

and the linear law is a1 = a2 = 0. It has one root, and the energy one minimum, if a1^2 < 3 a2.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pcdl.errors import PcdlError
from pcdl.grid.grid import Edges

Alphas = tuple[float, float]
LINEAR: Alphas = (0.0, 0.0)


def parse(given: Any) -> Alphas:
    if np.shape(given) != (2,) or not np.isfinite(given).all():
        raise PcdlError(f"alphas must be two finite numbers, not {given}")
    a1, a2 = map(float, given)
    if (a1 or a2) and a1**2 >= 3 * a2:
        raise PcdlError("alphas (a1, a2) must have a1^2 < 3 a2, or the law has several roots")
    return a1, a2


def flux(gradient: Edges, k: Edges, alphas: Alphas) -> Edges:
    """Return the flux that a pressure gradient drives."""
    if alphas == LINEAR:
        return -k * gradient
    a1, a2 = alphas
    drive = -k * jnp.sqrt(k) * gradient  # s = sqrt(K) t solves s + a1 s^2 + a2 s^3 = drive
    root = a2**0.5  # root * s solves a cubic whose coefficients are near 1 in any units
    offset = a1 / (3 * root)
    p, q = 1 - 3 * offset**2, 2 * offset**3 - offset - root * drive
    radius = 2 * (p / 3) ** 0.5
    s = (-radius * _third_sinh(3 * q / (p * radius)) - offset) / root
    s = jax.lax.stop_gradient(jnp.where(abs(root * drive) < 1e-5, drive, s))
    # One Newton step mends the closed form's cancellation, and carries the root's derivative.
    s -= (s + a1 * s**2 + a2 * s**3 - drive) / (1 + 2 * a1 * s + 3 * a2 * s**2)
    return s / jnp.sqrt(k)


def _third_sinh(z: Edges) -> Edges:
    """Return sinh(arcsinh(z) / 3), from the few functions that XLA vectorises on a CPU."""
    w = jnp.exp(jnp.log(jnp.abs(z) + jnp.hypot(z, 1)) / 3)
    return jnp.sign(z) * (w - 1 / w) / 2


def potential(gradient: Edges, k: Edges, alphas: Alphas) -> Edges:
    """Return the energy density, whose derivative by the gradient is minus the flux."""
    if alphas == LINEAR:
        return k * gradient**2 / 2
    a1, a2 = alphas
    t = flux(gradient, k, alphas)
    return -t * gradient - (t**2 / 2 + a1 * jnp.sqrt(k) * t**3 / 3 + a2 * k * t**4 / 4) / k
