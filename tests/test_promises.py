"""What later releases must keep: the public interface, and the run folders of this one."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pcdl
from pcdl import recipes
from pcdl.cli import make_parser
from pcdl.settings.keys import KEYS

FIXTURES = Path(__file__).parent / "fixtures"
GRID_MEMBERS = ("gradient", "integrate", "x", "y", "dx", "dy", "shape", "width", "height")


def signature(function):
    bare = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in bare.parameters.values()]
    return str(bare.replace(parameters=parameters, return_annotation=bare.empty))


def public_interface():
    functions = {name: getattr(pcdl, name) for name in pcdl.__all__}
    functions |= {f"Surrogate.{n}": f for n, f in vars(pcdl.Surrogate).items() if n[0] != "_"}
    functions |= {f"Grid.{name}": getattr(pcdl.Grid, name) for name in GRID_MEMBERS}
    lines = [n + signature(f) if inspect.isfunction(f) else n for n, f in functions.items()]
    for name, parser in make_parser()._actions[-1].choices.items():
        lines += [f"{name} {action.option_strings[-1]}" for action in parser._actions[1:]]
    lines += [f"recipes.{name}" for name in vars(recipes) if name.isupper()]
    return lines + [f"config.{key}" for key in KEYS]


def test_the_public_interface_is_as_pinned():
    """Add to the file with care. Change a line only by appending an optional argument."""
    assert public_interface() == (FIXTURES / "public_interface.txt").read_text().splitlines()


@pytest.mark.filterwarnings("ignore::pcdl.PcdlWarning")
@pytest.mark.parametrize("kind", ["deterministic", "flow", "densed", "glow"])
def test_a_released_run_predicts_as_it_did(kind):
    folder = FIXTURES / "runs" / kind
    expected = dict(np.load(folder / "expected.npz"))
    result = pcdl.load(folder).predict(expected.pop("input"), level=0.8, spread="residual")
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, atol=2e-3 * np.abs(values * 1.0).max())


def test_a_released_checkpoint_resumes(tiny, tmp_path):
    folder = shutil.copytree(FIXTURES / "runs" / "deterministic", tmp_path / "run")
    saved = json.loads((folder / "config.json").read_text())
    weights = dict(np.load(folder / "weights.npz"))
    del saved["format_version"]
    for name in ("metrics.json", "weights.npz"):
        (folder / name).unlink()
    pcdl.train(saved, folder)
    np.testing.assert_equal(dict(np.load(folder / "weights.npz")), weights)


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(FIXTURES / "runs" / "deterministic", tmp_path / "run")


def edit_config(folder, change):
    config = json.loads((folder / "config.json").read_text())
    change(config)
    (folder / "config.json").write_text(json.dumps(config))


def test_a_newer_format_asks_for_an_upgrade(run):
    edit_config(run, lambda config: config.update(format_version=2))
    with pytest.raises(pcdl.PcdlError, match="format 2, which is newer"):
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
