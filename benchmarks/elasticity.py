"""Score a run of configs/elasticity.py against scikit-fem.

python -m benchmarks.elasticity runs/elasticity
"""

import json
import sys

import numpy as np
import skfem
from scipy.ndimage import map_coordinates
from skfem.helpers import ddot, sym_grad, trace

import pcdl
from pcdl.arrays.stacks import Stack, Stacks

POISSON_RATIO, SHIFT = 0.3, 0.1


def solve_with_scikit_fem(moduli: Stack) -> Stacks:
    """Plane stress on biquadratic elements, with the modulus bilinear between the nodes."""
    rows, columns = moduli.shape[1:]
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, columns), np.linspace(0, 1, rows))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()))
    x, y = basis.global_coordinates()
    left, right = (basis.get_dofs(lambda p, side=side: np.isclose(p[0], side)) for side in (0, 1))
    given = basis.zeros()
    given[right.all()] = SHIFT

    @skfem.BilinearForm
    def stiffness(u: skfem.DiscreteField, v: skfem.DiscreteField, w: dict) -> np.ndarray:
        strain, test, nu = sym_grad(u), sym_grad(v), POISSON_RATIO
        density = (1 - nu) * ddot(strain, test) + nu * trace(strain) * trace(test)
        return w["modulus"] / (1 - nu**2) * density

    order = np.lexsort(mesh.p.round(9))
    displacements = []
    for modulus in moduli:
        at_points = map_coordinates(modulus, [y * (rows - 1), x * (columns - 1)], order=1)
        matrix = stiffness.assemble(basis, modulus=at_points)
        solution = skfem.solve(*skfem.condense(matrix, x=given, D=np.r_[left.all(), right.all()]))
        displacements.append(solution[basis.nodal_dofs][:, order].reshape(2, rows, columns))
    return dict(zip(("displacement_x", "displacement_y"), np.stack(displacements, 1), strict=True))


if __name__ == "__main__":
    surrogate = pcdl.load(sys.argv[1])
    moduli = surrogate.draw_inputs(32)
    exact, predicted = solve_with_scikit_fem(moduli), surrogate.predict(moduli, mean_only=True)
    vectors = [np.concatenate([fields[name] for name in exact], 1) for fields in (predicted, exact)]
    errors = np.linalg.norm(vectors[0] - vectors[1], axis=(1, 2))
    scores = surrogate.evaluate(moduli, exact)["relative_l2"]
    scores["displacement"] = float(np.mean(errors / np.linalg.norm(vectors[1], axis=(1, 2))))
    print(json.dumps(scores, indent=2))
