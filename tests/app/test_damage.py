"""Run folders whose files are damaged or swapped, and commands that would overwrite them."""

import json
import shutil
import socket

import numpy as np
import pytest

import pcdl
from pcdl.app.cli import outputs
from pcdl.app.log import Log, read_rows
from pcdl.surrogate.saving.model_files import write_model


@pytest.fixture
def old(fixtures, tmp_path):
    return shutil.copytree(fixtures / "runs" / "deterministic", tmp_path / "old")


@pytest.fixture
def new(old, tmp_path):
    """The same model, as this release writes it."""
    write_model(folder := shutil.copytree(old, tmp_path / "new"), pcdl.load(old))
    return folder


def edit(path, keys, value):
    saved = parent = json.loads(path.read_text())
    *sections, leaf = keys.split("/")
    for name in sections:
        parent = parent[name]
    parent[leaf] = value
    path.write_text(json.dumps(saved))


@pytest.mark.parametrize(
    "name, keys, value",
    [
        ("model.json", "scales", None),
        ("model.json", "scales/amplitude", "1"),
        ("model.json", "scales/amplitude", 0),
        ("model.json", "format_version", "2"),
        ("model.json", "calibration", []),
        ("model.json", "calibration/ranges", {"residual": [0, 1]}),
        ("model.json", "calibration/spreads/residual/pressure/maxima", None),
        ("config.json", "grid", None),
        ("config.json", "grid/rows", "8"),
        ("config.json", "format_version", True),
    ],
)
def test_a_value_of_the_wrong_type_names_its_file(old, name, keys, value):
    edit(old / name, keys, value)
    with pytest.raises(pcdl.PcdlError, match=name):
        pcdl.load(old)


@pytest.mark.parametrize("name, other", [("weights.npz", "flow"), ("model.json", "two_fields")])
def test_another_runs_file_is_refused_without_checksums(old, fixtures, name, other):
    shutil.copy(fixtures / "runs" / other / name, old)
    with pytest.raises(pcdl.PcdlError, match=f"{name}.*another run"):
        pcdl.load(old)


@pytest.mark.parametrize("name", ["weights.npz", "model.json", "config.json"])
def test_checksums_catch_a_change_that_leaves_a_file_well_formed(new, name):
    if name == "weights.npz":
        np.savez(new / name, **{key: x + 1 for key, x in dict(np.load(new / name)).items()})
    else:
        edit(new / name, "seed" if name == "config.json" else "scales/amplitude", 7)
    with pytest.raises(pcdl.PcdlError, match=name):
        pcdl.load(new)


def test_no_flipped_bit_changes_the_weights_in_silence(new):
    intact, content = pcdl.load(new).variables, (new / "weights.npz").read_bytes()
    for index in [*range(0, 200, 9), *range(-200, 0, 7), len(content) // 2]:
        flipped = bytearray(content)
        flipped[index] ^= 1 << index % 8
        (new / "weights.npz").write_bytes(flipped)
        try:
            np.testing.assert_equal(pcdl.load(new).variables, intact)
        except pcdl.PcdlError as error:
            assert "weights.npz" in str(error)


@pytest.mark.parametrize("tail", [b"30,0.", b"30\n", b"\xff\x00\n", b"nan,1\n", b'"\n'])
def test_a_damaged_log_keeps_its_whole_rows(tail, tmp_path):
    (tmp_path / "log.csv").write_bytes(b"step,loss\n10,2\n20,1\n" + tail)
    with pytest.warns(pcdl.PcdlWarning, match="keeping the 2 rows"):
        log = Log(tmp_path, 30)
    log.append({"step": 40, "loss": 0.5, "residual": 3})
    log.save()
    log.close()
    assert [row["loss"] for row in read_rows(tmp_path)] == [2, 1, 0.5]


@pytest.mark.parametrize(
    "words",
    [
        "predict --workdir=old --input=k.npz --output=old/weights.npz",
        "predict --workdir=old --input=k.npz --output=soft.npz",
        "predict --workdir=old --input=k.npz --output=hard.npz",
        "export --workdir=old --output=old/config.json",
        "export --workdir=old --output=old/checkpoints/200/_METADATA",
        "propagate --workdir=old --input=p_mean.png --output=p.npz",
        "invert --workdir=old --input=wells.csv --noise=1 --output=old/training.npz",
        "simulate --input=k.npz --output=old/weights.npz",
        "simulate --input=k.npz --output=k.npz",
        "simulate --input=k.npz --config.grid.rows=8 --config.grid.columns=8 "
        "--config.grid.active=mask.npz --output=mask.npz",
        "simulate --input=k.npz --config.physics.source=mask.npz --output=mask.npz",
        "generate --config=mine.py --config.grid.rows=8 --config.grid.columns=8 --output=mask.npz",
    ],
)
def test_an_output_replaces_nothing_that_is_read(words, old, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("k.npz", K=np.ones((8, 8)))
    np.savez("mask.npz", active=np.ones((8, 8)))
    shutil.copy("k.npz", "p_mean.png")
    (tmp_path / "soft.npz").symlink_to(old / "weights.npz")
    (tmp_path / "hard.npz").hardlink_to(old / "weights.npz")
    texts = {
        "wells.csv": "x,y,pressure\n0.5,0.5,0.4\n0.2,0.5,0.7\n",
        "mine.py": "def get_config():\n return {'inputs.mean': 'mask.npz'}",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before, (status, _, errors) = contents(), command(*words.split())
    assert status == 1 and "--output would replace" in errors
    assert contents() == before


def test_a_second_command_on_one_output_is_refused(command, tmp_path):
    np.save(tmp_path / "k.npy", np.ones((4, 4)))
    words = "simulate", f"--input={tmp_path / 'k.npy'}", f"--output={tmp_path / 'out.npz'}"
    with outputs.guarding(tmp_path / "out.h5", None):
        status, _, errors = command(*words)
    assert status == 1 and "another process is using" in errors
    assert command(*words)[0] == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["k.npy", "out.npz"]


@pytest.mark.slow
def test_a_run_outlives_a_failed_solve_and_damaged_results(tiny, tmp_path, monkeypatch):
    def fail(*_):
        raise pcdl.PcdlError("the solve did not converge")

    monkeypatch.setattr("pcdl.report.run.write_report", lambda *_: None)
    config, folder = tiny({"training.steps": 20}), tmp_path / "run"
    with monkeypatch.context() as patch:
        patch.setattr("pcdl.app.experiment.Experiment.solve_to_score", fail)
        with pytest.raises(pcdl.PcdlError, match=r"converge\n.* is saved in .* uncalibrated"):
            pcdl.train(config, folder)
    with pytest.warns(pcdl.PcdlWarning, match="is uncalibrated"):
        saved = pcdl.load(folder)
    np.testing.assert_equal(pcdl.train(config, folder).variables, saved.variables)

    scores = (folder / "metrics.json").read_text()
    edit(folder / "metrics.json", "parameters", 1)
    with pytest.warns(pcdl.PcdlWarning, match="metrics.json"):
        pcdl.train(config, folder)
    assert (folder / "metrics.json").read_text() == scores

    other, again = tmp_path / "other", tiny({"training.steps": 20, "seed": 1})
    with monkeypatch.context() as patch:
        patch.setattr("pcdl.app.stages.Stages.run", lambda *_: None)
        pcdl.train(again, other)
    shutil.copytree(folder / "checkpoints", other / "checkpoints")
    with (
        pytest.warns(pcdl.PcdlWarning, match="belongs to another run"),
        pytest.raises(pcdl.PcdlError, match="no checkpoint"),
    ):
        pcdl.train(again, other)


@pytest.mark.slow
@pytest.mark.parametrize("blocked", ["log.csv", "checkpoints"])
def test_a_refusal_on_the_first_process_ends_them_all(
    blocked, spawn, tiny_flags, command, tmp_path, monkeypatch
):
    """A stray log.csv is refused in claiming the folder; a checkpoint fails during training."""
    flags = [*tiny_flags, f"--workdir={tmp_path}", "--config.training.checkpoint_seconds=0"]
    if blocked == "checkpoints":
        monkeypatch.setattr("pcdl.app.stages.Stages.run", lambda *_: None)
        assert command(*flags)[0] == 0
    (tmp_path / blocked).touch()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    cluster = {"JAX_COORDINATOR_ADDRESS": address, "JAX_NUM_PROCESSES": "2", "JAX_PLATFORMS": "cpu"}
    processes = [spawn(*flags, env=cluster | {"JAX_PROCESS_ID": str(rank)}) for rank in (0, 1)]
    try:
        for process in processes:
            errors = process.communicate(timeout=120)[1]
            assert process.returncode == 1 and "Traceback" not in errors, errors
            assert blocked in errors.rpartition("error: ")[2]
    finally:
        for process in processes:
            process.kill()
