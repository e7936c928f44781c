import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from benchmarks.mechanics import finite_elements, spectral
from pcdl.app.config.functions import as_json
from pcdl.app.config.resolve import resolve
from pcdl.app.folder import read_config
from pcdl.physics import LinearElastic, NeoHookean, Stresses

X, Y = "displacement_x", "displacement_y"


def between_rollers(size=5, width=1.0):
    sides = {X: {"left": 0.0, "right": "pull"}, Y: {"top": 0.0, "bottom": 0.0}}
    return pcdl.Grid(size, size, width, width, boundaries=sides)


RUBBER = pcdl.Problem(between_rollers(), NeoHookean(), Stresses(NeoHookean()))


def pulled(problem, pull, modulus=1.0, **options):
    inputs = {"modulus": np.full(problem.grid.shape, modulus), "pull": pull}
    return pcdl.solve(problem, inputs, **options)


@pytest.mark.slow
@pytest.mark.parametrize("law", finite_elements.LAWS)
def test_a_steel_plate_matches_scikit_fem(law):
    ours = finite_elements.by_pcdl(law, (5, 7))
    theirs = finite_elements.by_scikit_fem(law, (5, 7), quadratic=False)
    for kind in ("displacement", "stress", "reaction"):
        assert finite_elements.difference(ours, theirs, kind) < 1e-7
    load = finite_elements.LAWS[law][1] * finite_elements.HEIGHT
    assert ours["reaction_y"].sum() == pytest.approx(-load)


@pytest.mark.parametrize("pull", [1e-5, 0.5, -0.8])
def test_uniaxial_strain_has_its_known_stresses_in_pascals_and_float32(pull):
    found = pulled(RUBBER, pull, 2e11, tolerance=1e-3)
    lam, mu, stretch = 2e11 * 0.3 / 1.3 / 0.4, 2e11 / 2.6, 1 + pull
    lateral, deviator = lam * np.log(stretch) / stretch, mu * (stretch - 1 / stretch)
    np.testing.assert_allclose(found["stress_xx"], lateral + deviator, rtol=1e-4)
    np.testing.assert_allclose(found["stress_yy"], lateral, rtol=1e-4)
    np.testing.assert_allclose(found["von_mises"], abs(deviator), rtol=1e-4)


def test_a_small_strain_keeps_its_digits_in_float32():
    grid, rng = between_rollers(), np.random.default_rng(0)
    fields = {name: jnp.asarray(1e-7 * rng.normal(size=grid.shape)) for name in (X, Y)}
    inputs = {"modulus": np.ones(grid.shape), "pull": 0.0}
    linear, rubber = (x.reactions(fields, inputs, grid) for x in (LinearElastic(), NeoHookean()))
    np.testing.assert_allclose(rubber["reaction_x"], linear["reaction_x"], atol=1e-11)
    assert abs(linear["reaction_x"]).max() > 1e-8


@pytest.mark.parametrize("pull", [-0.97, -1.0, -1.5])
def test_an_inverted_or_crushed_solid_is_never_converged(pull):
    with pytest.warns(pcdl.PcdlWarning, match="inside out"):
        found = pulled(RUBBER, pull, tolerance=1e-3)
    assert found.status == "inverted" and not found.converged and np.isnan(found[X]).all()


@pytest.mark.slow
def test_nor_is_it_inside_a_users_energy_or_in_other_scales():
    wrapped = pcdl.Problem(RUBBER.grid, lambda *arguments: NeoHookean()(*arguments))
    examples = {"modulus": np.full((2, 5, 5), 1e6), "pull": np.array([1e-3, 2e-3])}
    for problem in (wrapped, RUBBER.dimensionless(examples)):
        assert pulled(problem, -0.3, 1e6, tolerance=1e-3).converged
        with pytest.warns(pcdl.PcdlWarning, match="did not converge"):
            assert not pulled(problem, -1.5, 1e6, tolerance=1e-3).converged


@pytest.mark.slow
def test_an_inverted_guess_returns_to_the_solution():
    x = RUBBER.grid.x
    guess = {X: 0.2 * x + 0.4 * np.sin(2 * np.pi * x), Y: 0 * x}
    found = pulled(RUBBER, 0.2, guess=guess, tolerance=1e-3)
    np.testing.assert_allclose(found[X], 0.2 * x, atol=1e-3)


@pytest.mark.slow
def test_the_spectral_solver_agrees_with_newtons_method():
    config = pcdl.get_config("composite", {"grid.rows": 12, "grid.columns": 12})
    modulus = np.random.default_rng(0).choice([1.0, 10.0], (12, 12))
    found = pcdl.simulate(modulus, config)
    u = spectral.Spectral(12).solve(jnp.asarray(modulus), spectral.Spectrum(0.7, 14.0), 1e-5)
    np.testing.assert_allclose(u[0] + np.linspace(0, 0.2, 12), found[X], atol=1e-6)
    np.testing.assert_allclose(u[1], found[Y], atol=1e-6)


def test_von_mises_has_a_gradient_at_rest():
    grid, rest = between_rollers(), jnp.zeros((5, 5))

    def total(u):
        return Stresses(NeoHookean())({X: u, Y: rest}, rest + 1, grid)["von_mises"].sum()

    np.testing.assert_array_equal(jax.jit(jax.grad(total))(rest), 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: NeoHookean(0.5), "poisson_ratio"),
        (lambda: LinearElastic("0.3"), "poisson_ratio"),
        (lambda: pcdl.Problem(pcdl.Grid(4, 4, boundaries={"u": {}}), NeoHookean()), X),
        (
            lambda: pcdl.Problem(
                pcdl.Grid(4, 4, centring="cell", boundaries={X: {}, Y: {}}), LinearElastic()
            ),
            "nodes",
        ),
        (lambda: pcdl.solve(RUBBER, {"E": np.ones((5, 5)), "pull": 0.1}), "named modulus"),
        (lambda: pulled(RUBBER, 0.1, -1.0), "must be positive"),
        (lambda: resolve(pcdl.get_config("composite", {"physics.plane_stress": True})), "linear"),
        (lambda: resolve(pcdl.get_config(None, {"physics.poisson_ratio": 0.2})), "neo_hookean"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        make()


@pytest.mark.parametrize(
    ("file", "is_shipped"), [("/opt/pcdl/configs/elasticity.py", True), ("/home/mine.py", False)]
)
def test_a_stored_run_of_the_elasticity_config_gets_the_built_in_energy(tmp_path, file, is_shipped):
    stored = as_json(resolve(pcdl.get_config("elasticity"))) | {"format_version": 3}
    record = {"function": f"{file}:strain_energy", "digest": "5f1eb39b4094668a"}
    stored["physics"]["energy"] = record
    del stored["physics"]["plane_stress"], stored["physics"]["poisson_ratio"]
    (tmp_path / "config.json").write_text(json.dumps(stored))
    physics = read_config(tmp_path).physics
    assert physics.energy == ("linear_elastic" if is_shipped else record)
    assert physics.plane_stress == is_shipped
