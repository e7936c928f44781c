import json
import subprocess
import sys

import h5py
import numpy as np
import pytest

import pcdl
from pcdl.app.cli.flags import COMMANDS


def test_help_names_every_command_without_importing_jax():
    script = (
        "import sys; sys.modules.update(jax=None, numpy=None)\n"
        "from pcdl.app.cli import main; main(['--help'])"
    )
    text = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert all(name in text for name in COMMANDS)


@pytest.mark.slow
def test_generate_simulate_predict_and_evaluate_agree(command, tmp_path):
    pairs, solved, predicted = (tmp_path / name for name in ("pairs.h5", "s.npz", "p.npz"))
    run = ["--workdir=cglow_kle100", f"--input={pairs}"]
    assert command("generate", "--config=cglow_kle100", f"--output={pairs}", "--count=8")[0] == 0
    assert command("simulate", "--config=cglow_kle100", *run[1:], f"--output={solved}")[0] == 0
    assert command("predict", *run, f"--output={predicted}")[0] == 0
    scores = json.loads(command("evaluate", *run)[1])
    with h5py.File(pairs) as file:
        assert file["input"].shape == (8, 1, 32, 32)
        output = file["output"][:]
    for channel, name in enumerate(("pressure", "flux_x", "flux_y")):
        np.testing.assert_allclose(np.load(solved)[name], output[:, channel], atol=1e-6)
        error = np.linalg.norm(np.load(predicted)[name] - output[:, channel], axis=(1, 2))
        size = np.linalg.norm(output[:, channel], axis=(1, 2))
        assert scores["relative_l2"][name] == pytest.approx(np.mean(error / size), rel=1e-4)
        assert scores["r2"][name] > 0.99 and np.load(predicted)[f"{name}_std"].shape == (8, 32, 32)


def test_simulate_gives_the_means_of_layered_rock(command, tmp_path):
    (tmp_path / "layers.grdecl").write_text("DIMENS\n4 3 1 /\nPERMX\n4*1 4*10 4*100 /\n")
    for flow, mean in [("x", 37), ("y", 3 / 1.11)]:
        files = f"--input={tmp_path / 'layers.grdecl'}", f"--output={tmp_path / 'out.vti'}"
        result = json.loads(command("simulate", *files, f"--flow={flow}", "--size=8,3")[1])
        assert result["effective_permeability"] == [pytest.approx(mean)]


SPE10 = "PERM_SPE10MODEL1.INC --key=PERMX --shape=20,100 --size=2500,50 --refinement=1"
LAYER = "spe10_model2_layer36.csv.gz --column=0 --shape=220,60 --centring=cell --size=1200,2200"


@pytest.mark.parametrize(
    "flags, key, expected",
    [
        (f"{SPE10} --flow=x", "effective_permeability", [119.6456]),
        (f"{SPE10} --flow=y", "effective_permeability", [2.85001]),
        (f"{LAYER} --flow=y --refinement=1", "total_flow", [0.13818243]),
        ("SPE1CASE1.DATA --key=PERMX --simplify", "effective_permeability", [500, 50, 200]),
    ],
)
def test_reservoir_files_give_their_known_flows(shared, command, tmp_path, flags, key, expected):
    name, *rest = flags.split()
    files = f"--input={shared / 'reservoir' / name}", f"--output={tmp_path / 'out.npz'}"
    assert json.loads(command("simulate", *files, *rest)[1])[key] == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize(
    "name, size, share", [("laloy_2500.png", 2500, 0.259), ("strebelle.sgems", 250, 0.267424)]
)
def test_training_images_hold_their_known_share_of_channel(shared, command, name, size, share):
    result = json.loads(
        command("inspect", f"--input={shared / 'images' / name}", "--values=1,2")[1]
    )
    assert (result["count"], result["rows"], result["columns"]) == (1, size, size)
    assert result["mean"] == [pytest.approx(1 + share, abs=5e-4)]


@pytest.mark.parametrize(
    "words, message",
    [
        ("predict --workdir={d}/absent --input={d}/k.npy --output={d}/o.npz", "not a run folder"),
        ("predict --workdir=cglow_kle100 --input={d}/k.npy --output={d}/o.xls", "suffix"),
        (
            "predict --workdir=cglow_kle100 --input={d}/k.npy --output={d}/o.npz --level=90",
            "0 and 1",
        ),
        ("evaluate --workdir=cglow_kle100 --input={d}/k.npy", "holds no solutions"),
        ("simulate --input={d}/k.npy --output={d}/o.npz --size=3", "--size=WIDTH,HEIGHT"),
        ("propagate --workdir=cglow_kle100 --output={d}/o.npz --points=2,0", "outside the 1 x 1"),
    ],
)
def test_bad_flags_get_a_message_and_write_nothing(command, tmp_path, words, message):
    np.save(tmp_path / "k.npy", np.ones((32, 32)))
    status, output, errors = command(*words.format(d=tmp_path).split())
    assert status == 1 and message in errors and not output
    assert [path.name for path in tmp_path.iterdir()] == ["k.npy"]


@pytest.mark.slow
def test_propagate_writes_moments_and_figures(command, tmp_path):
    flags = "--workdir=cglow_kle100", f"--output={tmp_path / 'up.npz'}", "--count=8", "--repeats=2"
    distances = json.loads(command("propagate", *flags, "--compare")[1])
    assert 0 < distances["mean"]["pressure"] < 0.005
    assert np.load(tmp_path / "up.npz")["pressure_mean_std"].max() > 0
    assert len(list(tmp_path.glob("up_*.png"))) == 3


@pytest.mark.slow
def test_finetune_improves_on_new_inputs_without_labels(command, fixtures, tmp_path):
    source = fixtures / "runs" / "deterministic"
    k = np.exp(1.5 * np.random.default_rng(0).normal(size=(208, 8, 8)))
    np.save(tmp_path / "new.npy", k[8:])
    flags = f"--workdir={source}", f"--input={tmp_path / 'new.npy'}", f"--output={tmp_path / 'run'}"
    settings = "--config.training.steps=400", "--config.inputs.augment=mirror"
    assert command("finetune", *flags, *settings)[0] == 0
    with pytest.warns(pcdl.PcdlWarning, match="outside"):
        before = pcdl.load(source).predict(k[:8])["relative_error_bound"]
    after = pcdl.load(tmp_path / "run").predict(k[:8])["relative_error_bound"]
    assert after.mean() < 0.7 * before.mean()
