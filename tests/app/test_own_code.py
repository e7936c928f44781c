"""A change in a user's own code is noticed, and nothing else counts as one."""

import json
import os
import subprocess
import sys
import types
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import pcdl
from pcdl import models, training
from pcdl.errors import UntrustedResultWarning
from pcdl.surrogate.saving.fingerprints import matches, probe, record_of
from pcdl.surrogate.saving.own_code import import_file
from tests.fixtures import released_physics

HEAD = """
import functools
import flax.linen as nn, jax, jax.numpy as jnp, numpy as np, pcdl
def make(c):
    return lambda x: c * x
"""
# Each defines `f`, which depends on the number that replaces "#N".
SOURCES = {
    "code": "def f(x): return #N * x",
    "closure": "f = make(#N)",
    "default": "C = #N\ndef f(x, c=C): return c * x\ndel C",
    "keyword": "C = #N\ndef f(x, *, c=C): return c * x\ndel C",
    "partial": "f = functools.partial(jnp.multiply, np.r_[np.zeros(999), #N, np.zeros(999)])",
    "global": "C = {'a': [#N], 1: {'x', 'y', 'z'}}\ndef f(x): return [C for _ in x]",
    "object": "class F:\n def __call__(self, x): return self.c\nf = F()\nf.c = #N",
    "jitted": "f = jax.jit(jax.grad(make(#N)))",
    "no source": "exec('def f(x): return #N * x')",
    "network": "C = #N\nclass f(nn.Module):\n n: int\n @nn.compact\n def __call__(s, x): return C",
    "field": "class f(nn.Module):\n c: float = #N\n def __call__(s, x): return s.c",
    "prior": "f = pcdl.priors.kle(pcdl.Grid(4, 4), 4, std=#N)",
}


def written(folder, source, number):
    path = folder / f"code_{abs(hash((source, number)))}.py"
    path.write_text(HEAD + source.replace("#N", str(number)) + "\n")
    return path


@pytest.mark.parametrize("kind", SOURCES)
def test_a_record_follows_the_code_and_the_values_that_it_names(kind, tmp_path):
    paths = (written(tmp_path, SOURCES[kind], number) for number in (1.0, 1.0, 8.0))
    first, again, changed = (import_file(path).f for path in paths)
    assert matches(record_of(first), again) and not matches(record_of(first), changed)


def test_comments_counts_of_calls_and_other_globals_change_no_record(tmp_path):
    source = "n, x = 0, #N\ndef f(x):\n '''#N'''\n global n\n n += 1  # #N\n return x"
    first, second = (import_file(written(tmp_path, source, number)).f for number in (1, 2))
    second(0)
    assert matches(record_of(first), second)


@pytest.mark.slow
def test_records_are_the_same_in_another_process(tmp_path):
    paths = [written(tmp_path, source, 1.0) for source in SOURCES.values()]
    program = (
        "import sys, pathlib; from pcdl.surrogate.saving.own_code import import_file\n"
        "from pcdl.surrogate.saving.fingerprints import record_of\n"
        "for x in sys.argv[1:]: print(record_of(import_file(pathlib.Path(x)).f)['code_digest'])"
    )
    env = os.environ | {"PYTHONHASHSEED": "7"}
    found = subprocess.check_output([sys.executable, "-c", program, *paths], text=True, env=env)
    assert found.split() == [record_of(import_file(path).f)["code_digest"] for path in paths]


@pytest.mark.parametrize(
    "kind, name", [("two_fields", "coupled_energy"), ("own_energy", "cooled_energy")]
)
def test_a_released_record_matches_only_its_function(kind, name, fixtures):
    saved = json.loads((fixtures / "runs" / kind / "config.json").read_text())
    assert matches(saved["physics"]["energy"], getattr(released_physics, name))
    assert not matches(saved["physics"]["energy"], released_physics.leakage)


def test_another_energy_takes_the_calibration_from_a_released_run(fixtures):
    def energy(fields, k, grid):
        return 2 * released_physics.cooled_energy(fields, k, grid)

    with pytest.raises(pcdl.PcdlError, match="energy, or a value used there, has changed"):
        pcdl.load(fixtures / "runs" / "own_energy", energy=energy)
    with pytest.warns(UntrustedResultWarning, match="calibration is dropped"):
        surrogate = pcdl.load(fixtures / "runs" / "own_energy", energy=energy, simplify=True)
    with pytest.raises(pcdl.PcdlError, match="calibrated"):
        surrogate.predict(np.ones((8, 8)), level=0.8)


ROCK = types.SimpleNamespace(leakage=1e-20)  # no digest of the source sees a change in here
SIDES = {"pressure": {"left": 2.1e7, "right": 2e7}}


def leak(fields, k, grid):
    return grid.integrate(ROCK.leakage * (fields["pressure"] - 2e7) ** 2)


def test_the_probe_sees_a_small_change_in_a_saved_surrogates_term(fixtures, tmp_path, monkeypatch):
    grid = pcdl.Grid(8, 8, 400.0, 300.0, "cell", SIDES)
    problem = pcdl.Problem(grid, pcdl.physics.Darcy() + leak).dimensionless(
        np.full((1, 8, 8), 1e-15)
    )
    released = pcdl.load(fixtures / "runs" / "saved_flow")
    model = models.Regressor(problem, partial(models.UNet, widths=(4,)))
    variables = jax.jit(training.energy(model, problem).init)(jax.random.key(0), np.ones((1, 8, 8)))
    surrogate = pcdl.Surrogate(model, variables)
    surrogate.calibration = replace(
        released.calibration, ranges=released.calibration.ranges | {"level": [0, 1]}
    )
    surrogate.save(tmp_path)
    assert pcdl.load(tmp_path, term=leak).calibration == surrogate.calibration
    monkeypatch.setattr(ROCK, "leakage", 1.01e-20)
    with pytest.raises(pcdl.PcdlError, match="has changed since it was trained"):
        pcdl.load(tmp_path, term=leak)
    for use in (partial(surrogate.predict, np.ones((8, 8))), partial(surrogate.save, tmp_path)):
        with pytest.raises(pcdl.PcdlError, match="changed since it was calibrated"):
            use()


def test_an_energy_that_needs_float32_has_no_probe():
    def energy(fields, k, grid):
        return jax.lax.mul(fields["u"], np.ones((4, 4), np.float32)).sum()

    assert probe(pcdl.Problem(pcdl.Grid(4, 4, boundaries={"u": {"left": 0.0}}), energy)) == {}


@pytest.mark.slow
@pytest.mark.parametrize("times", [(), (1e15, 4e15)], ids=["steady", "in time"])
def test_the_probe_guards_a_run_when_it_resumes_and_loads(times, tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("pcdl.report.run.write_report", lambda *_: None)
    rock = {"inputs.mean": -34.5, "inputs.length_scale": 100.0, "physics.boundary": SIDES}
    small = {"grid.width": 400.0, "grid.height": 300.0, "training.steps": 10}
    in_time = {"time.times": times, "time.initial": 2e7, "time.storage": 1e-5} if times else {}
    config = tiny(rock | small | in_time | {"physics.term": leak})
    metrics = pcdl.train(config, tmp_path).metrics
    assert pcdl.train(config, tmp_path).metrics == metrics
    assert pcdl.load(tmp_path, term=leak).calibration
    monkeypatch.setattr(ROCK, "leakage", 1.01e-20)
    with pytest.raises(pcdl.PcdlError, match="the equations: the code, or a value it uses"):
        pcdl.train(config, tmp_path)
    with pytest.warns(UntrustedResultWarning, match="calibration is dropped"):
        assert pcdl.load(tmp_path, term=leak, simplify=True).calibration is None
