"""Experiments built from the parts, with no config."""

import logging
import subprocess
import sys
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pcdl
from pcdl import models, physics, priors, training
from pcdl.equations.reference import solve_reference

KEY = jax.random.key(0)
DRIVEN = {"pressure": {"left": 1.0, "right": 0.0}}
SMALL = partial(models.UNet, widths=(16,))


def fit(objective, optimiser, prior, steps, **options):
    init, step = training.trainer(objective, optimiser, **options)

    def advance(state, key):
        return step(state, jax.vmap(prior)(jax.random.split(key, 4)), key)

    state = init(KEY, jax.tree.map(lambda x: x[None], prior(KEY)))
    return jax.lax.scan(advance, state, jax.random.split(KEY, steps))


@pytest.mark.slow
def test_a_line_learns_its_analytic_solution_with_a_masked_optimiser():
    grid = pcdl.Grid(12, centring="cell", boundaries=DRIVEN)
    problem, prior = pcdl.Problem(grid, physics.darcy_energy), priors.kle(grid, 4, 0.5)
    model = models.Regressor(problem, SMALL, patch=4)
    kernels = partial(jax.tree.map, lambda x: x.ndim > 1)
    optimiser = optax.adamw(training.linear_decay(1e-2, 400), mask=kernels)
    state, _ = fit(training.energy(model, problem), optimiser, prior, 400)
    k = prior.draw(np.random.default_rng(0), 8)
    exact = 1 - (np.cumsum(1 / k, 1) - 0.5 / k) / np.sum(1 / k, 1, keepdims=True)
    result = pcdl.Surrogate(model, state.variables).predict(k)
    assert np.abs(result["pressure"] - exact).max() < 0.02 < 0.1 < np.abs(1 - grid.x - exact).max()
    assert (result["effective_permeability_lower"] <= 1.000001 / np.mean(1 / k, 1)).all()


@pytest.mark.slow
def test_a_flow_learns_a_volume_in_double_precision():
    grid = pcdl.Grid(4, 4, layers=3, boundaries={"pressure": {"front": 1.0, "back": 0.0}})
    problem, prior = pcdl.Problem(grid, physics.darcy_energy), priors.kle(grid, 4, 2.0)
    glow = models.Glow(1, (1,), 1, 1, 4, 8, batch_norm=False)
    model = models.Flow(problem, glow, models.Regressor(problem, SMALL), beta=1e4)
    k = prior.draw(np.random.default_rng(0), 8)
    with jax.enable_x64():
        optimiser = training.muon(training.linear_decay(1e-2, 150))
        state, log = fit(training.reverse_kl(model, problem), optimiser, prior, 150)
        surrogate = pcdl.Surrogate(model, state.variables, samples=2)
        applied = np.asarray(surrogate.apply(k)["pressure"])
    exact = partial(solve_reference, problem)(k)["pressure"]
    assert np.std(applied - exact) < 0.25 * np.std(1 - grid.z - exact) and not state.skipped
    np.testing.assert_allclose(surrogate.predict(k)["pressure"], applied, atol=1e-5)
    assert set(log) == {"loss", "energy", "entropy", "residual", "gradient_norm"}


def test_packing_does_not_change_muon():
    tree = {
        "a": {"kernel": jnp.ones((3, 3, 4, 16)), "bias": jnp.ones(16)},
        "kernel": jnp.ones((16, 20)),
    }
    targets = jax.tree.map(lambda x: np.random.default_rng(0).normal(size=x.shape), tree)

    def loss(variables, batch, key):
        return optax.tree.norm(optax.tree.sub(variables["params"], targets)), ({}, variables)

    objective = training.Objective(lambda key, batch: {"params": tree}, loss)
    plain, packed = (
        fit(objective, training.muon(0.1), jax.random.normal, 3, pack=pack)[0].variables
        for pack in (None, "matrices")
    )
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5), plain, packed)
    assert np.abs(plain["params"]["kernel"] - 1).max() > 0.01


@pytest.mark.parametrize("shape", [(288, 32), (16, 40), (24, 24)])
@pytest.mark.parametrize("decay", [0.0, 0.3])
def test_muon_takes_the_steps_of_optax(shape, decay):
    rng = np.random.default_rng(0)
    params = {"kernel": jnp.ones(shape), "bias": jnp.ones(shape[1])}
    decays = {"weight_decay": decay, "adam_weight_decay": decay}
    optimisers = training.muon(0.1, decay), optax.contrib.muon(0.1, consistent_rms=0.2, **decays)
    states = [optimiser.init(params) for optimiser in optimisers]
    for size in 0.0, 1e3, 1e3:
        grad = jax.tree.map(partial(lambda s, x: s * rng.normal(size=x.shape), size), params)
        grad["kernel"] *= np.geomspace(1, 1e-5, shape[1])  # as ill-conditioned as real ones
        grad["kernel"] @= np.linalg.qr(rng.normal(size=(shape[1],) * 2))[0]
        results = (o.update(grad, s, params) for o, s in zip(optimisers, states, strict=True))
        updates, states = zip(*results, strict=True)
        jax.tree.map(partial(np.testing.assert_allclose, atol=2e-4), *updates)
    assert np.std(updates[0]["kernel"]) > 0.01


@pytest.mark.slow
def test_the_shipped_model_is_the_same_in_double_precision(pretrained, tmp_path):
    k = pretrained.draw_inputs(8)
    expected = pretrained.predict(k)
    with jax.enable_x64():
        np.testing.assert_equal(pretrained.predict(k), expected)
        pretrained.export(tmp_path / "model.jax")
    model = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes()))
    assert model.in_avals[0].dtype == np.float32


@pytest.mark.slow
def test_the_library_leaves_the_process_as_it_found_it(fixtures):
    script = f"""
import ctypes, gc, os
del os.environ["JAX_COMPILATION_CACHE_DIR"]
import jax, pcdl
before, opened, real = gc.get_threshold(), [], ctypes.CDLL
ctypes.CDLL = lambda name, *a, **k: opened.append(name) or real(name, *a, **k)
pcdl.load({str(fixtures / "runs" / "deterministic")!r})
assert None not in opened and gc.get_threshold() == before
assert jax.config.jax_compilation_cache_dir is None
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=300).returncode == 0


class Net(nn.Module):
    outputs: int

    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(not train, momentum=0.9)(nn.Conv(16, (3, 3))(x))
        x = nn.Dropout(0.02, deterministic=not train)(nn.silu(x))
        return nn.Conv(self.outputs, (3, 3), kernel_init=nn.initializers.zeros)(x)


@pytest.mark.slow
def test_own_network_on_an_array_in_square_metres(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    level = logging.getLogger("absl").level
    k = 1e-15 * priors.kle(pcdl.Grid(8, 8), 16).draw(np.random.default_rng(0), 208)
    sides = {"pressure": {"left": {"flux": 1e-12}, "right": 3.95e7}}
    config = tiny(
        {"model.network": Net, "grid.width": 1e3, "grid.height": 1e3, "physics.boundary": sides}
    )
    trained = pcdl.train(config, tmp_path, inputs=k[8:])
    assert not logging.root.handlers and logging.getLogger("absl").level == level
    assert trained.evaluate(k[:8], pcdl.simulate(k[:8], config))["centred_l2"]["pressure"] < 0.15
    expected = trained.predict(k[:8], level=0.8)
    assert all(np.isfinite(x).all() for x in expected.values())
    np.testing.assert_equal(pcdl.load(tmp_path, network=Net).predict(k[:8], level=0.8), expected)
    for message, attempt in [
        ("needs its own network", lambda: pcdl.load(tmp_path)),
        ("not this network's", lambda: pcdl.load(tmp_path, network=models.UNet)),
        (
            "inputs.kind: the arrays' values differ",
            lambda: pcdl.train(config, tmp_path, inputs=k[:200]),
        ),
        ("came from an array", lambda: trained.draw_inputs(1)),
        ("holds 4 x 8 fields", lambda: pcdl.train(config, tmp_path, inputs=k[:, :4])),
    ]:
        with pytest.raises(pcdl.PcdlError, match=message):
            attempt()


@pytest.mark.slow
def test_several_inputs_from_the_command_line(command, tiny_flags, tmp_path):
    (tmp_path / "mine.py").write_text("""
import jax, pcdl

def prior(key, grid):
    a, b, c = jax.random.split(key, 3)
    field = pcdl.priors.kle(grid, 8, 0.5, 0.5)
    return {"K": 1e-15 * field(a), "source": 1e-9 * (field(b) - 1),
            "inlet": 4e7 + 1e6 * jax.random.uniform(c)}
""")
    flags = [
        *tiny_flags,
        f"--config.inputs.kind={tmp_path / 'mine.py'}:prior",
        "--config.physics.boundary={'pressure': {'left': 'inlet', 'right': 3.95e7}}",
        "--config.grid.centring=cell",
    ]
    run, pairs, solved = f"--workdir={tmp_path / 'run'}", tmp_path / "pairs.h5", tmp_path / "s.npz"
    assert command(*flags, run)[0] == 0
    assert command("generate", *flags, "--count=8", f"--output={pairs}")[0] == 0
    assert command("simulate", *flags, f"--input={pairs}", f"--output={solved}")[0] == 0
    assert command("predict", run, f"--input={pairs}", f"--output={tmp_path / 'p.npz'}")[0] == 0
    assert "centred_l2" in command("evaluate", run, f"--input={solved}")[1]
    exact, predicted = dict(np.load(solved)), np.load(tmp_path / "p.npz")
    assert np.std(predicted["pressure"] - exact["pressure"]) < 0.08 * exact["pressure"].std()
    assert predicted["relative_error_bound"].max() < 0.2

    surrogate, inputs = pcdl.load(tmp_path / "run"), {n: exact[n] for n in ("K", "source", "inlet")}
    one = {name: x[0] for name, x in inputs.items()}
    response = jax.grad(lambda p: surrogate.apply(one | {"inlet": p})["pressure"][4, 0])(4.05e7)
    assert 0.8 < response < 1
    surrogate.export(tmp_path / "model.jax")
    model = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes()))
    exported = model.call({name: x.astype("float32") for name, x in inputs.items()})
    np.testing.assert_allclose(exported["pressure"], predicted["pressure"], atol=20)
    for message, bad in [
        ("a dict of K, inlet, source", one["K"]),
        ("stack them all alike", inputs | {"inlet": inputs["inlet"][:3]}),
        ("source: values must be finite", one | {"source": np.nan * one["K"]}),
        ("K must be positive", one | {"K": -one["K"]}),
    ]:
        with pytest.raises(pcdl.PcdlError, match=message):
            surrogate.predict(bad)


@pytest.mark.slow
def test_own_energy_of_several_inputs_keeps_its_derived_names():
    def energy(fields, x, grid):
        (slope,) = grid.gradient(fields["u"])
        return grid.integrate(slope**2 / 2 - x["load"] * fields["u"])

    def derived(fields, x, grid):
        return {"outside": 2 * fields["u"], "u_lower": 3 * fields["u"]}

    grid = pcdl.Grid(9, boundaries={"u": {"left": "end", "right": 0.0}})
    load, end = np.random.default_rng(0).normal(size=(2, 16))
    problem, inputs = pcdl.Problem(grid, energy, derived), {"load": load, "end": end}
    exact = partial(solve_reference, problem)(inputs)
    parabola = np.outer(end, 1 - grid.x) + np.outer(load, grid.x * (1 - grid.x) / 2)
    np.testing.assert_allclose(exact["u"], parabola, atol=1e-6)
    model = models.Regressor(problem := problem.dimensionless(inputs), SMALL)
    surrogate = pcdl.Surrogate(model, jax.jit(training.energy(model, problem).init)(KEY, inputs))
    surrogate.calibrate(inputs, exact)
    with pytest.warns(pcdl.PcdlWarning, match="pcdl's own (outside|u_lower) is"):
        result = surrogate.predict(inputs, level=0.8)
    np.testing.assert_allclose(result["u"][:, 0], end, atol=1e-6)
    np.testing.assert_allclose(result["outside"] + result["u_lower"], 5 * result["u"], atol=1e-5)
    assert result["outside_"].dtype == bool and (result["u_lower_"] <= result["u"]).all()


def test_a_cluster_without_a_process_number_is_explained(command, monkeypatch):
    monkeypatch.setenv("JAX_COORDINATOR_ADDRESS", "127.0.0.1:1")
    monkeypatch.setenv("JAX_NUM_PROCESSES", "2")
    status, _, errors = command("--config=cglow_kle100")
    assert status == 1 and "JAX_PROCESS_ID from 0" in errors
