"""Transient problems: time integration against exact solutions, and a trained run."""

from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from PIL import Image
from scipy.special import exp1

import pcdl
from pcdl.problems.semidiscrete import Semidiscrete
from pcdl.surrogate.errors_in_time import mass_balance_error
from pcdl.surrogate.metrics import relative_l2
from tests.fixtures import released_physics

SMALL = {
    "grid.width": 1000.0,
    "grid.height": 1000.0,
    "inputs.length_scale": 200.0,
    "inputs.std": 0.5,
    "physics.boundary": {"head": {"left": 52.0, "right": 50.0}},
    "time.times": (0, 2e5, 6e5, 2e6),
    "time.initial": 50.0,
    "time.storage": 200.0,
    "time.limits": (50.0, 52.0),
    "model.unet.widths": (32,),
    "training.steps": 400,
}


@pytest.mark.parametrize(
    ("name", "field", "start"), [("aquifer", "head", 1), ("tracer", "concentration", 0)]
)
@pytest.mark.slow
def test_time_integration_matches_time_converged_solutions(fixtures, name, field, start):
    pairs = np.load(fixtures / "transient" / f"{name}.npz")
    found = pcdl.simulate(pairs["input"][:2], name)
    assert relative_l2(found[field] - start, pairs[field][:2] - start) < 1e-3


@pytest.mark.slow
def test_a_pumping_well_converges_to_theis_at_second_order():
    """In a quarter of the plane, with metres, seconds, pascals and K near 1e-15."""
    k, storage, rate, time, size = 2e-15, 1e-12, -1e-9, 5e5, 200.0

    def error(cells):
        grid = pcdl.Grid(cells, cells, size, size, "cell", {"pressure": {}})
        source = np.zeros(grid.shape)
        source[0, 0] = rate / 4 / grid.dx**2
        energy = pcdl.physics.Darcy(source)
        problem = pcdl.Transient(grid, energy, times=[time], initial=4e7, storage=storage)
        with jax.enable_x64():
            found = np.asarray(
                pcdl.solve(problem, np.full(grid.shape, k), tolerance=1e-5)["pressure"]
            )
        distance = np.hypot(grid.x, grid.y)
        theis = rate / (4 * np.pi * k) * exp1(distance**2 * storage / (4 * k * time))
        far = np.maximum(grid.x, grid.y) > size / 5
        return relative_l2(found[:, far] - 4e7, theis[None, far])

    coarse, fine = error(10), error(20)
    assert 1.7 < np.log2(coarse / fine) < 2.4 and fine < 0.02


@pytest.mark.slow
def test_time_integration_is_differentiated_through_its_start_and_its_rate_in_a_volume():
    def decay(fields, inputs, grid):
        return -inputs["pace"] * fields["u"] ** 2

    grid = pcdl.Grid(2, 2, centring="cell", boundaries={"u": {}}, layers=2)
    problem = pcdl.Transient(grid, times=[0, 0.5, 2], initial="u0", rate=decay)

    def last(u0, pace):
        inputs = {"u0": u0 * np.ones((1, *grid.shape)), "pace": pace[None]}
        return pcdl.solve(problem, inputs, tolerance=1e-4)["u"][0, -1].mean()

    value, slopes = jax.value_and_grad(last, (0, 1))(jax.numpy.array(1.5), jax.numpy.array(1.0))
    # u = u0 / (1 + pace u0 t)
    np.testing.assert_allclose([value, *slopes], [1.5 / 4, 1 / 16, -4.5 / 16], rtol=2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time.times": (0.2, 0.1)}, "times must be sorted"),
        ({"time.times": (-1, 0.1)}, "not negative"),
        ({"time.times": (0,)}, "one after 0"),
        ({"time.times": ()}, "need time.times"),
        ({"time.initial": np.nan}, "initial must be a finite"),
        ({"time.initial": "h0"}, "names 'h0', which is not an input"),
        ({"time.storage": -1.0}, "storage must be positive"),
        ({"time.limits": (1, 1.5)}, "leave out the initial or a boundary"),
        ({"time.rate": "tracer"}, "needs a flow"),
    ],
)
def test_faulty_times_and_starts_are_refused(changes, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.simulate(np.ones((4, 4)), pcdl.get_config("aquifer", changes))


@pytest.mark.parametrize("share", [1.0, 1.1, 0.8])
def test_the_mass_balance_error_is_the_share_of_the_gain_that_no_inflow_explains(share):
    grid = pcdl.Grid(3, centring="cell", boundaries={"u": {"left": {"flux": 6.0}}})
    problem = pcdl.Transient(grid, rate=lambda *_: 0.0, times=[1, 2], storage=2.0)
    history = share * 3 * problem.time_levels[:, None, None] * np.ones((3, 1))
    found = mass_balance_error(Semidiscrete(problem, {"K": np.ones(3)}), history, np.array([1, 2]))
    np.testing.assert_allclose(found, (1 - 1 / share) * np.array([0.5, 1]), atol=1e-5)


@pytest.fixture(scope="module")
def run(tiny, tmp_path_factory):
    folder, config = tmp_path_factory.mktemp("aquifer"), tiny(SMALL, "aquifer")
    return pcdl.train(config, folder), config, folder


@pytest.mark.slow
def test_a_run_is_accurate_calibrated_and_in_range(run):
    surrogate, config, folder = run
    k = surrogate.draw_inputs(200)
    result, exact = surrogate.predict(k, level=0.9), pcdl.simulate(k, config)["head"]
    assert result["head"].shape == (200, 4, 8, 8) and tuple(result["times"]) == SMALL["time.times"]
    assert relative_l2(result["head"] - 50, exact - 50) < 0.04
    assert (result["head"][:, 0] == 50).all() and result["head_upper"].max() <= 52
    within = (result["head_lower"] <= exact) & (exact <= result["head_upper"])
    # The errors of one field move together, so 40 calibration pairs fix this to about 0.03.
    assert 0.84 < within[:, 1:].mean() < 0.96
    assert 0 < np.median(abs(result["mass_balance_error"][:, -1])) < 0.05
    assert Image.open(folder / "animation.png").n_frames == 4
    moments = surrogate.propagate(k, points=[(100, 500)])
    np.testing.assert_allclose(moments["head_mean"], result["head"].mean(0), rtol=1e-6)
    assert moments["head_at_points"].shape == (200, 4, 1)
    with pytest.warns(pcdl.PcdlWarning, match="lie outside"):
        assert surrogate.predict(30 * k)["outside"].all()


@pytest.mark.slow
def test_other_times_are_interpolated_but_never_extrapolated(run):
    surrogate, k = run[0], run[0].draw_inputs(8)
    own = surrogate.predict(k, mean_only=True)["head"]
    other = surrogate.predict(k, times=[4e5, 2e6], mean_only=True)["head"]
    np.testing.assert_allclose(other[:, 1], own[:, 3], rtol=1e-6)
    assert own[:, 1].mean() < other[:, 0].mean() < own[:, 2].mean()
    with pytest.raises(pcdl.PcdlError, match=r"beyond the 2e\+06"):
        surrogate.predict(k, times=[3e6])


@pytest.mark.slow
def test_commands_score_a_file_and_write_a_time_series(run, command, tmp_path):
    surrogate, config, folder = run
    k, pairs = surrogate.draw_inputs(8), tmp_path / "pairs.npz"
    np.savez(pairs, input=k, **pcdl.simulate(k, config))
    flags = f"--workdir={folder}", f"--input={pairs}"
    assert "coverage_90" in command("evaluate", *flags)[1]
    assert command("predict", *flags, f"--output={tmp_path / 'h.pvd'}")[0] == 0
    steps = ElementTree.parse(tmp_path / "h.pvd").findall(".//DataSet")
    assert [float(step.get("timestep")) for step in steps] == list(SMALL["time.times"])
    assert 'Name="head_7"' in (tmp_path / steps[-1].get("file")).read_text()
    np.savez(pairs, input=k, head=np.ones((8, 4, 8, 8)), times=[1, 2, 3, 4])
    assert "holds other times" in command("evaluate", *flags)[2]


@pytest.mark.filterwarnings("ignore::pcdl.PcdlWarning")
@pytest.mark.slow
def test_a_run_with_its_own_rate_is_finetuned(fixtures, tmp_path, monkeypatch):
    monkeypatch.setattr("pcdl.report.run.write_report", lambda *_: None)
    source, rate = fixtures / "runs" / "two_fields_in_time", released_physics.exchange_rate
    before = pcdl.load(source, rate=rate)
    k, changes = before.draw_inputs(64), {"training.steps": 100, "training.checkpoint_seconds": 99}
    after = pcdl.finetune(source, k[8:], tmp_path, changes, rate=rate)
    exact = {"a": np.exp(-k[:8, None] * np.array([0.5, 1.0])[:, None, None])}
    errors = [model.evaluate(k[:8], exact)["relative_l2"]["a"] for model in (before, after)]
    assert errors[1] < errors[0] / 2
