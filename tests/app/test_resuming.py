"""Which configs resume a run. No test here builds or trains a model."""

import copy
import shutil
from pathlib import Path

import numpy as np
import pytest

import pcdl
from pcdl.app.config import configs
from pcdl.app.config.functions import as_json
from pcdl.app.config.limits import FLAGS, LARGEST, LONGEST
from pcdl.app.folder import read_config
from pcdl.problems.scaling import Scales

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def settled(monkeypatch):
    """The configs that runs would have trained with."""
    found = []

    class Stages:
        scales, probe = Scales(), None

        def __init__(self, experiment, *_):
            self.run = lambda _: found.append(experiment.config) or experiment.config

    monkeypatch.setattr("pcdl.app.stages.Stages", Stages)
    return found


@pytest.fixture
def retune(tmp_path, monkeypatch):
    """Change the steps of `cglow_kle100`, as an upgrade might."""
    shipped = shutil.copytree(configs.SHIPPED, tmp_path / "configs")
    monkeypatch.setattr(configs, "SHIPPED", shipped)
    monkeypatch.chdir(tmp_path)
    path = shipped / "cglow_kle100.py"
    return lambda: path.write_text(path.read_text() + "VARIANTS['']['training.steps'] = 77\n")


@pytest.mark.parametrize("name", ["cglow_kle100", "configs/cglow_kle100.py", "configs/mine.py"])
def test_the_same_command_resumes_after_a_retuning(name, retune, command, settled):
    Path("configs/mine.py").write_text(
        "import pcdl\ndef get_config():\n c = pcdl.get_config('cglow_kle100')\n"
        " c.evaluation.count = 5\n return c"
    )
    words = [f"--config={name}", "--workdir=run", "--config.seed=3"]
    assert command(*words)[0] == 0
    retune()
    status, _, errors = command(*words)
    assert status == 0 and "keeps its own training.steps" in errors
    assert as_json(settled[0]) == as_json(settled[1])
    assert "seed: 3 there, 0 here" in command(*words[:2])[2]
    assert "77 here" in command(*words, "--config.training.steps=77")[2]
    assert "another config" in command("--config=cglow_kle100:coarse", *words[1:])[2]


def test_an_edit_of_the_users_own_file_is_no_retuning(retune, command):
    text = "import pcdl\ndef get_config():\n return pcdl.get_config('cglow_kle100', {'seed': %d})"
    for seed, status in [(1, 0), (2, 1)]:
        Path("configs/mine.py").write_text(text % seed)
        assert command("--config=configs/mine.py", "--workdir=run")[0] == status


def test_the_library_resumes_after_a_retuning_unless_the_config_is_edited(retune):
    steps = pcdl.train("cglow_kle100", "run").training.steps
    retune()
    assert pcdl.train("cglow_kle100", "run").training.steps == steps
    config = copy.deepcopy(pcdl.get_config("cglow_kle100", {"seed": 0}))
    assert pcdl.train(config, "run").training.steps == steps
    config.physics.boundary["pressure"]["left"] = 2.0
    with pytest.raises(pcdl.PcdlError, match=r"config:\n  physics.boundary: .*\nChoose"):
        pcdl.train(config, "run")
    assert pcdl.train("cglow_kle100", "run", overwrite=True).training.steps == 77


def test_a_changed_config_json_is_no_retuning(tmp_path):
    pcdl.train("cglow_kle100", tmp_path)
    path = tmp_path / "config.json"
    path.write_text(path.read_text().replace('"seed": 0', '"seed": 1'))
    with pytest.warns(pcdl.PcdlWarning, match="run.json"), pytest.raises(pcdl.PcdlError):
        pcdl.train("cglow_kle100", tmp_path)


@pytest.mark.parametrize("kind", ["pascals", "stopped", "format3"])
def test_a_folder_alone_resumes_with_its_own_config(kind, fixtures, command, settled, tmp_path):
    folder = shutil.copytree(fixtures / "runs" / kind, tmp_path / "run")
    before = (folder / "config.json").read_text()
    status, _, errors = command("--config=cglow_kle100", f"--workdir={folder}")
    assert status == 1 and f"pcdl --workdir={folder} resumes it" in errors
    assert "seed: 0 there, 5 here" in command(f"--workdir={folder}", "--config.seed=5")[2]
    assert command(f"--workdir={folder}")[0] == 0
    assert as_json(settled[0]) == as_json(read_config(folder))
    assert (folder / "config.json").read_text() == before


def test_resuming_imports_code_only_on_request(fixtures, command, settled, tmp_path):
    folder = shutil.copytree(fixtures / "runs" / "own_energy", tmp_path / "run")
    status, _, errors = command(f"--workdir={folder}")
    assert status == 1 and "cooled_energy" in errors and "--trust" in errors
    assert command(f"--workdir={folder}", "--trust")[0] == 0
    assert settled[0].physics.energy.__name__ == "cooled_energy"


def test_a_run_on_arrays_says_what_resumes_it(tiny, command, tmp_path):
    pcdl.train(tiny(), tmp_path, inputs=np.ones((64, 8, 8)))
    assert "only the program that began" in command(f"--workdir={tmp_path}")[2]
    with pytest.raises(pcdl.PcdlError, match="values differ"):
        pcdl.train(tiny(), tmp_path, inputs=np.full((64, 8, 8), 2.0))


def test_every_shipped_file_is_known_as_shipped():
    assert set(configs.SHIPPED_NAMES) == {path.stem for path in configs.SHIPPED.glob("[a-z]*.py")}


def test_a_changed_closure_is_another_config(tiny, tmp_path):
    def config(c):
        def energy(fields, k, grid):
            return grid.integrate(k * sum(x**2 for x in grid.gradient(fields["pressure"])) * c)

        return tiny({"physics.energy": energy})

    assert pcdl.train(config(1.0), tmp_path) and pcdl.train(config(1.0), tmp_path)
    with pytest.raises(pcdl.PcdlError, match=r"physics\.energy: .* a value it uses"):
        pcdl.train(config(8.0), tmp_path)


def test_a_run_cannot_replace_the_one_it_starts_from(tiny, tmp_path):
    pcdl.train(tiny(), tmp_path)
    with pytest.raises(pcdl.PcdlError, match=r"would replace its own training\.start_from"):
        pcdl.train(tiny({"training.start_from": tmp_path}), tmp_path, overwrite=True)


@pytest.mark.parametrize(
    "changes",
    [
        *({key: (10**9,) if key in LONGEST else 10**9} for key in LARGEST),
        {"model.unet.widths": (16,) * 99},
        {"time.times": range(1, 10**6)},
        {"grid.rows": 4096, "grid.columns": 4096, "grid.layers": 4096},
        {"uncertainty.validation_count": 100_000, "grid.rows": 1024, "grid.columns": 64},
        {"reference.refinement": 64, "grid.rows": 512, "grid.columns": 512},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_an_absurd_size_is_refused_before_anything_is_written(changes, tiny, tmp_path):
    with pytest.raises(pcdl.PcdlError, match=f"{next(iter(changes))}.* over the limit of"):
        pcdl.train(tiny(changes), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_limits_are_documented():
    lines = (ROOT / "docs" / "config.md").read_text().partition("## Limits")[2].splitlines()
    flags = {f"--{name}": limit for name, limit in FLAGS.items()}
    for key, limit in [*LARGEST.items(), *LONGEST.items(), *flags.items()]:
        assert any(f"`{key}`" in line and f" {limit:,} " in line for line in lines), key
