import contextlib

import jax
import numpy as np
import pytest

import pcdl
from pcdl.app.config.configs import SHIPPED, parse_value
from pcdl.app.config.conflicts import check_training
from pcdl.app.config.functions import as_json
from pcdl.app.config.resolve import resolve
from pcdl.surrogate.saving.own_code import import_file

NAMES = [
    f"{path.stem}:{variant}"
    for path in sorted(SHIPPED.glob("[a-z]*.py"))
    for variant in getattr(import_file(path), "VARIANTS", [""])
]


@pytest.mark.parametrize("name", NAMES)
def test_every_shipped_config_passes_its_checks_and_is_stable_under_them(name):
    config = resolve(pcdl.get_config(name))
    refused = pytest.raises(pcdl.PcdlError, match="cannot be trained")
    with refused if name.startswith("freyberg") else contextlib.nullcontext():
        check_training(config)
    assert as_json(resolve(config)) == as_json(config)


@pytest.mark.parametrize(
    "flags, message",
    [
        ("training.stpes=5", "no config key training.stpes: did you mean training.steps"),
        ("training.steps=many", "training.steps must be a whole number from 1, not 'many'"),
        ("training.steps=2.5", "training.steps must be a whole number"),
        ("training.learning_rate=nan", "training.learning_rate must be a positive number"),
        ("model.flow=1", "model.flow must be True or False"),
        ("model.network=vit", "model.network must be one of unet"),
        ("model.unet.widths=16,x", "model.unet.widths must be a list"),
        ("inputs.terms=1025", "inputs.terms=1025 is more than the grid's 1024 points"),
        ("inputs.stride=0", "inputs.stride must be a whole number from 1"),
        ("inputs.read.log=2", "in config.inputs.read: --log must be e or 10"),
        ("inputs.file=absent.npy", "absent.npy"),
        ("grid.rows=100000", "grid.rows must be a whole number from 1 to 4096"),
        ("model.network=none physics.energy=mixed_residual grid.rows=33", "divisible by 2"),
        ("training.samples=0 model.network=none physics.energy=mixed_residual", "has none"),
        ("physics.smoothing=1", "physics.smoothing is a term of physics.energy=mixed_residual"),
        ("model.modes=2 model.flow=False", "model.modes is a mixture of flows"),
        ("physics.energy=poisson", "physics.energy must be one of darcy"),
        ("physics.boundary.pressure.up=1", "physics.boundary: boundaries.pressure.up: the sides"),
        ("physics.boundary.pressure.top=[1,2]", r"pressure.top must be"),
        ("physics.boundary={'pressure':{}}", "must fix the pressure on a side"),
        ("physics.boundary={'=1+1':{}}", "name a field like a variable"),
        ("grid.width=[1,[2]]", "grid.width must be a positive number, or a list"),
        ("physics.sizes.pressure=0", "physics.sizes must be None or a dict of positive numbers"),
        ("physics.alphas=1,0.1", "in config.physics: alphas (a1, a2) must have"),
    ],
)
def test_a_bad_config_is_refused_by_key_before_anything_compiles(flags, message, command, tmp_path):
    compiled = []

    def listener(event, *_, **__):
        compiled.extend([event] * ("compile" in event))

    jax.random.key(0)  # the first in a process compiles
    jax.monitoring.register_event_duration_secs_listener(listener)
    words = [f"--config.{flag}" for flag in flags.split()]
    status, _, errors = command("--config=cglow_kle100", f"--workdir={tmp_path / 'run'}", *words)
    jax.monitoring.unregister_event_duration_listener(listener)
    assert status == 1 and message in errors
    assert not compiled and not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "name, message",
    [
        ("cglow", "one of advection_diffusion, aquifer, cglow_kle100"),
        ("cglow_kle100:fast", "it has: coarse, quick"),
        ("no.py", "no config"),
    ],
)
def test_an_unknown_config_lists_the_known(name, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.get_config(name)


def test_a_fault_in_a_config_file_names_its_line(tmp_path):
    text = "import pcdl\ndef get_config():\n  c = pcdl.get_config()\n  c.training.stpes = 1\n"
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(pcdl.PcdlError, match=r"line 4 .*stpes"):
        pcdl.get_config(tmp_path / "mine.py")


def test_functions_of_position_and_files_become_numbers(tmp_path):
    np.save(tmp_path / "source.npy", -np.ones((3, 5)))
    config = pcdl.get_config(None, {"grid.rows": 3, "grid.columns": 5, "grid.width": 2.0})
    config.physics.boundary = {"pressure": {"left": lambda y: y, "top": {"flux": lambda x: x}}}
    config.physics.source = tmp_path / "source.npy"
    physics = resolve(config).physics
    assert physics.boundary["pressure"]["left"] == [0, 0.5, 1]
    assert physics.boundary["pressure"]["top"] == {"flux": [0, 0.5, 1, 1.5, 2]}
    assert physics.source == [[-1] * 5] * 3


@pytest.mark.parametrize(
    "key, text, value",
    [
        ("model.flow", "true", True),
        ("training.beta", "3e4", 3e4),
        ("inputs.file", "2024", "2024"),
        ("model.unet.widths", "16", (16,)),
        ("evaluation.distributions", "warped,kle5", ("warped", "kle5")),
        ("physics.boundary.pressure.left", "none", None),
    ],
)
def test_flags_are_read_as_their_keys_expect(key, text, value):
    assert parse_value(key, text) == value


def test_a_numpy_number_within_a_dict_is_saved_as_a_number():
    config = resolve(pcdl.get_config(None, {"physics.sizes.pressure": np.float32(2)}))
    assert as_json(config)["physics"]["sizes"] == {"pressure": 2}


@pytest.mark.parametrize("flag", ["--seed=-1", "--count=0", "--repeats=0"])
def test_a_flag_below_its_range_is_refused(flag, command, tmp_path):
    words = "propagate", "--workdir=cglow_kle100", f"--output={tmp_path / 'o.npz'}", flag
    status, _, errors = command(*words)
    assert status == 1 and f"{flag.partition('=')[0]} must be" in errors
