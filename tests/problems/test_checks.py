import jax.numpy as jnp
import numpy as np
import pytest

from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.problems.steady import Problem

GRID = Grid(5, 5, boundaries={"u": dict.fromkeys(("left", "right", "top", "bottom"), 0.0)})
K = np.ones((5, 5), "float32")


@pytest.mark.parametrize(
    "energy, message",
    [
        (lambda f, k, grid: k * f["u"] ** 2, r"shape \(5, 5\): return grid.integrate"),
        (lambda f, k, grid: None, "returned None"),
        (lambda f, k, grid: f["v"].sum(), "KeyError: 'v'.*fields has u"),
        (lambda f, k: f["u"].sum(), r"called as f\(fields, k, grid\)"),
        (lambda f, k, grid: np.sum(np.exp(f["u"])), "use jax.numpy"),
        (lambda f, k, grid: jnp.log(f["u"]).sum(), "the energy is NaN or infinite"),
        (lambda f, k, grid: jnp.linalg.norm(f["u"]), "gradient of the energy is NaN"),
        (lambda f, k, grid: k.sum(), "does not depend on u"),
    ],
)
def test_a_faulty_energy_is_explained(energy, message):
    with pytest.raises(PcdlError, match=message):
        Problem(GRID, energy).dimensionless(K)


def test_a_derived_field_must_lie_on_the_grid():
    def slope(fields, k, grid):
        return {"slope": grid.gradient(fields["u"])[0]}

    with pytest.raises(PcdlError, match=r"take \.mean\(0\)"):
        Problem(GRID, lambda f, k, grid: jnp.sum(f["u"] ** 2), slope).dimensionless(K)
