"""Which inputs train, calibrate and score."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import pcdl
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.inverse_training import Examples
from pcdl.arrays.stacks import unwrap
from pcdl.problems.scaling import InputScale, Scales, Scaling


def test_validation_inputs_are_not_stratified(tiny):
    experiment = Experiment(resolve(tiny()))
    basis, k = experiment.prior().basis.reshape(16, -1), unwrap(experiment.data.validation())
    coefficients = np.log(k).reshape(40, -1) @ np.linalg.pinv(basis)
    filled = [len(set(column)) for column in (40 * ndtr(coefficients.T)).astype(int)]
    assert 22 < np.mean(filled) < 29  # 40 (1 - 1/e) for independent draws; a hypercube fills all 40


@pytest.mark.parametrize(("share", "expected"), [(0.25, 25), (0.5, 40)])
def test_a_file_gives_the_validation_count_up_to_its_share(tiny, tmp_path, share, expected):
    np.save(tmp_path / "k.npy", np.exp(np.random.default_rng(0).normal(size=(100, 8, 8))))
    config = tiny({"inputs.file": tmp_path / "k.npy", "uncertainty.validation_share": share})
    assert len(unwrap(Experiment(resolve(config)).data.validation())) == expected


def test_scoring_inputs_that_were_trained_on_is_said(tiny, tmp_path):
    k = np.exp(np.random.default_rng(0).normal(size=(40, 8, 8)))
    np.save(tmp_path / "k.npy", k[:32])
    np.savez(tmp_path / "pairs.npz", input=k[[1, 2, 3, 35]], pressure=k[:4])
    files = {"inputs.file": tmp_path / "k.npy", "evaluation.file": tmp_path / "pairs.npz"}
    experiment = Experiment(resolve(tiny(files)))
    with pytest.warns(pcdl.PcdlWarning, match="holds 3 inputs that this run trains"):
        experiment.test_pairs(experiment.problem)
    with pytest.warns(pcdl.PcdlWarning, match="holds the inputs that this run trains"):
        experiment.warn_if_seen(tmp_path / "k.npy")


@pytest.mark.parametrize(
    ("changes", "mirrored"),
    [
        ({}, True),
        ({"inputs.kind": "gaussian", "inputs.length_scale": (0.5, 0.1), "inputs.mean": 2.0}, True),
        ({"inputs.kind": "gaussian", "inputs.length_scale": (0.5, 0.1), "inputs.angle": 1}, False),
        ({"inputs.kind": "gaussian", "inputs.points": [(0.2, 0.2)], "inputs.values": [1]}, False),
        ({"inputs.mean": lambda x, y: x}, False),
        ({"inputs.kind": pcdl.priors.kle(pcdl.Grid(8, 8), 8)}, False),
        ({"inputs.file": "k.npy"}, False),
        ({"inputs.file": "k.npy", "inputs.augment": "mirror"}, True),
        ({"grid.centring": "cell", "grid.width": tuple(range(1, 9))}, False),
        ({"model.target": "input"}, False),
    ],
)
def test_only_a_symmetric_prior_is_mirrored_unasked(tiny, tmp_path, monkeypatch, changes, mirrored):
    monkeypatch.chdir(tmp_path)
    np.save("k.npy", np.exp(np.random.default_rng(0).normal(size=(40, 8, 8))))
    data = Experiment(resolve(tiny({"inputs.count": 4} | changes))).data
    seen = np.concatenate([unwrap(data.batches(step)) for step in range(8)])
    assert (len(np.unique(seen, axis=0)) > 4) == mirrored


def test_a_learned_prior_sees_its_bands_run_the_given_way(tmp_path):
    rows, columns = np.indices((64, 256))
    np.save(tmp_path / "bands.npy", np.where((rows - columns) % 12 < 4, 1, 0.01))
    config = pcdl.get_config("inverse_channels", {"inputs.image": tmp_path / "bands.npy"})
    k = Examples(Experiment(resolve(config))).fields(0)
    np.testing.assert_array_equal(k[:, 1:, 1:], k[:, :-1, :-1])


@pytest.mark.parametrize("name", [None, "solve_decoder"])
@pytest.mark.parametrize("kind", ["kle", "gaussian", "warped", "channels", "thresholded"])
def test_a_configs_lengths_grow_with_the_domain(name, kind):
    def draws(side):
        sizes = {"grid.rows": 9, "grid.columns": 9, "grid.width": side, "grid.height": side}
        config = pcdl.get_config(name, sizes | {"inputs.kind": kind, "inputs.terms": 16})
        return Experiment(resolve(resolve(config))).prior().draw(np.random.default_rng(0), 2)

    np.testing.assert_allclose(draws(3000.0), draws(1.0), rtol=1e-4)


def test_a_file_of_pairs_with_several_inputs_has_a_domain_too(tiny, tmp_path):
    inputs, nodes = {"k": np.ones((4, 8, 8)), "rate": np.arange(4.0)}, np.linspace(0, 70, 8)
    np.savez(tmp_path / "pairs.npz", **inputs, pressure=inputs["k"], x=nodes, y=nodes)

    def read(simplify):
        changes = {"evaluation.file": tmp_path / "pairs.npz", "inputs.read.simplify": simplify}
        experiment = Experiment(resolve(tiny(changes)))
        entries = {name: InputScale.fit(x) for name, x in inputs.items()}
        experiment.test_pairs(replace(experiment.problem, units=Scaling(Scales(entries=entries))))
        return experiment.left_out

    with pytest.raises(pcdl.PcdlError, match="its domain"):
        read(False)
    with pytest.warns(pcdl.PcdlWarning, match="its domain"):
        assert "pairs.npz: its domain" in read(True)[-1]


@pytest.mark.slow
def test_evaluate_prints_what_it_left_out(command, fixtures, tmp_path):
    centres, k = 5 + 10 * np.arange(8), np.ones((2, 8, 8))
    np.savez(tmp_path / "pairs.npz", K=k, pressure=k, x=centres, y=centres)
    words = f"--workdir={fixtures / 'runs' / 'deterministic'}", f"--input={tmp_path / 'pairs.npz'}"
    status, printed, _ = command("evaluate", *words, "--simplify")
    assert status == 0 and any("its domain" in note for note in json.loads(printed)["left_out"])
