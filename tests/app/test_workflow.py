"""A researcher's own parts in runs, and models that are saved, compared and moved."""

import json
import shutil
from functools import partial

import distrax
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import pcdl
from pcdl import models, training
from pcdl.app import folder as run_folder
from pcdl.surrogate.metrics import accuracy

SIDES = {"pressure": {"left": 2.1e7, "right": 2e7}}
GRID = pcdl.Grid(6, 8, 400.0, 300.0, "cell", SIDES)
K = 1e-15 * np.exp(np.random.default_rng(0).normal(size=(4, 6, 8)))
SMALL_FNO = partial(models.FNO, modes=3, width=4, depth=1)


def untrained(model, k=K):
    """A surrogate whose weights are random, so that all of them matter."""
    shapes = jax.eval_shape(training.energy(model, model.problem).init, jax.random.key(0), k)
    rng = np.random.default_rng(0)
    variables = jax.tree.map(lambda x: rng.normal(0, 0.2, x.shape).astype(x.dtype), shapes)
    return pcdl.Surrogate(model, variables)


def leak(fields, k, grid):
    return grid.integrate(1e-20 * (fields["pressure"] - 2e7) ** 2)


class Linear(models.Model):
    gain: float = 1.0

    @nn.compact
    def centre(self, inputs, train=False):
        return self.gain * nn.Dense(1)(models.log_features(inputs, self.problem))


class Normalised(nnx.Module):
    def __init__(self, inputs, outputs, *, rngs):
        self.norm = nnx.BatchNorm(inputs, rngs=rngs)
        self.conv = nnx.Conv(inputs, outputs, (3, 3), rngs=rngs)

    def __call__(self, x):
        return self.conv(self.norm(x))


@pytest.fixture(scope="module")
def darcy():
    return pcdl.Problem(GRID, pcdl.physics.darcy_energy).dimensionless(K)


@pytest.mark.slow
def test_a_core_model_is_saved_and_loaded_with_no_code(darcy, tmp_path, command):
    surrogate = untrained(models.Regressor(darcy, partial(models.UNet, widths=(4,))))
    for _ in range(2):
        surrogate.save(tmp_path / "model")
    loaded = pcdl.load(tmp_path / "model")
    np.testing.assert_equal(loaded.predict(K, mean_only=True), surrogate.predict(K, mean_only=True))
    np.save(tmp_path / "k.npy", K)
    files = f"--input={tmp_path / 'k.npy'}", f"--output={tmp_path / 'out.npz'}"
    assert command("predict", f"--workdir={tmp_path / 'model'}", *files)[0] == 0
    status, _, error = command("compare", tmp_path / "model")
    assert status and "Surrogate.save" in error


def test_a_shipped_model_is_saved_with_its_calibration(pretrained, tmp_path):
    pretrained.save(tmp_path)
    loaded = pcdl.load(tmp_path)
    assert loaded.model.glow == pretrained.model.glow.clone(dtype=jnp.float32)
    assert loaded.calibration.ranges == pretrained.calibration.ranges
    np.testing.assert_equal(loaded.variables, pretrained.variables)


def test_saving_never_replaces_a_run(pretrained, fixtures, tmp_path):
    run = shutil.copytree(fixtures / "runs" / "deterministic", tmp_path / "run")
    with pytest.raises(pcdl.PcdlError, match="holds a training run"):
        pretrained.save(run)


def test_own_code_is_asked_for_by_name(tmp_path):
    wells = {"w": {"x": 210.0, "y": 120.0, "radius": 0.1, "pressure": 1.9e7}}
    problem = pcdl.Problem(GRID, pcdl.physics.Darcy(wells=wells) + leak).dimensionless(K)
    (surrogate := untrained(Linear(problem, 0.5))).save(tmp_path)
    with pytest.raises(pcdl.PcdlError, match=r"needs its own term \(.*leak\) and model"):
        pcdl.load(tmp_path)
    loaded = pcdl.load(tmp_path, term=leak, model=Linear)
    np.testing.assert_equal(loaded.predict(K, mean_only=True), surrogate.predict(K, mean_only=True))


def test_an_fno_converges_with_the_resolution_and_a_unet_warns(darcy):
    def k(grid):
        return 1e-15 * np.exp(np.sin(grid.x / 100) * np.cos(grid.y / 90))

    surrogate, found = untrained(models.Regressor(darcy, SMALL_FNO)), []
    for factor in (1, 3):
        grid = pcdl.Grid(6 * factor, 8 * factor, 400.0, 300.0, "cell")
        pressure = surrogate.on(grid).predict(k(grid), mean_only=True)["pressure"]
        found.append(
            (pressure - 2.1e7 + 2500 * grid.x)[factor // 2 :: factor, factor // 2 :: factor]
        )
    assert np.ptp(found[0]) > 1e4 and abs(found[0] - found[1]).max() < 0.1 * abs(found[0]).max()
    with pytest.raises(pcdl.PcdlError, match="same domain, 400 x 300, not 1 x 1"):
        surrogate.on(pcdl.Grid(12, 16))
    with pytest.raises(pcdl.PcdlError, match="left is not what the model was trained with"):
        surrogate.on(pcdl.Grid(12, 16, 400.0, 300.0, "cell", {"pressure": {"left": 1.0}}))


def test_moving_a_calibrated_unet_says_what_is_lost(pretrained):
    with pytest.warns(pcdl.PcdlWarning, match="does not transfer.*calibration does not carry"):
        moved = pretrained.on(pcdl.Grid(64, 64))
    assert moved.calibration is None and moved.grid.shape == (64, 64)


@pytest.mark.slow
@pytest.mark.parametrize("network", [Normalised, lambda n: Normalised(12, n, rngs=nnx.Rngs(0))])
def test_an_nnx_network_trains(darcy, network):
    model, key = models.Regressor(darcy, network), jax.random.key(0)
    init, step = training.trainer(training.energy(model, darcy), optax.adam(1e-2))
    state, losses = init(key, K), []
    for _ in range(30):
        state, metrics = step(state, K, key)
        losses.append(metrics["residual"])
    assert losses[-1] < losses[0] / 2
    assert np.any(jax.tree.leaves(state.variables["batch_stats"])[0])
    assert np.isfinite(pcdl.Surrogate(model, state.variables).apply(K)["pressure"]).all()


@pytest.mark.slow
def test_a_spline_glow_is_a_distrax_distribution_with_the_jacobians_density():
    glow = models.Glow(2, (1,), 1, 1, 4, 4, False, coupling=models.bijectors.Spline())
    x, key, rng = jnp.ones((1, 2, 2, 1)), jax.random.key(0), np.random.default_rng(0)
    variables = jax.jit(glow.init_variables)(key, x)
    params = jax.tree.map(lambda p: p + rng.normal(0, 0.1, p.shape), variables["params"])
    density = glow.distribution(variables | {"params": params}, x)
    assert isinstance(density, distrax.Distribution) and density.event_shape == (2, 2, 2)
    noise = jax.random.normal(key, (1, 2, 2, 2))
    jacobian = jax.jit(jax.jacfwd(density.bijector.forward))(noise).reshape(8, 8)
    exact = jax.scipy.stats.norm.logpdf(noise).sum() - np.linalg.slogdet(jacobian)[1]
    found = jax.jit(lambda z: density.log_prob(density.bijector.forward(z)))(noise)
    np.testing.assert_allclose(found, [exact], atol=1e-4)
    assert jax.jit(lambda key: density.sample(seed=key, sample_shape=3))(key).shape == (
        3,
        1,
        2,
        2,
        2,
    )


@pytest.mark.slow
def test_a_run_takes_an_objective_a_model_and_a_callback(tiny, tmp_path, monkeypatch, capsys):
    def objective(model, problem):
        energy = training.energy(model, problem)

        def loss(variables, k, key):
            value, (metrics, variables) = energy.loss(variables, k, key)
            return value, (metrics | {"largest_k": k.max()}, variables)

        return energy._replace(loss=loss)

    def callback(step, surrogate):
        return {"twice": 2 * step, "bias": surrogate.variables["params"]["Dense_0"]["bias"][0]}

    monkeypatch.setattr("pcdl.report.run.write_report", lambda *_: None)
    config = tiny({"training.steps": 20, "uncertainty.validation_count": 0})
    trained = pcdl.train(config, tmp_path, objective=objective, model=Linear, callback=callback)
    log = np.genfromtxt(tmp_path / "log.csv", delimiter=",", names=True)
    assert log["twice"].tolist() == [20, 40] and log["largest_k"].min() > 1 and np.ptp(log["bias"])
    assert trained.metrics == pcdl.load(tmp_path, model=Linear).metrics
    printed = capsys.readouterr().err
    for metric, title in (
        ("relative_l2", "as in the paper"),
        ("centred_l2", "centred relative L2 error"),
    ):
        assert f"{title}: pressure {trained.metrics[metric]['pressure']:.4f}" in printed


def test_compare_groups_the_seeds(fixtures, tmp_path, command):
    config = json.loads((fixtures / "runs" / "deterministic" / "config.json").read_text())
    runs = {"a": (0, 10, 0.1), "b": (1, 10, 0.3), "c": (0, 20, 0.05)}
    for name, (seed, steps, error) in runs.items():
        (tmp_path / name).mkdir()
        own = config | {"seed": seed, "training": config["training"] | {"steps": steps}}
        (tmp_path / name / "config.json").write_text(json.dumps(own))
        run_folder.finish(tmp_path / name, {"relative_l2": {"pressure": error, "flux_y": None}})
    status, out, _ = command("compare", *(tmp_path / name for name in runs))
    rows = [[cell.strip() for cell in line.split("|")[2:-1]] for line in out.splitlines()]
    assert status == 0 and rows[0] == ["seeds", "training.steps", "pressure: relative L2"]
    assert rows[2:] == [["2", "10", "0.2 \N{PLUS-MINUS SIGN} 0.14"], ["1", "20", "0.05"]]


def test_an_error_relative_to_rounding_is_not_a_number():
    noise = np.random.default_rng(0).normal(size=(2, 3, 3))
    exact = {"flux_x": 1e-15 * (1 + 1e-14 * noise), "flux_y": 1e-28 * noise}
    scores = accuracy({name: x + 1e-18 for name, x in exact.items()}, exact)
    assert scores["relative_l2"] == {"flux_x": pytest.approx(1e-3), "flux_y": None}
    assert scores["centred_l2"] == scores["r2"] == {"flux_x": None, "flux_y": None}


def test_a_plot_has_axes_in_the_domains_proportions_and_no_empty_panels():
    fields = {"u": K, "again": K, "flux_y": 0 * K}
    images = [axes for axes in pcdl.plot(K, fields, grid=GRID).axes if axes.images]
    assert [axes.get_title() for axes in images] == ["input", "u: prediction"]
    assert all(a.get_xlim() == (0, 400) and a.get_aspect() == 1 and a.get_xlabel() for a in images)


@pytest.mark.slow
def test_a_run_with_a_term_and_a_scheduled_well_reports_the_wells_pressure(tiny, tmp_path):
    wells = {"pump": {"x": 0.5, "y": 0.5, "radius": 0.001, "rate": pcdl.Schedule([0, 1], [-1, 0])}}

    def term(fields, k, grid):
        return grid.integrate(fields["pressure"] ** 2 / 2)

    config = tiny({"grid.centring": "cell", "time.times": (1.0, 1.1), "training.steps": 20})
    config.physics.energy = pcdl.physics.Darcy(wells=wells) + term
    trained = pcdl.train(config, tmp_path)
    assert (tmp_path / "well_pressures.png").exists() and not (tmp_path / "wells.png").exists()
    loaded, k = pcdl.load(tmp_path, term=term), trained.draw_inputs(1)
    np.testing.assert_allclose(loaded.predict(k, mean_only=True)["well_rates"][0, :, 0], [-1, 0])
    assert pcdl.train(config, tmp_path).metrics == trained.metrics
