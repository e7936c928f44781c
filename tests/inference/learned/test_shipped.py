"""The model that comes with the package, as a user calls it."""

import json

import jax
import numpy as np
import pytest

import pcdl
from pcdl.app.folder import PRETRAINED
from pcdl.inference.learned import scores, trial

pytestmark = pytest.mark.usefixtures("optimised")
SAMPLES = 8


@pytest.fixture(scope="module")
def model():
    return pcdl.load("inverse_channels")


@pytest.fixture(scope="module")
def case(model):
    rng = np.random.default_rng(5)
    return trial.trials(model.problem, pcdl.priors.channels(model.grid).draw(rng, 1), 25, rng)[0]


def invert(model, case, samples=SAMPLES):
    known = case.points, case.known
    return model.invert(case.points, case.readings, case.noise, known=known, samples=samples)


@pytest.fixture(scope="module")
def result(model, case):
    return invert(model, case)


def test_it_is_small_and_says_how_it_was_trained(model):
    assert sum(x.stat().st_size for x in (PRETRAINED / "inverse_channels").iterdir()) < 3e6
    assert model.label_free is False


@pytest.mark.slow
def test_samples_are_facies_that_honour_the_wells_and_fit_the_pressures(model, case, result):
    k = np.exp(result["log_k"])
    np.testing.assert_allclose(np.unique(k), [0.01, 1.0], rtol=1e-12)
    columns, rows = (32 * case.points).astype(int).T
    np.testing.assert_allclose(k[:, rows, columns], np.tile(case.known, (SAMPLES, 1)), rtol=1e-6)
    pressure = pcdl.solve(model.problem, k)["pressure"][:, rows, columns]
    misfit = np.sqrt(np.mean((pressure - case.readings) ** 2, 1)) / case.noise
    np.testing.assert_allclose(result["misfit"], misfit, atol=0.1)
    assert result["converged"] and misfit.mean() < 1.5
    true = 1.0 * (case.k > 0.1)
    assert scores.mean_squared_error(1.0 * (k > 0.1), true) < 0.6 * true.var()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"readings": 1e5 * x.readings}, "observations lie outside what the model"),
        (lambda x: {"readings": x.readings[::-1]}, "miss the observations"),
        (lambda x: {"known": 1e-12 * x.known}, "values of K, such as .* lie outside"),
    ],
)
def test_it_knows_when_it_has_failed(model, case, change, message):
    with pytest.warns(pcdl.PcdlWarning, match=message):
        assert not invert(model, case._replace(**change(case)))["converged"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"readings": [0.5]}, "one reading for each of the 2 points"),
        ({"readings": [0.5, np.nan]}, "finite"),
        ({"noise": 0}, "noise"),
        ({"samples": 0}, "samples"),
        ({"points": [(0.2, 0.2), (3, 0.5)]}, "outside"),
        ({"known": [1.0]}, "known must be a pair"),
        ({"known": ([(0.5, 0.5)], [-4.6])}, "not log K"),
        ({"known": ([(0.51, 0.51), (0.52, 0.52)], [1, 0.01])}, "one cell two values"),
    ],
)
def test_bad_wells_are_named(model, changes, message):
    given = {"points": [(0.2, 0.2), (0.8, 0.5)], "readings": [0.7, 0.2], "noise": 0.01}
    with pytest.raises(pcdl.PcdlError, match=message):
        model.invert(**given | changes)


@pytest.mark.slow
@pytest.mark.parametrize("long", [False, True])
def test_the_command_gives_what_the_method_does(case, result, command, tmp_path, long):
    wells = list(zip(case.points, case.readings, case.known, strict=True))
    rows = ["x,y,pressure,K", *(f"{x},{y},{p},{k:g}" for (x, y), p, k in wells)]
    if long:
        rows = ["kind,x,y,value,noise", *(f"pressure,{x},{y},{p}," for (x, y), p, _ in wells)]
        rows += [f"log10_K,{x},{y},{np.log10(k):.0f},0" for (x, y), _, k in wells]
    (table := tmp_path / "wells.csv").write_text("\n".join(rows))
    flags = f"--input={table}", f"--noise={case.noise}", f"--output={tmp_path / 'k.npz'}"
    status, out, _ = command("invert", "--workdir=inverse_channels", *flags, f"--samples={SAMPLES}")
    assert status == 0 and len(json.loads(out)["misfit"]) == SAMPLES
    assert np.mean(abs(np.load(tmp_path / "k.npz")["log_k"] - result["log_k"]) < 1e-6) > 0.95
    assert (tmp_path / "k.png").exists()


def test_commands_for_surrogates_refuse_it(command, tmp_path):
    np.save(tmp_path / "k.npy", np.ones((32, 32)))
    flags = f"--input={tmp_path / 'k.npy'}", f"--output={tmp_path / 'p.npz'}"
    status, _, error = command("predict", "--workdir=inverse_channels", *flags)
    assert status and "a model of K: use invert" in error


@pytest.mark.slow
def test_it_is_a_prior_for_other_physics(model, case):
    grid = pcdl.Grid(32, 32, centring="cell", boundaries={"pressure": {"top": 2e7, "bottom": 1e7}})
    problem = pcdl.Problem(grid, pcdl.physics.darcy_energy)

    def forward(k):
        return pcdl.observe(problem, pcdl.solve(problem, 1e-15 * k)["pressure"], case.points)

    prior = model.given(case.points, case.known)
    posterior = pcdl.infer(forward, prior, forward(case.k), 2e5, "guided", SAMPLES)
    assert posterior.converged
    for k in (posterior.samples[0], jax.jit(prior)(jax.random.key(0))):
        np.testing.assert_allclose(pcdl.observe(grid, k, case.points), case.known, rtol=1e-3)


@pytest.mark.slow
def test_the_best_next_well_is_where_the_forecast_is(model, result):
    drawn = {"log_k": np.log(pcdl.priors.channels(model.grid).draw(np.random.default_rng(0), 200))}
    places = [(0.1, 0.1), (20.5 / 32, 16.5 / 32), (0.9, 0.9)]
    ranked = model.rank_wells(drawn, lambda k: k[16, 20], places, 0.01)
    assert tuple(ranked["points"][0]) == places[1]
    assert ranked["std_ratio"][0] < 0.3 < 0.8 < ranked["std_ratio"][1]
    with pytest.raises(pcdl.PcdlError, match="needs 100 samples"):
        model.rank_wells(result, lambda k: k.mean(), places, 0.01)
