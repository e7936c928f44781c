"""Steady rates, periodic axes, Robin conditions and added terms, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import k0

import pcdl
from pcdl.physics import Darcy
from pcdl.problems import heads

CENTRINGS = pytest.mark.parametrize("centring", ["node", "cell"])
CLAMPED = {"u": dict.fromkeys(("left", "right", "top", "bottom"), 0.0)}


def conduction(fields, k, grid):
    return grid.integrate(k * sum(du**2 for du in grid.gradient(fields["u"])) / 2)


def diffusion(fields, k, grid):
    return grid.laplacian(fields["u"], "u", k)


def helmholtz(fields, inputs, grid):
    return grid.laplacian(fields["u"], "u") + inputs["k2"] * fields["u"] + inputs["f"]


def dense_solution(problem, inputs):
    zero = jnp.zeros(problem.values_shape)
    matrix = jax.jit(jax.jacfwd(problem.residual))(zero, inputs).reshape(zero.size, -1)
    load = -jax.jit(problem.residual)(zero, inputs).ravel()
    return np.linalg.lstsq(np.array(matrix, float), load, 1e-6)[0].reshape(zero.shape)[..., 0]


@pytest.mark.slow
def test_advection_and_diffusion_in_pascals_and_square_metres():
    grid = pcdl.Grid(200, width=500.0, boundaries={"u": {"left": 2e7 + 1e5, "right": 2e7}})
    speed = 20 * 1e-15 / 500

    def drift(fields, k, grid):
        return -grid.advection(fields["u"], (speed,))

    with jax.enable_x64():
        found = pcdl.solve(pcdl.Problem(grid, conduction, rate=drift), np.full(200, 1e-15))
    # Upwinding has an exact discrete solution too, with 1 + Pe h in place of exp(Pe h).
    for peclet, atol in ((20, 0.02), (199 * np.log1p(20 / 199), 1e-9)):
        exact = 1 - np.expm1(peclet * grid.x / 500) / np.expm1(peclet)
        np.testing.assert_allclose((np.asarray(found["u"]) - 2e7) / 1e5, exact, atol=atol)
    assert found.converged


def test_helmholtz_below_above_and_at_a_resonance():
    grid = pcdl.Grid(12, 12, boundaries=CLAMPED)
    problem, mode = (
        pcdl.Problem(grid, rate=helmholtz),
        np.sin(np.pi * grid.x) * np.sin(np.pi * grid.y),
    )
    resonance = 8 * np.sin(np.pi * grid.dx / 2) ** 2 / grid.dx**2
    inputs = {"k2": np.array([10.0, 30.0, 150.0, resonance]), "f": np.stack([mode] * 4)}
    with pytest.warns(pcdl.PcdlWarning, match="1 of 4 solves .* singular"):
        found = pcdl.solve(problem, inputs)
    assert found.status.__array__().tolist() == ["converged"] * 3 + ["singular"]
    for u, k2 in zip(found["u"][:3], inputs["k2"], strict=False):
        np.testing.assert_allclose(u * (resonance - k2), mode, atol=1e-4)
    with pytest.raises(pcdl.PcdlError, match="singular"):
        pcdl.solve(problem, inputs | {"k2": np.full(4, resonance)})


@pytest.mark.slow
def test_the_gradient_of_an_unsymmetric_nonlinear_solve():
    grid = pcdl.Grid(6, 7, boundaries={"u": {"left": "inlet", "right": 0.0}})

    def rate(fields, inputs, grid):
        u = fields["u"]
        return grid.laplacian(u, k=inputs["k"]) - grid.advection(u, (9.0, -3.0)) - u**3

    problem, rng = pcdl.Problem(grid, rate=rate), np.random.default_rng(0)
    k, direction, weights = rng.uniform(0.5, 2, (3, 6, 7))

    def output(t):
        return jnp.vdot(pcdl.solve(problem, {"k": k + t * direction, "inlet": 2 + t})["u"], weights)

    with jax.enable_x64():
        difference = (output(1e-5) - output(-1e-5)) / 2e-5
        assert jax.grad(output)(0.0) == pytest.approx(float(difference), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("centring", ["node", pytest.param("cell", marks=pytest.mark.slow)])
@pytest.mark.parametrize("form", ["energy", pytest.param("rate", marks=pytest.mark.slow)])
def test_a_periodic_field_has_a_mean_of_zero_or_no_solution(centring, form):
    grid = pcdl.Grid(13, 11, 2.0, 1.0, centring, {"u": {}}, periodic=("x", "y"))

    def energy(fields, x, grid):
        u = fields["u"]
        return conduction(fields, x["k"], grid) + grid.integrate(x["c"] * u**2 / 2 - x["f"] * u)

    def rate(fields, x, grid):
        return diffusion(fields, x["k"], grid) - x["c"] * fields["u"] + x["f"]

    problem = pcdl.Problem(grid, **{form: {"energy": energy, "rate": rate}[form]})
    k, f = np.random.default_rng(0).uniform(1, 10, (2, 13, 11))
    inputs = {
        "k": np.stack([k] * 3),
        "f": np.stack([f - f.mean(), f, f]),
        "c": np.array([0, 1.0, 0]),
    }
    with pytest.warns(pcdl.PcdlWarning, match="net source"):
        found = pcdl.solve(problem, inputs)
    assert found.converged.tolist() == [True, True, False] and found.iterations[0] < 30
    np.testing.assert_allclose(found["u"][:2].mean((1, 2)), [0, f.mean()], atol=1e-4)
    exact = dense_solution(problem, {name: x[0] for name, x in inputs.items()})
    np.testing.assert_allclose(found["u"][0], exact, atol=1e-3 * np.ptp(exact))


@pytest.mark.slow
@CENTRINGS
@pytest.mark.parametrize("form", ["energy", "rate", "darcy"])
def test_a_robin_side_conducts_in_series_in_real_units(centring, form):
    name, h, k = "pressure" if form == "darcy" else "u", 4e-17, 1e-15
    sides = {"left": 2e7, "right": {"coefficient": h, "value": 2.1e7}}
    grid = pcdl.Grid(9, width=100.0, centring=centring, boundaries={name: sides})
    given = {"energy": {"energy": conduction}, "rate": {"rate": diffusion}}
    problem = pcdl.Problem(grid, **given.get(form, {"energy": Darcy()}))
    found, inflow = pcdl.solve(problem, np.full(9, k)), 1e6 / (100 / k + 1 / h)
    np.testing.assert_allclose(found[name] - 2e7, inflow * grid.x / k, atol=100)
    if form == "darcy":
        np.testing.assert_allclose(found["flux_x"], -inflow, rtol=1e-4)
    scaled = problem.dimensionless(np.full((1, 9), k))
    exact = scaled.units.nondimensionalise({name: 2e7 + inflow * grid.x / k})[name][:, None]
    assert (
        0.2 < np.ptp(exact) < 5
        and heads.residual_norm(scaled, exact, scaled.units.typical_inputs(scaled.input_shapes))
        < 1e-3
    )


@pytest.mark.slow
@CENTRINGS
def test_darcy_flow_on_a_periodic_axis_does_not_know_where_it_begins(centring):
    sides = {"pressure": {"left": 1.0, "right": 0.0}}
    problem = pcdl.Problem(pcdl.Grid(31, 24, 1, 1, centring, sides, periodic="y"), Darcy())
    k = np.exp(np.random.default_rng(0).normal(size=(31, 24)))
    found = pcdl.solve(problem, np.stack([k, np.roll(k, 7, 0)]))
    for field in found.values():
        np.testing.assert_allclose(np.roll(field[0], 7, 0), field[1], atol=2e-3)
    assert found.converged.all() and found.iterations.max() < 25


@pytest.mark.slow
def test_a_leaky_aquifer_keeps_its_well_and_has_de_glees_drawdown():
    transmissivity, leakance, rate = 500.0, 0.05, -800.0
    grid = pcdl.Grid(61, 61, 1220.0, 1220.0, "cell", {"pressure": {"left": 50.0}})

    def leakage(fields, k, grid):
        return grid.integrate(leakance * (fields["pressure"] - 50) ** 2 / 2)

    darcy = Darcy(wells={"pump": {"x": 610, "y": 610, "radius": 0.2, "rate": rate}})
    found = pcdl.solve(pcdl.Problem(grid, darcy + leakage), np.full(grid.shape, transmissivity))
    drawdowns = -rate / (2 * np.pi * transmissivity) * k0(np.array([0.2, 100.0]) / 100)
    heads = [found["well_pressures"][0], found["pressure"][30, 35]]
    np.testing.assert_allclose(50 - np.array(heads), drawdowns, rtol=0.01)
    assert found["well_rates"] == rate and "flux_x" in found and found.iterations < 30


@pytest.mark.slow
def test_a_wells_controls_may_be_inputs():
    grid = pcdl.Grid(5, 6, 600.0, 500.0, "cell", {"pressure": {"left": 50.0}})

    def wells(rate, pressure):
        pump = {"x": 450.0, "y": 150.0, "radius": 0.1, "rate": rate}
        return {"pump": pump, "pit": {"column": 2, "row": 3, "radius": 0.1, "pressure": pressure}}

    k, problem = np.full(grid.shape, 10.0), pcdl.Problem(grid, Darcy(wells=wells("q", "p")))

    def head(q):
        return pcdl.solve(problem, {"K": k, "q": q, "p": 47.0})["pressure"][1, 4]

    settings = {"grid.centring": "cell", "grid.width": 600.0, "grid.height": 500.0}
    settings["physics.boundary"] = {"pressure": {"left": 50.0}}
    low, high = (
        pcdl.simulate(k, pcdl.get_config(None, settings | {"physics.wells": wells(q, 47.0)}))
        for q in (-30.0, -20.0)
    )
    value, slope = jax.value_and_grad(head)(-30.0)
    assert value == pytest.approx(low["pressure"][1, 4])
    assert slope == pytest.approx((high["pressure"] - low["pressure"])[1, 4] / 10, rel=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda grid: pcdl.Problem(grid), "an energy, a rate, or both"),
        (lambda grid: pcdl.Problem(grid, rate=lambda f, *_: {"v": f["u"]}), "a dict of u, not v"),
        (lambda grid: pcdl.Problem(grid, rate=lambda f, *_: f["u"][1:]), "a value for each point"),
        (lambda grid: pcdl.Problem(grid, pcdl.physics.MixedResidual(), rate=diffusion), "no added"),
    ],
)
def test_equations_that_make_no_sense_are_named(build, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.solve(build(pcdl.Grid(4, 4, boundaries=CLAMPED)), np.ones((4, 4)))
