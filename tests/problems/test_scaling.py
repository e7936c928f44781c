"""Rescaling lengths, K and pressure, or offsetting pressure, changes nothing but the units."""

from functools import partial

import jax
import numpy as np
import pytest

import pcdl
from pcdl import models, physics
from pcdl.equations.reference import solve_reference
from pcdl.problems import heads

K = np.exp(0.7 * np.random.default_rng(0).normal(size=(16, 5, 6)))


def conduction(fields, k, grid):
    return grid.integrate(k * sum(g**2 for g in grid.gradient(fields["pressure"])) / 2)


def in_units(case, length, k, pressure, offset):
    """A problem, and the unit of its flux."""
    flux = k * pressure / length
    sides = {"left": offset + pressure, "right": offset}
    if case != "pressures":
        sides["left" if case == "inflow" else "top"] = {"flux": 0.5 * flux}
    energy, derived = physics.Darcy(0.8 * flux / length * (case == "source")), None
    if case == "nonlinear":
        energy = physics.Darcy(alphas=(0.3 / (k**0.5 * flux), 0.3 / (k * flux**2)))
    if case == "own":
        energy, derived = conduction, physics.darcy_energy.outputs
    centring = "node" if case in ("source", "own") else "cell"
    grid = pcdl.Grid(5, 6, 1.5 * length, length, centring, {"pressure": sides})
    return pcdl.Problem(grid, energy, derived), flux


def dimensionless_results(case, length=1.0, k=1.0, pressure=1.0, offset=0.0):
    problem, flux = in_units(case, length, k, pressure, offset)
    model = models.Regressor(problem.dimensionless(k * K), partial(models.UNet, widths=(4,)))
    rng, shapes = np.random.default_rng(1), jax.eval_shape(model.init, jax.random.key(0), K)
    surrogate = pcdl.Surrogate(model, jax.tree.map(lambda x: rng.normal(0, 0.1, x.shape), shapes))
    exact = solve_reference(problem, k * K)
    surrogate.calibrate(k * K, exact)
    result = surrogate.predict(k * K, level=0.8)
    result |= {f"score_{n}": x for n, x in surrogate.evaluate(k * K, exact)["centred_l2"].items()}
    result["pinned"] = np.array(list(heads.prescribed(model.problem).values()))
    units = {"pressure": pressure, "flux": flux, "error": k**0.5 * pressure, "effective": k}
    return {
        name: (x - offset * name.startswith("pressure")) / units.get(name.split("_")[0], 1)
        for name, x in result.items()
    }


@pytest.mark.parametrize("case", ["pressures", "inflow", "source", "nonlinear", "own"])
@pytest.mark.slow
def test_any_units_give_the_same_predictions_spreads_and_bounds(case):
    rng, expected = np.random.default_rng(len(case)), dimensionless_results(case)
    drawn = 10 ** rng.uniform([-4, -18, -3, 0], [4, 3, 7, 1.5])
    # A user's own energy sees the offset in float32; Darcy flow never does.
    offset = drawn[2] * drawn[3] * (-1 if case == "own" else -1e4)
    for units in [(1000.0, 1e-15, 1e6, 3.95e7), (*drawn[:3], offset)]:
        found = dimensionless_results(case, *units)
        assert list(found) == list(expected)
        for name, values in expected.items():
            tolerance = (2e-3 if name.endswith(("lower", "upper")) else 2e-4) * np.abs(values).max()
            np.testing.assert_allclose(found[name], values, atol=tolerance, err_msg=name)


@pytest.mark.filterwarnings("ignore::pcdl.PcdlWarning")
@pytest.mark.slow
def test_bounds_hold_and_repairs_meet_their_tolerance_in_pascals():
    problem, _ = in_units("pressures", 1000.0, 1e-15, 1e6, 3.95e7)
    model, k = models.Regressor(problem.dimensionless(1e-15 * K), patch=1), 1e-15 * K
    shapes = jax.eval_shape(model.init, jax.random.key(0), K)
    surrogate = pcdl.Surrogate(model, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))
    result, exact = surrogate.predict(k), solve_reference(problem, k)
    with jax.enable_x64():
        energy = jax.vmap(
            lambda e, k: physics.darcy_energy({"pressure": e}, k, problem.grid.homogeneous)
        )
        errors = np.sqrt(2 * np.asarray(energy(result["pressure"] - exact["pressure"], k)))
    assert (errors <= result["error_bound"]).all() and (result["error_bound"] < 1.2 * errors).all()
    assert (result["effective_permeability_lower"] <= exact["effective_permeability"]).all()
    assert (result["effective_permeability_upper"] >= exact["effective_permeability"]).all()
    assert surrogate.predict(k, tolerance=1e-7)["relative_error_bound"].max() <= 1e-7


def test_an_offset_beyond_float32_is_refused():
    with pytest.raises(pcdl.PcdlError, match="cannot resolve in float32"):
        in_units("own", 1.0, 1.0, 1.0, 1e5)[0].dimensionless(K)
