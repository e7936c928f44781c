"""Newton's method for the flow law  -K grad u = t + a1 sqrt(K) t^2 + a2 K t^3  on every face.

Pressure u and flux t are both unknowns. The law, linearised about the current flux, gives the next
flux as an affine function of the next pressure, and conservation then makes a five-point system.
So the cubic is never inverted, every iterate conserves mass, and the first step from zero flux is
the solution of the linear law.
"""

import math

import numpy as np

from pcdl.errors import PcdlError
from pcdl.solvers.five_point import Field, LinearSolver
from pcdl.solvers.volumes import AXES, Faces, Volumes

MAX_STEPS = 100


def solve_flow(
    volumes: Volumes,
    permeability: Field,
    alphas: tuple[float, float],
    linear_solver: LinearSolver,
    tolerance: float,
) -> tuple[Field, Faces]:
    """Pressure and flux, once a step changes the flux by less than `tolerance` of its norm."""
    face_permeability = volumes.face_permeability(permeability)
    pressure, flux = step(
        volumes, volumes.lift(), face_permeability, volumes.given_flux, linear_solver
    )
    if not any(alphas):
        return pressure, flux
    for _ in range(MAX_STEPS):
        previous = flux
        mobility, offset = linearise(volumes, face_permeability, flux, alphas)
        pressure, flux = step(volumes, pressure, mobility, offset, linear_solver)
        if norm({axis: flux[axis] - previous[axis] for axis in AXES}) <= tolerance * norm(flux):
            return pressure, flux
    raise PcdlError(
        f"Newton's method did not converge in {MAX_STEPS} steps with alphas {alphas}: "
        "the law is not free of units, so scale K and pressure to about 1, or lower the alphas"
    )


def step(
    volumes: Volumes, pressure: Field, mobility: Faces, offset: Faces, linear_solver: LinearSolver
) -> tuple[Field, Faces]:
    """Correct the pressure so that flux = mobility * descent + offset is conserved."""

    def flux(pressure: Field) -> Faces:
        return {a: mobility[a] * volumes.descent(pressure, a) + offset[a] for a in AXES}

    corrected = pressure.copy()
    surplus = volumes.surplus(flux(pressure))[volumes.free]
    if surplus.size:
        corrected[volumes.free] += linear_solver(volumes.matrix(mobility), surplus)
    return corrected, flux(corrected)


def linearise(
    volumes: Volumes, permeability: Faces, flux: Faces, alphas: tuple[float, float]
) -> tuple[Faces, Faces]:
    """The mobility and offset of the law's tangent at `flux`."""
    mobility, offset = {}, {}
    for axis in AXES:
        follows_law = volumes.reach[axis] > 0
        scaled = np.sqrt(permeability[axis]) * flux[axis] * follows_law
        quadratic, cubic = alphas[0] * scaled, alphas[1] * scaled**2
        slope = 1 + 2 * quadratic + 3 * cubic
        if slope.min() <= 0:
            raise PcdlError(
                f"with alphas {alphas} the flow law is not monotone at the fluxes of this field, "
                "so Newton's method cannot converge: choose alphas with a1^2 < 3 a2"
            )
        mobility[axis] = permeability[axis] / slope
        offset[axis] = volumes.given_flux[axis] + flux[axis] * (quadratic + 2 * cubic) / slope
    return mobility, offset


def norm(flux: Faces) -> float:
    return math.hypot(*(np.linalg.norm(flux[axis]) for axis in AXES))
