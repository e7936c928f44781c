"""A model that overflows on some inputs: every way to predict says which."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import pcdl
from pcdl.errors import UntrustedResultWarning
from pcdl.models.model import Generative
from pcdl.surrogate.results import not_finite

BOUNDARIES = {"pressure": {"left": 1.0, "right": 0.0}}
GRID = pcdl.Grid(4, 4, boundaries=BOUNDARIES)
NAMED = r"2 of 5 inputs have a prediction that is not finite \(counted from 0: 1, 4\)"
K = np.random.default_rng(0).uniform(1, 2, (5, 4, 4))
K[[1, 4], 1, 1] = 1e3
SOLUTIONS = {"pressure": np.random.default_rng(1).uniform(size=K.shape)}


class Overflowing(Generative):
    """Is exact for a uniform K. At a peak of K its samples are `wide` apart."""

    wide: float = np.inf

    def __call__(self, inputs, noise, train=False):
        space = self.problem.space
        width = jnp.where(inputs.max((1, 2)) > 100, self.wide, 1e-3)[:, None, None, None]
        centre = jnp.broadcast_to(jnp.linspace(1, 0, 4)[:, None], noise.shape)
        return centre + jnp.where(space.free, width * noise, 0), jnp.zeros(noise.shape[:2])


def overflowing(wide=np.inf, **options):
    problem = pcdl.Problem(GRID, pcdl.physics.Darcy())
    return pcdl.Surrogate(Overflowing(problem, wide), {}, samples=2, **options)


@pytest.fixture(scope="module")
def surrogate():
    return overflowing()


@pytest.fixture(autouse=True)
def chunks_of_two(monkeypatch):
    monkeypatch.setattr("pcdl.surrogate.runner.POINTS_ON_HOST", 2 * 4 * 4)


CALLS = {
    "predict": lambda s, k: s.predict(k),
    "mean_only": lambda s, k: s.predict(k, mean_only=True),
    "sample": lambda s, k: s.sample(k, 0, 3),
    "moments": lambda s, k: s.moments(k),
    "evaluate": lambda s, k: s.evaluate(k, SOLUTIONS),
    "propagate": lambda s, k: s.propagate(k),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_one_warning_names_the_inputs(surrogate, call):
    with pytest.warns(UntrustedResultWarning, match=NAMED) as caught:
        call(surrogate, K)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        call(surrogate, np.minimum(K, 2))


@pytest.mark.slow
def test_a_finite_mean_does_not_excuse_its_standard_deviation():
    surrogate = overflowing(1e25, mean="centre")  # whose square float32 cannot hold
    with pytest.warns(UntrustedResultWarning, match=NAMED):
        assert np.isfinite(surrogate.predict(K)["pressure"]).all()
    result = surrogate.predict(K, tolerance=1e9)
    assert np.flatnonzero(result["repaired"]).tolist() == [1, 4]
    assert np.isfinite(result["pressure_std"]).all()


def test_a_tolerance_repairs_them(surrogate):
    with warnings.catch_warnings(action="error"):
        result = surrogate.predict(K, tolerance=0.9)
    assert np.flatnonzero(result["repaired"]).tolist() == [1, 4]
    assert all(np.isfinite(x).all() for x in result.values())
    exact = pcdl.simulate(K[1], pcdl.get_config(None, {"reference.refinement": 1}))
    np.testing.assert_allclose(result["pressure"][1], exact["pressure"], atol=1e-6)


def test_inactive_cells_do_not_count():
    active = np.arange(16).reshape(4, 4) != 5
    grid = pcdl.Grid(4, 4, centring="cell", active=active, boundaries=BOUNDARIES)
    fields = np.where(active, np.ones((3, 4, 4)), np.nan)
    fields[1, 0, 0] = np.nan
    arrays = {"pressure": fields, "rates": np.array([[1.0], [1.0], [np.inf]])}
    flags = not_finite(pcdl.Problem(grid, pcdl.physics.Darcy()), arrays)
    assert flags.tolist() == [False, True, True]


@pytest.mark.parametrize("name", ["predict", "propagate"])
def test_a_command_writes_what_there_is_and_fails(name, surrogate, command, tmp_path, monkeypatch):
    monkeypatch.setattr("pcdl.app.runs.load", lambda *_, **__: surrogate)
    np.save(tmp_path / "k.npy", K)
    files = f"--input={tmp_path / 'k.npy'}", f"--output={tmp_path / 'out.npz'}"
    unsolved = ["--solves=0"] if name == "propagate" else []  # the run's solver has another grid
    status, _, errors = command(name, "--workdir=cglow_kle100", *files, *unsolved)
    assert status == 1 and "not finite (counted from 0: 1, 4)" in errors
    assert (tmp_path / "out.npz").exists()
