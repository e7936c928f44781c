"""A config's keys reach its prior, and survive in a run's folder."""

import json

import numpy as np
import pytest

import pcdl
from pcdl import priors
from pcdl.app.config.configs import parse_value
from pcdl.app.config.functions import as_json, with_functions
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.folder import read_config

FIELD = {"grid.width": 700.0, "grid.height": 700.0}
GAUSSIAN = {
    "mean": -34.5,
    "std": 0.7,
    "length_scale": np.array([400.0, 200.0]),
    "angle": 0.5,
    "covariance": "matern",
    "nu": 1.5,
    "nugget": 0.01,
    "points": np.array([[100.0, 200.0]]),
    "values": [-34.0],
    "noise": 0.01,
}
KEYS = FIELD | {"inputs.kind": "gaussian"} | {f"inputs.{k}": x for k, x in GAUSSIAN.items()}


def drawn(prior):
    return prior.draw(np.random.default_rng(0), 2)


def saved(config, folder):
    (folder / "config.json").write_text(json.dumps({"format_version": 3} | as_json(config)))
    return read_config(folder)


def test_the_gaussian_keys_are_its_arguments(tiny, tmp_path):
    config = resolve(tiny(KEYS))
    reopened = saved(config, tmp_path)
    assert as_json(reopened) == as_json(config)
    wanted = priors.gaussian(pcdl.Grid(8, 8, 700.0, 700.0), **GAUSSIAN)
    np.testing.assert_array_equal(drawn(Experiment(reopened).prior()), drawn(wanted))


def test_the_mean_is_an_array_a_function_or_a_file(tiny, tmp_path):
    mean = pcdl.Grid(8, 8).x - 30
    np.save(tmp_path / "mean.npy", mean)
    plain = drawn(Experiment(resolve(tiny())).prior())
    for given in (mean, lambda x, y: x - 30, tmp_path / "mean.npy"):
        config = saved(resolve(tiny({"inputs.mean": given})), tmp_path)
        np.testing.assert_allclose(drawn(Experiment(config).prior()), plain * np.exp(mean), 1e-5)
    config.inputs.mean = "mean.npy"
    with pytest.raises(pcdl.PcdlError, match=r"inputs\.mean names a file"):
        saved(config, tmp_path)


def test_flags_give_one_value_or_several():
    assert parse_value("inputs.length_scale", "300,100") == (300, 100)
    assert parse_value("inputs.mean", "-34.5") == -34.5
    assert parse_value("inputs.points", "[(1,2),(3,4)]") == [(1, 2), (3, 4)]


def test_a_dict_of_priors_is_a_kind(tiny, tmp_path):
    def config(std):
        kind = {"K": priors.gaussian(pcdl.Grid(8, 8), std=std), "inlet": priors.normal(1.0, 0.1)}
        return resolve(tiny({"inputs.kind": kind}))

    inputs = Experiment(config(1.0)).data.take("train", 3)
    assert (inputs["K"].shape, inputs["inlet"].shape) == ((3, 8, 8), (3,))
    own = {"K": priors.gaussian(pcdl.Grid(8, 8)), "inlet": priors.normal(1.0, 0.1)}
    reopened = with_functions(saved(config(1.0), tmp_path), False, {"prior": own})
    np.testing.assert_array_equal(Experiment(reopened).data.take("train", 3)["K"], inputs["K"])
    assert as_json(config(1.0)) == as_json(config(1.0)) != as_json(config(2.0))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"inputs.nugget": 0.1}, "inputs.nugget needs inputs.kind=gaussian"),
        ({"inputs.length_scale": (0.1, 0.2)}, "needs inputs.kind=gaussian"),
        ({"inputs.kind": "channels", "inputs.mean": 1.0}, "inputs.mean needs"),
        ({"inputs.mean": np.zeros(3)}, "inputs: mean must be a number or a field of 8 x 8"),
        ({"inputs.kind": "gaussian", "inputs.angle": 45}, "inputs: angle is in radians"),
        ({"inputs.kind": {"K": 1.0}}, "a dict of priors needs a prior"),
    ],
)
def test_bad_keys_are_named(tiny, changes, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        Experiment(resolve(tiny(changes))).prior()


@pytest.mark.slow
def test_training_in_real_units(tiny, tmp_path):
    surrogate = pcdl.train(tiny(KEYS), tmp_path)
    scores = json.loads((tmp_path / "metrics.json").read_text())
    assert scores["relative_l2"]["pressure"] < 0.03
    k = pcdl.load(tmp_path).draw_inputs(4)
    np.testing.assert_array_equal(k, surrogate.draw_inputs(4))
    np.testing.assert_allclose(np.log(k[:, 2, 1]), -34.0, atol=0.05)
