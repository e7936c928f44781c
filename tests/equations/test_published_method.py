"""The paper's method as it is shipped: its loss's checkerboards, its Glow, and its FC-NN."""

import h5py
import jax
import numpy as np
import pytest

import pcdl
from benchmarks import recipes
from benchmarks.boltzmann import boltzmann, checkerboard
from pcdl import models
from pcdl.app.config import earlier
from pcdl.app.config.configs import flatten
from pcdl.app.config.resolve import resolve
from pcdl.app.folder import locate, read_config
from pcdl.arrays.stacks import unwrap
from pcdl.physics import MixedResidual

GRID = pcdl.Grid(8, 8, boundaries={"pressure": {"left": 1.0, "right": 0.0}})
ALTERNATING = (-1.0) ** np.arange(8) * np.ones((8, 1))


def test_smoothing_weighs_alternation_and_leaves_cubics_alone():
    grid, cubic = MixedResidual().domain(GRID, False), GRID.x**3 - GRID.x * GRID.y**2

    @jax.jit
    def added(pressure):
        fields = {"pressure": pressure, "flux_x": cubic, "flux_y": cubic}
        return MixedResidual(smoothing=0.5)(fields, 1.0, grid) - MixedResidual()(fields, 1.0, grid)

    assert added(cubic) == pytest.approx(0, abs=1e-4)
    for pattern in (ALTERNATING, ALTERNATING.T):
        assert added(cubic + 0.1 * pattern) == pytest.approx(0.5 * (16 * 0.1) ** 2, rel=1e-3)
    with pytest.raises(pcdl.PcdlError, match="smoothing must be"):
        MixedResidual(smoothing=-1.0)


def test_the_fluxes_take_their_share_of_the_smoothing():
    grid, still = MixedResidual().domain(GRID, False), np.zeros(GRID.shape)
    fields = {"pressure": still, "flux_x": 0.1 * ALTERNATING, "flux_y": still}
    without, shared = (
        MixedResidual(smoothing=2.0, flux_smoothing=share)(fields, 1.0, grid) for share in (0, 0.25)
    )
    assert shared - without == pytest.approx(2 * 0.25 * (16 * 0.1) ** 2, rel=1e-3)
    with pytest.raises(pcdl.PcdlError, match="flux_smoothing must be"):
        MixedResidual(flux_smoothing=np.nan)


@pytest.mark.slow
def test_smoothing_clears_the_boltzmann_density_of_checkerboards():
    problems = (pcdl.Problem(GRID, MixedResidual(smoothing=c)) for c in (0.0, 1.0))
    published, smoothed = (boltzmann(problem, np.ones((8, 8)), 2e4) for problem in problems)
    np.testing.assert_allclose(smoothed.mean[..., 0], 1 - GRID.x, atol=1e-5)
    assert checkerboard(smoothed.sample(64))[0] < checkerboard(published.sample(64))[0] / 10


@pytest.mark.slow
def test_the_shipped_glow_is_accurate_and_has_no_checkerboard(fixtures):
    surrogate = pcdl.load("cglow_kle100:glow")
    with h5py.File(fixtures / "fenics" / "kle100_32_all.h5") as file:
        k, exact = file["input"][:, 0], np.moveaxis(file["output"], 1, -1)
    stacked = surrogate.model.problem.space.stacked
    samples = np.asarray(stacked(surrogate.sample(k, 0, 2, spread="raw")))
    errors = np.linalg.norm(stacked(surrogate.predict(k, mean_only=True)) - exact, axis=(1, 2))
    assert ((errors / np.linalg.norm(exact, axis=(1, 2))).mean(0)[:2] < (0.004, 0.025)).all()
    # Samples of the exact density have 0.0005 in pressure, and 0.28 with no smoothing.
    assert checkerboard(samples)[0] < 0.001
    assert checkerboard(samples)[1] < 1.5 * checkerboard(exact)[1]


def test_the_shipped_glow_has_the_published_method_and_its_config():
    saved, paper = read_config(locate("cglow_kle100:glow")), pcdl.get_config("cglow_kle100:paper")
    for key in ("model.network", "physics.energy", "physics.penalty", "training.beta"):
        assert saved[key] == paper[key]
    start = {"training.start_from": "runs/glow_long"}
    polish = resolve(pcdl.get_config("cglow_kle100:polish", start))
    assert flatten(saved) == flatten(earlier.continued(polish, saved, 3))


def test_the_table_of_recipes_passes_through_the_shipped_configs():
    rows = [settings for _, settings in recipes.settings()]
    for row, variant in ((0, "paper"), (4, "glow"), (7, "coarse"), (8, "")):
        config = flatten(pcdl.get_config(f"cglow_kle100:{variant}"))
        trained_by = [key for key in config if not key.startswith(("uncertainty", "evaluation"))]
        assert [key for key in trained_by if rows[row][key] != config[key]] == []


def test_fourier_features_have_the_slopes_of_their_values():
    grid = pcdl.Grid(201, 3, height=2.0)
    network = models.MLP(1, grid, 8, 2, frequencies=3)
    run = jax.jit(lambda key: network.init_with_output(key, np.ones((1, 201, 3, 1)), False)[0])
    values, _, slope = np.asarray(run(jax.random.key(0)))[0].transpose(2, 0, 1)
    np.testing.assert_allclose(np.gradient(values, grid.dy, axis=0)[1:-1], slope[1:-1], atol=5e-3)


@pytest.mark.slow
def test_a_network_on_fourier_features_solves_a_rough_field(staged, tmp_path):
    changes = {"inputs.terms": 64, "model.mlp.width": 16, "model.mlp.frequencies": 4}
    stages = staged(changes, "solve_mlp:fourier")
    k = unwrap(stages.experiment.data.test())
    exact = pcdl.simulate(k, pcdl.get_config(None, {"reference.refinement": 1}))["pressure"]
    pressure = stages.train(tmp_path).predict(k, mean_only=True)["pressure"]
    assert np.linalg.norm(pressure - exact) < 0.01 * np.linalg.norm(exact)
