import numpy as np
import pytest

import pcdl
from benchmarks.elasticity import solve_with_scikit_fem
from pcdl.surrogate.metrics import relative_l2


def conduction(fields, k, grid):
    ux, uy = grid.gradient(fields["pressure"])
    return grid.integrate(k * (ux**2 + uy**2) / 2)


@pytest.mark.parametrize("unit", [1.0, 1e-13])
@pytest.mark.slow
def test_minimising_an_energy_matches_the_darcy_solver(unit):
    k = unit * np.exp(2 * np.random.default_rng(0).normal(size=(2, 9, 12)))
    shared = {"reference.refinement": 1, "physics.boundary.pressure.top": {"flux": unit}}
    own = pcdl.simulate(k, pcdl.get_config(None, shared | {"physics.energy": conduction}))
    classical = pcdl.simulate(k, pcdl.get_config(None, shared))
    np.testing.assert_allclose(own["pressure"], classical["pressure"], atol=1e-4)


@pytest.mark.slow
def test_the_elastic_energy_converges_to_scikit_fem():
    def error(n):
        y, x = np.mgrid[0 : 1 : n * 1j, 0 : 1 : n * 1j]
        modulus = np.exp(np.sin(3 * x + 1) * np.cos(4 * y))[None]
        ours, theirs = pcdl.simulate(modulus, "elasticity"), solve_with_scikit_fem(modulus)
        return np.array([relative_l2(ours[name], theirs[name]) for name in theirs])

    coarse, fine = error(9), error(17)
    assert (fine < coarse / 2).all() and (fine < 0.03).all()


def test_an_energy_with_no_minimum_is_refused():
    config = pcdl.get_config(None, {"physics.energy": lambda *args: -conduction(*args)})
    with pytest.raises(pcdl.PcdlError, match="no minimum"):
        pcdl.simulate(np.exp(np.random.default_rng(0).normal(size=(5, 5))), config)
