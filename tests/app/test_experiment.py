"""Whole runs, at the smallest size that shows each part at work."""

import json
import shutil

import jax
import numpy as np
import pytest

import pcdl
from pcdl.app import checkpoints
from pcdl.app.studies import sweeps
from pcdl.arrays.stacks import unwrap
from pcdl.io.writers import write_arrays
from pcdl.solvers import stacks

pytestmark = pytest.mark.slow

OWN_PHYSICS = """
import pathlib
import pcdl
from pcdl.arrays.stacks import unwrap, wrap

pathlib.Path(__file__).with_name("imported").touch()

def energy(fields, k, grid):
    ux, uy = grid.gradient(fields["heat"])
    return grid.integrate(k * (ux**2 + uy**2) / 2 + fields["heat"] ** 4 - 3 * fields["heat"])
"""


def error(stages):
    return stages.surrogate.evaluate(*stages.test)["relative_l2"]["pressure"]


def test_a_flow_on_ones_own_energy_and_grid(tiny, tmp_path):
    (tmp_path / "mine.py").write_text(OWN_PHYSICS)
    changes = {
        "physics.energy": f"{tmp_path / 'mine.py'}:energy",
        "physics.boundary": {"heat": {"left": lambda y: y, "bottom": {"flux": 0.5}}},
        "grid.rows": 7,
        "grid.width": 2.0,
        "grid.centring": "cell",
        "model.flow": True,
        "training.steps": 800,
        "uncertainty.validation_count": 128,
        "evaluation.count": 128,
    }
    folder = tmp_path / "<b>run"
    trained = pcdl.train(tiny(changes), folder)
    scores = json.loads((folder / "metrics.json").read_text())
    assert scores["relative_l2"]["heat"] < 0.02 and 0.86 < scores["coverage_90"]["heat"] < 0.94
    assert {path.stem for path in folder.glob("*.png")} >= {"prediction", "samples", "reliability"}
    page = (folder / "report.html").read_text()
    assert "&lt;b&gt;run" in page and "<b>run" not in page

    (tmp_path / "imported").unlink()
    k = trained.draw_inputs(8)
    with pytest.warns(pcdl.PcdlWarning, match="not imported"):
        untrusted = pcdl.load(folder).predict(k)
    assert not (tmp_path / "imported").exists()
    np.testing.assert_array_equal(untrusted["heat"], trained.predict(k)["heat"])
    np.testing.assert_equal(pcdl.load(folder, trust=True).predict(k), trained.predict(k))
    assert (tmp_path / "imported").exists()


def test_no_solution_is_made_while_training_from_a_file(staged, tmp_path, monkeypatch):
    k = np.exp(0.5 * np.random.default_rng(0).normal(size=(64, 8, 8)))
    write_arrays(tmp_path / "k.h5", {"input": 1e-13 * k})
    with monkeypatch.context() as patch:
        patch.setattr(stacks, "program", None)  # any solve would now fail
        patch.setattr("pcdl.solvers.solve.program", None)
        stages = staged({"inputs.file": tmp_path / "k.h5"})
        stages.train(tmp_path)
    assert error(stages) < 0.03
    splits = [
        unwrap(stages.experiment.data.take(split, 64)) for split in ("train", "validation", "test")
    ]
    assert len(np.unique(np.concatenate(splits), axis=0)) == sum(map(len, splits)) == 64


SOBEL = {"model.poisson_head": False, "training.steps": 600, "inputs.std": 0.5}
ONE_INPUT = {"inputs.count": 1, "training.batch_size": 1}
LABELS = {"training.label_weight": 1.0, "training.label_count": 64}
GLOW_ALONE = {
    "physics.energy": "mixed_residual",
    "model.network": "none",
    "model.flow": True,
    "model.batch_norm": True,
    "model.glow.encoder_blocks": (1,),
    "model.glow.data_init": True,
    "training.physics_weight": 0.0,
}
LBFGS = {"training.optimiser": "lbfgs", "training.clip": 0, "physics.energy": "mixed_residual"}


@pytest.mark.parametrize(
    "changes, most",
    [
        (
            SOBEL
            | ONE_INPUT
            | {"physics.energy": "mixed_variational", "training.optimiser": "adam"},
            0.03,
        ),
        (
            SOBEL
            | ONE_INPUT
            | LBFGS
            | {
                "model.network": "mlp",
                "model.mlp.width": 16,
                "model.mlp.depth": 2,
                "model.patch": 1,
            },
            0.03,
        ),
        (LABELS | {"physics.alphas": (0.1, 0.1)}, 0.03),
        (SOBEL | LABELS | GLOW_ALONE, 0.15),  # it starts at 0.55, with no boundary values
    ],
    ids=["saddle point", "FC-NN by L-BFGS", "labels and nonlinear physics", "maximum likelihood"],
)
def test_the_one_loop_trains(staged, tmp_path, changes, most):
    stages = staged(changes)
    stages.train(tmp_path)
    assert error(stages) < most


@pytest.mark.parametrize("change", [{"training.balance": True}, {"training.sobolev": 2.0}])
def test_lbfgs_says_that_it_keeps_the_true_gradient(staged, change):
    with pytest.warns(pcdl.PcdlWarning, match="true gradients"):
        staged(SOBEL | LBFGS | change)


def test_a_flow_with_unpaired_samples_says_that_it_does_not_smooth(staged):
    with pytest.warns(pcdl.PcdlWarning, match="sobolev is left off"):
        staged({"model.flow": True, "training.sobolev": 2.0, "training.samples": 1})


def test_non_finite_steps_never_reach_the_weights(staged, tmp_path):
    stages = staged({"training.checkpoint_seconds": 0, "training.steps": 200})
    sound = stages.batch
    stages.batch = lambda step: (sound(step)[0] * (np.nan if step == 1 or step >= 4 else 1),)
    with pytest.raises(pcdl.PcdlError, match=r"not finite for 25 steps.*learning_rate"):
        stages.train(tmp_path)
    state = checkpoints.restore(tmp_path / "checkpoints", stages.state_shapes)
    assert state.skipped == 26 and state.step == 29
    assert all(np.isfinite(weights).all() and weights.any() for weights in state.params.values())


@pytest.mark.filterwarnings("ignore::pcdl.PcdlWarning")
@pytest.mark.parametrize(
    "changes",
    [
        {"training.learning_rate": 0.4, "training.beta": 1e-6},
        {"training.beta": 1e15, "inputs.kind": "thresholded", "inputs.threshold_values": (1, 1e6)},
    ],
    ids=["high rate, low beta", "high beta, high contrast"],
)
def test_a_flow_under_abuse_keeps_its_checkpoints_finite(staged, tmp_path, changes):
    small = {"model.flow": True, "training.steps": 60, "training.checkpoint_seconds": 0}
    stages = staged(small | changes)
    try:
        stages.train(tmp_path)
    except pcdl.PcdlError as error:  # whether it diverges depends on the machine's rounding
        assert "Lower training.learning_rate" in str(error)
    state = checkpoints.restore(tmp_path / "checkpoints", stages.state_shapes)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_a_study_draws_its_figures_and_resumes(tiny, tmp_path):
    config = tiny({"evaluation.distributions": ("kle32", "kle512")})
    with pytest.warns(pcdl.PcdlWarning, match="leaving out kle512"):
        results = sweeps.data_study(config, tmp_path, [64], seeds=1)
    assert all(0 < errors["test"][0][0] < 0.05 for errors in results["relative_l2"].values())
    assert (tmp_path / "generalisation.png").exists() and (tmp_path / "size_kle32.png").exists()
    shutil.rmtree(tmp_path / "label-free_64_seed0" / "checkpoints")
    assert sweeps.data_study(config, tmp_path, [64], seeds=1) == results
    assert not (tmp_path / "label-free_64_seed0" / "checkpoints").exists()


def test_the_search_for_beta_prefers_the_calibrated_one(tiny, tmp_path):
    """At 1e6 the flow is over ten times narrower than this tiny model's error."""
    results = sweeps.beta_study(tiny({"model.flow": True}), tmp_path, [3e3, 1e6], seeds=1)
    (wide,), (narrow,) = results["entropy_bits_per_dimension"]
    assert results["best_beta"] == 3e3
    assert wide - narrow == pytest.approx(np.log2(1e6 / 3e3) / 2, abs=0.3)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"error", "entropy", "reliability"}


def test_given_sizes_are_the_runs_scales_and_survive_finetuning(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("pcdl.report.run.write_report", lambda *_: None)
    small = {"training.steps": 10, "uncertainty.validation_count": 0}
    trained = pcdl.train(tiny(small | {"physics.sizes.pressure": 3.0}), tmp_path / "run")
    assert pcdl.load(tmp_path / "run").model.problem.units.scales.amplitude == 3
    monkeypatch.setattr("pcdl.app.stages.Stages.run", lambda stages, _: stages.surrogate)
    start = tmp_path / "run", trained.draw_inputs(64)
    assert pcdl.finetune(*start, tmp_path / "a").model.problem.units.scales.amplitude == 3
    with pytest.raises(pcdl.PcdlError, match=r"physics\.sizes differs"):
        pcdl.finetune(*start, tmp_path / "b", {"physics.sizes": {"pressure": 2.0}})
    with pytest.raises(pcdl.PcdlError, match="keys among pressure"):
        pcdl.train(tiny({"physics.sizes.head": 3.0}), tmp_path / "c")
