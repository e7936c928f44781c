"""What later releases must keep: the run folders and saved models of earlier ones."""

import json
import shutil
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from flax.traverse_util import unflatten_dict

import pcdl
from pcdl import models
from pcdl.priors.prior import generator
from pcdl.surrogate.saving.integrity import FORMAT_VERSION
from tests.fixtures import released_physics

FIXTURES = Path(__file__).parent / "fixtures"


def heat(fields, k, grid):
    ux, uy = grid.gradient(fields["u"])
    return grid.integrate(k * (ux**2 + uy**2) / 2 + (fields["u"] - 2) ** 4)


def slope(fields, k, grid):
    return {"slope": grid.gradient(fields["u"])[0].mean(0)}


OWN = {
    "own": {"energy": heat, "derived": slope},
    "several": {"prior": released_physics.several_prior},
    "two_fields": {"energy": released_physics.coupled_energy},
    "two_fields_in_time": {"rate": released_physics.exchange_rate},
    "own_energy": {"energy": released_physics.cooled_energy},
    "saved_wells": {"term": released_physics.leakage},
}
FINISHED = ["deterministic", "flow", "densed", "glow", "format2"]
# Each of these also has a checkpoint from half way.
FORMAT_1 = ["pascals", "inflow", "sobel", "own"]
FORMAT_2 = ["reservoir", "transient", "several", "two_fields", "two_fields_in_time", "stopped"]
FORMAT_3 = ["format3", "own_energy"]
STOPPED = FORMAT_1 + FORMAT_2 + FORMAT_3
SAVED_SURROGATES = ["saved_wells", "saved_flow", "saved_transient"]  # of format 3
# The quick tests open another folder of the same format and kind as each of these.
LIKE_OTHERS = ["inflow", "sobel", "stopped", "two_fields", "format2", "saved_wells"]


def assert_predicts_as_expected(surrogate, kind, tolerance, rounding=1e-7):
    expected = dict(np.load(FIXTURES / "runs" / kind / "expected.npz"))
    inputs = {n.removeprefix("input_"): expected.pop(n) for n in list(expected) if n[:5] == "input"}
    k = inputs.get("input", inputs)
    result = surrogate.predict(k, level=0.8, spread="residual")
    others = surrogate.predict(k, level=0.8, spread="temperature")
    result |= {f"temperature_{name}": values for name, values in others.items()}
    for name, values in expected.items():
        # The reservoir's flux_z is only rounding, as is the deviation of a rate that is given.
        size, mean = (
            expected[x.replace("flux_z", "flux_x")] for x in (name, name.replace("_std", ""))
        )
        # A temperature magnifies the differences between close samples, and so their rounding. On
        # another CPU, the release that wrote `saved_flow` misses its own values by 5e-4.
        is_magnified = name.startswith("temperature") and name.endswith(("std", "lower", "upper"))
        atol = max(tolerance, 2e-3 * is_magnified) * np.nanmax(abs(size * 1.0))
        atol += rounding * np.nanmax(abs(mean * 1.0)) * ("well" in name)
        np.testing.assert_allclose(result[name], values, atol=atol, err_msg=name)


@pytest.mark.filterwarnings("ignore::pcdl.PcdlWarning")
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=[pytest.mark.slow] if kind in LIKE_OTHERS else [])
        for kind in [*FINISHED, *STOPPED, *SAVED_SURROGATES]
    ],
)
def test_a_released_run_predicts_as_it_did(kind):
    assert_predicts_as_expected(
        pcdl.load(FIXTURES / "runs" / kind, **OWN.get(kind, {})), kind, 2e-4
    )


@pytest.mark.filterwarnings("ignore::pcdl.PcdlWarning")
@pytest.mark.parametrize("kind", STOPPED)
@pytest.mark.slow
def test_a_half_finished_run_ends_where_its_release_ended(kind, tmp_path, monkeypatch, command):
    monkeypatch.setattr("pcdl.report.run.write_report", lambda *_: None)
    if kind in FORMAT_1:  # that release calibrated on one Latin hypercube
        monkeypatch.setattr(
            "pcdl.app.data.InputSplits.validation",
            lambda x: x.take("validation", x.validation_count),
        )
    finished = shutil.ignore_patterns("weights.npz", "model.json")
    folder = shutil.copytree(FIXTURES / "runs" / kind, tmp_path / "run", ignore=finished)
    if kind == "own":  # its functions were in a script, so only a program can give them
        saved = json.loads((folder / "config.json").read_text())
        del saved["format_version"]
        saved["physics"] |= OWN[kind]
        saved["training"]["checkpoint_seconds"] = 100
        pcdl.train(saved, folder)
    else:
        trust = ["--trust"] if kind in OWN else []
        status, _, errors = command(
            f"--workdir={folder}", *trust, "--config.training.checkpoint_seconds=100"
        )
        assert status == 0, errors
    # That release solved the smaller of two fields less accurately, and calibrated on that.
    tolerance = 1e-2 if kind == "two_fields_in_time" else 2e-3
    # A given rate is calibrated anew on float32's rounding errors, which vary with the CPU.
    rounding = 1e-6 if kind == "reservoir" else 1e-7
    assert_predicts_as_expected(pcdl.load(folder, **OWN.get(kind, {})), kind, tolerance, rounding)
    # The last two are kept, so it did not start again.
    assert sorted(path.name for path in folder.glob("checkpoints/*")) == ["30", "60"]


def assert_draws_as_expected(model, tolerance):
    expected = np.load(FIXTURES / "runs" / "learned_prior" / "expected.npz")["draws"]
    drawn = np.stack([model.prior(jax.random.key(seed)) for seed in range(2)])
    assert np.mean(~np.isclose(drawn, expected, rtol=1e-4)) <= tolerance


def test_a_released_learned_prior_draws_as_it_did():
    assert_draws_as_expected(pcdl.load(FIXTURES / "runs" / "learned_prior"), 0)


@pytest.mark.slow
def test_a_half_finished_learned_prior_ends_where_its_release_ended(tmp_path, command):
    finished = shutil.ignore_patterns("weights.npz", "model.json")
    folder = shutil.copytree(FIXTURES / "runs" / "learned_prior", tmp_path / "run", ignore=finished)
    assert command(f"--workdir={folder}", "--config.training.checkpoint_seconds=100")[0] == 0
    assert_draws_as_expected(pcdl.load(folder), 0.02)
    assert sorted(path.name for path in folder.glob("checkpoints/*")) == ["30", "60"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pcdl.PcdlWarning")
def test_a_released_learned_prior_inverts_as_it_did():
    folder, points = FIXTURES / "runs" / "learned_prior", [(0.3, 0.3), (0.7, 0.6)]
    known = points[:1], [1.0]
    result = pcdl.load(folder).invert(points, [0.7, 0.3], 0.05, known=known, samples=4)
    expected = np.load(folder / "expected.npz")
    # Rounding may flip a cell that lies between two facies.
    assert np.mean(~np.isclose(result["log_k"], expected["log_k"], atol=1e-4)) < 0.02
    np.testing.assert_allclose(result["readings"], expected["readings"], atol=0.02)


@pytest.mark.parametrize("kind", ["regressor", "flow", "transient"])
def test_saved_variables_predict_as_they_did(kind):
    saved = unflatten_dict(dict(np.load(FIXTURES / "saved_variables.npz")), sep="/")
    boundaries = {"a": {"left": 3.0, "right": 1.0}, "b": {"left": 0.5, "top": {"flux": 0.01}}}
    parts = pcdl.Grid(8, 8, 20.0, 10.0, "cell", boundaries), released_physics.coupled_energy
    problem = pcdl.Problem(*parts)
    if kind == "transient":
        problem = pcdl.Transient(*parts, times=[1.0, 2.0], initial={"a": 1.0, "b": 0.5})
    problem = problem.dimensionless(saved["input"])
    model = models.Regressor(problem, partial(models.UNet, widths=(4,)))
    if kind == "flow":
        model = models.Flow(problem, models.Glow(2, (1,), 1, 1, 4, 4), model)
    found = pcdl.Surrogate(model, saved[kind]["variables"]).apply(saved["input"])
    for name, values in saved[kind]["expected"].items():
        np.testing.assert_allclose(found[name], values, atol=1e-5)


@pytest.mark.parametrize("kind", ["kle", "warped", "channels", "thresholded"])
def test_a_seed_draws_the_inputs_that_it_did(kind):
    prior = getattr(pcdl.priors, kind)(pcdl.Grid(8, 10), *[16] * (kind == "kle"))
    drawn = prior.draw(generator(0, "draw"), 2)
    np.testing.assert_allclose(drawn, np.load(FIXTURES / "draws.npz")[kind], rtol=1e-5)


@pytest.mark.slow
def test_a_run_stopped_after_its_last_step_is_finished_from_its_checkpoint(tiny, tmp_path):
    folder = shutil.copytree(FIXTURES / "runs" / "deterministic", tmp_path / "run")
    saved = json.loads((folder / "config.json").read_text())
    weights = dict(np.load(folder / "weights.npz"))
    del saved["format_version"]
    for name in ("metrics.json", "weights.npz"):
        (folder / name).unlink()
    pcdl.train(saved, folder)
    np.testing.assert_equal(dict(np.load(folder / "weights.npz")), weights)


def test_a_run_of_another_variant_can_be_started_from(tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("pcdl.app.stages.Stages.run", lambda stages, _: stages.surrogate)
    changes = {"model.flow": True, "training.start_from": FIXTURES / "runs" / "flow"}
    shallow = {"model.glow.encoder_blocks": (1,), "model.glow.steps": 1}
    glow = pcdl.train(tiny(changes | shallow), tmp_path).model.glow
    assert (glow.encoder_blocks, glow.steps) == ((1, 1), 2)
    assert f"taken from training.start_from: {', '.join(shallow)}" in capsys.readouterr().err
    with pytest.raises(pcdl.PcdlError, match="whose model differs"):
        pcdl.train(tiny(changes | {"model.unet.widths": (24,)}), tmp_path / "wider")


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(FIXTURES / "runs" / "deterministic", tmp_path / "run")


def edit_config(folder, change):
    config = json.loads((folder / "config.json").read_text())
    change(config)
    (folder / "config.json").write_text(json.dumps(config))


def test_a_newer_format_asks_for_an_upgrade(run):
    edit_config(run, lambda config: config.update(format_version=FORMAT_VERSION + 1))
    with pytest.raises(pcdl.PcdlError, match=r"format \d+, which is newer"):
        pcdl.load(run)


def test_loading_executes_nothing_from_the_folder(run):
    (run / "code.py").write_text(f"open({str(run / 'ran')!r}, 'w')")
    np.savez(run / "weights.npz", pickled=np.array([{}]))
    with pytest.raises(pcdl.PcdlError, match=r"weights\.npz.*pickle"):
        pcdl.load(run)
    edit_config(run, lambda config: config["physics"].update(energy=f"{run / 'code.py'}:energy"))
    with pytest.raises(pcdl.PcdlError, match="names a file"):
        pcdl.load(run)
    assert not (run / "ran").exists()


@pytest.mark.parametrize("name", ["config.json", "model.json", "weights.npz"])
def test_a_truncated_file_is_named(run, name):
    (run / name).write_bytes((run / name).read_bytes()[:100])
    with pytest.raises(pcdl.PcdlError, match=f"cannot read .*{name}"):
        pcdl.load(run)


def test_weights_over_the_limit_are_refused(run):
    with pytest.raises(pcdl.PcdlError, match="raise max_bytes"):
        pcdl.load(run, max_bytes=100)


@pytest.mark.filterwarnings("ignore:the model in .* is uncalibrated")
def test_a_calibration_that_is_not_finite_is_set_aside(run):
    model = json.loads((run / "model.json").read_text())
    model["calibration"]["spreads"]["residual"]["pressure"]["weights"]["residual"] = float("nan")
    (run / "model.json").write_text(json.dumps(model))
    with pytest.warns(pcdl.PcdlWarning, match="not finite, so it is ignored"):
        assert pcdl.load(run).calibration is None
