"""Training a model of K: from each kind of prior, with and without simulations."""

import json

import numpy as np
import pytest

import pcdl
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.inverse_training import InverseStages
from pcdl.inference.learned import trial

SMALL = {
    "grid.rows": 8,
    "grid.columns": 8,
    "model.unet.widths": (16,),
    "training.steps": 40,
    "training.log_every": 10,
    "training.wells": (0, 8),
    "evaluation.count": 2,
}


def small(variant="", changes=()):
    return pcdl.get_config(f"inverse_channels:{variant}", SMALL | dict(changes))


def test_label_free_training_never_solves(tmp_path, monkeypatch):
    monkeypatch.setattr(trial, "solve", lambda *_, **__: pytest.fail("it solved"))
    assert InverseStages(Experiment(resolve(small("label_free")))).train(tmp_path).label_free
    with pytest.raises(pytest.fail.Exception):
        InverseStages(Experiment(resolve(small())))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"training.wells": (9, 3)}, "training.wells"),
        ({"model.flow": True}, "model.flow"),
        ({"model.target": "solution"}, "simulated_pairs"),
        ({"inputs.channel_values": (1.0, 1.0)}, "no geology to learn"),
    ],
)
def test_a_config_that_makes_no_sense_is_refused(changes, message, tmp_path):
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.train(small("", changes), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_run_reports_loads_and_resumes(tmp_path):
    config = small("", {"training.checkpoint_seconds": 0.0})
    model = pcdl.train(config, tmp_path)
    assert json.loads((tmp_path / "metrics.json").read_text())["label_free"] is False
    assert "trained on 640 simulated pairs" in (tmp_path / "report.html").read_text()
    np.testing.assert_equal(pcdl.load(tmp_path).variables, model.variables)
    last = max(tmp_path.glob("checkpoints/*"), key=lambda path: int(path.name))
    last.rename(tmp_path / "aside")
    for name in ("metrics.json", "model.json", "weights.npz"):
        (tmp_path / name).unlink()
    np.testing.assert_equal(pcdl.train(config, tmp_path).variables, model.variables)


@pytest.mark.slow
def test_two_devices_train_as_one_does(spawn, tmp_path):
    flags = [f"--config.{key}={value}" for key, value in SMALL.items()]
    for count in (1, 2):
        words = "--config=inverse_channels:label_free", f"--workdir={tmp_path / str(count)}"
        error = (
            run := spawn(*words, *flags, env={"JAX_NUM_CPU_DEVICES": str(count)})
        ).communicate()[1]
        assert run.returncode == 0 and f"on {count} cpu" in error, error
    one, two = (np.genfromtxt(tmp_path / x / "log.csv", delimiter=",", names=True) for x in "12")
    np.testing.assert_allclose(one["loss"], two["loss"], rtol=0.02)


@pytest.mark.slow
def test_a_continuous_ensemble_in_a_volume_in_real_units(tmp_path, optimised):
    active = np.ones((3, 6, 6), bool)
    active[0, :2, :2] = False
    sizes = {"layers": 3, "rows": 6, "columns": 6, "width": 600.0, "height": 600.0, "depth": 90.0}
    grid, rng = pcdl.Grid(**sizes, centring="cell"), np.random.default_rng(0)
    members = pcdl.priors.gaussian(grid, mean=np.log(1e-15), length_scale=300.0).draw(rng, 201)
    np.save(tmp_path / "members.npy", members[1:])
    changes = {f"grid.{name}": x for name, x in (sizes | {"active": active}).items()}
    changes["physics.boundary"] = {"pressure": {"left": 2.1e7, "right": 2e7}}
    changes |= {"inputs.file": tmp_path / "members.npy", "evaluation.count": 1}
    model = pcdl.train(small("", changes), tmp_path / "run")
    case = trial.trials(model.problem, members[:1], 6, rng)[0]
    result = model.invert(case.points, case.readings, case.noise, known=(case.points, case.known))
    assert result["converged"] and result["misfit"].mean() < 1.5
    assert np.isnan(result["log_k"][:, ~active]).all()
    at_wells = pcdl.observe(model.grid, result["log_k"][0], case.points)
    np.testing.assert_allclose(at_wells, np.log(case.known), atol=1e-4)
    assert 0.3 < np.nanmean(result["log_k_std"]) < 1.2
