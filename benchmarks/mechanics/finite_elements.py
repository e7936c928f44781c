"""Check both elastic energies against scikit-fem, on a steel plate in metres and pascals.

The plate is clamped on the left and pulled down by a traction on the right.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import skfem
from skfem.helpers import ddot, det, grad, identity, inv, mul, trace, transpose

import pcdl

WIDTH, HEIGHT, POISSON_RATIO = 0.4, 0.2, 0.3
NAMES = ("displacement_x", "displacement_y")
CORNERS = np.array([[0.0, 1, 1, 0], [0, 0, 1, 1]]), np.full(4, 0.25)  # as a quadrature rule
LAWS = {
    "Linear, plane strain": (pcdl.physics.LinearElastic(POISSON_RATIO), 1e7),
    "Linear, plane stress": (pcdl.physics.LinearElastic(POISSON_RATIO, plane_stress=True), 1e7),
    "Neo-Hookean": (pcdl.physics.NeoHookean(POISSON_RATIO), 2e9),
}


def modulus(x: Any, y: Any) -> Any:
    return 2e11 * np.exp(np.sin(8 * x + 1) * np.cos(20 * y))


def by_pcdl(law: str, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    solid, traction = LAWS[law]
    sides = {NAMES[0]: {"left": 0.0}, NAMES[1]: {"left": 0.0, "right": {"flux": traction}}}
    grid = pcdl.Grid(*shape, WIDTH, HEIGHT, boundaries=sides)
    with jax.enable_x64():
        given = modulus(grid.x, grid.y)
        found = pcdl.solve(pcdl.Problem(grid, solid, pcdl.physics.Stresses(solid)), given)
        return jax.device_get(dict(found) | solid.reactions(found, given, grid))


def piola(law: str) -> Callable[[Any], Any]:
    """Return the first Piola-Kirchhoff stress for a modulus of 1, as a function of grad u."""
    nu = POISSON_RATIO
    mu = 1 / (2 + 2 * nu)
    lam = nu / (1 - nu**2) if "plane stress" in law else nu / (1 + nu) / (1 - 2 * nu)

    def stress(h: Any) -> Any:
        if "Linear" in law:
            return mu * (h + transpose(h)) + lam * trace(h) * identity(h)
        f = h + identity(h)
        return mu * f + (lam * np.log(det(f)) - mu) * transpose(inv(f))

    return stress


def by_scikit_fem(law: str, shape: tuple[int, int], quadratic: bool) -> dict[str, np.ndarray]:
    """Solve by Newton's method, on biquadratic elements or with pcdl's own quadrature."""
    x, y = np.linspace(0, WIDTH, shape[1]), np.linspace(0, HEIGHT, shape[0])
    mesh, stress = skfem.MeshQuad.init_tensor(x, y), piola(law)
    element = skfem.ElementVector(skfem.ElementQuad2() if quadratic else skfem.ElementQuad1())
    basis = skfem.Basis(mesh, element, quadrature=None if quadratic else CORNERS)
    right = basis.boundary(lambda p: np.isclose(p[0], WIDTH))
    load = skfem.LinearForm(lambda v, _: LAWS[law][1] * v[1]).assemble(right)

    @skfem.LinearForm
    def force(v: Any, w: Any) -> Any:
        return modulus(*w.x) * ddot(stress(grad(w.u)), grad(v))

    @skfem.BilinearForm
    def tangent(u: Any, v: Any, w: Any) -> Any:
        change = stress(grad(w.u) + 1e-8 * grad(u)) - stress(grad(w.u) - 1e-8 * grad(u))
        return modulus(*w.x) * ddot(change / 2e-8, grad(v))

    u, left = basis.zeros(), basis.get_dofs(lambda p: np.isclose(p[0], 0))
    for _ in range(2 if "Linear" in law else 8):
        residual = force.assemble(basis, u=u) - load
        u -= skfem.solve(*skfem.condense(tangent.assemble(basis, u=u), residual, D=left))
    order = np.lexsort(mesh.p.round(9))
    nodal = np.concatenate([x[basis.nodal_dofs] for x in (u, force.assemble(basis, u=u) - load)])
    fields = dict(zip((*NAMES, "reaction_x", "reaction_y"), nodal, strict=True))

    h = grad(skfem.Basis(mesh, element, quadrature=CORNERS).interpolate(u))
    f = identity(h) + (0 if "Linear" in law else h)
    cauchy, nodes = mul(stress(h), transpose(f)) / det(f), mesh.t.T.ravel()
    for name, part in {"xx": cauchy[0, 0], "yy": cauchy[1, 1], "xy": cauchy[0, 1]}.items():
        mean = np.bincount(nodes, part.ravel()) / np.bincount(nodes)
        fields[f"stress_{name}"] = modulus(*mesh.p) * mean
    return {name: field[order].reshape(shape) for name, field in fields.items()}


def difference(ours: dict, theirs: dict, kind: str) -> float:
    """Return the relative L2 difference over all the fields whose names begin with `kind`."""
    a, b = (np.array([x[n] for n in theirs if n.startswith(kind)]) for x in (ours, theirs))
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))


def run() -> Iterator[dict[str, Any]]:
    shape = (17, 33)
    for law in LAWS:
        ours = by_pcdl(law, shape)
        same, finer = (by_scikit_fem(law, shape, quadratic) for quadratic in (False, True))
        yield {
            "Law": law,
            "Displacement": difference(ours, same, "displacement"),
            "Stress": difference(ours, same, "stress"),
            "Reactions": difference(ours, same, "reaction"),
            "Displacement, against biquadratic elements": difference(ours, finer, "displacement"),
        }
