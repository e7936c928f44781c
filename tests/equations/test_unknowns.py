import jax
import numpy as np
import pytest

import pcdl
from pcdl import PcdlError
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment

SHAPE = (3, 4, 5)
HALVES = np.tile([7, 7, 2, 2, 2], (4, 1))


@pytest.fixture(scope="module")
def aquifer():
    active = np.ones(SHAPE, bool)
    active[0, 0, 0] = False
    grid = pcdl.Grid(4, 5, 500.0, 400.0, "cell", layers=3, depth=30.0, active=active)
    stresses = {
        "recharge": 1e-4,
        "rivers": [(0, row, 4, 25.0, 100.0, 24.0) for row in range(4)],
        "wells": [(2, 1, 1, -50.0), (2, 2, 2, -20.0)],
    }
    periods = [pcdl.StressPeriod(steady=True, **stresses)]
    periods += 2 * [pcdl.StressPeriod(10.0, steps=1, **stresses)]
    storage = {"specific_storage": 1e-5, "specific_yield": [0.1, 0, 0]}
    return pcdl.Aquifer(grid, 30.0, [20, 10, 0], [2, 0.1, 20], periods, k33=0.05, **storage)


def logs(aquifer, unknowns, count=4000):
    prior = pcdl.aquifer_prior(aquifer, unknowns)
    drawn = prior.draw(np.random.default_rng(0), count)
    aquifer.problem.checked(drawn)
    with np.errstate(divide="ignore"):
        return prior.size, {name: np.log(x) for name, x in drawn.items()}


def correlation(a, b):
    return np.corrcoef(a, b)[0, 1]


def test_each_layer_has_its_own_field_around_the_models_values(aquifer):
    settings = {"std": [1, 0, 0.5], "length_scale": [100.0, 1.0, 400.0]}
    size, found = logs(aquifer, {"K": settings, "specific_yield": {"std": 0.3}})
    k = found["K"][:, :, 1]
    assert size == 19 + 20 + 19
    np.testing.assert_allclose(k[..., 2].mean(0), np.log([2, 0.1, 20]), atol=0.01)
    np.testing.assert_allclose(k[..., 2].std(0), [1, 0, 0.5], atol=0.03)
    assert correlation(k[:, 0, 1], k[:, 0, 2]) == pytest.approx(np.exp(-1), abs=0.04)
    assert correlation(k[:, 2, 1], k[:, 2, 2]) == pytest.approx(np.exp(-0.25), abs=0.04)
    assert abs(correlation(k[:, 0, 1], k[:, 2, 1])) < 0.05
    assert np.isneginf(found["specific_yield"][:, 1:]).all()


@pytest.mark.parametrize(
    ("by", "count"), [("model", 1), ("layer", 3), (HALVES, 6), (np.tile(HALVES, (3, 1, 1)), 2)]
)
def test_cells_share_a_factor_by_layer_or_zone(aquifer, by, count):
    size, found = logs(aquifer, {"K33": {"std": 0.5, "by": by, "median": 3.0}}, 500)
    values = found["K33"][:, aquifer.grid.active]
    assert size == len(np.unique(values[0])) == count
    np.testing.assert_allclose(values.mean(0), np.log(3), atol=0.01)
    np.testing.assert_allclose(values.std(0), 0.5, atol=0.02)


def test_stresses_have_factors_by_period_entry_and_map(aquifer):
    unknowns = {
        "recharge": [{"std": 0.2, "by": "period"}, {"std": 0.3, "by": "cell"}],
        "wells": {"std": [0.4, 0.1], "by": "period and entry"},
        "rivers": {"std": 1.0},
    }
    size, found = logs(aquifer, unknowns)
    assert size == 3 + 20 + 6 + 1
    spreads = {"recharge_by_period": 0.2, "recharge_factor": 0.3, "rivers_factor": 1.0}
    for name, std in (spreads | {"wells_by_period_and_entry": [[0.4, 0.1]] * 3}).items():
        np.testing.assert_allclose(found[name].std(0), std, rtol=0.05)


def test_the_config_key_gives_a_prior_that_jax_can_decode(aquifer):
    unknowns = {"K": {"std": 1.0}, "wells": {"std": 0.4, "by": "entry"}}
    config = pcdl.get_config(None, {"physics.aquifer": aquifer, "inference.unknowns": unknowns})
    experiment = Experiment(resolve(resolve(config)))
    prior = experiment.prior()
    centre = jax.jit(prior.decode)(np.zeros(prior.size))
    np.testing.assert_allclose(centre["K"], aquifer.k, rtol=1e-6)
    assert experiment.data.take("test", 7)["wells_by_entry"].shape == (7, 2)
    config.inputs.std = 2.0
    with pytest.raises(PcdlError, match=r"leave inputs\.std unset"):
        resolve(config)


@pytest.mark.parametrize(
    ("unknowns", "message"),
    [
        ({"drains": {"std": 1}}, "drains: this model's unknowns may be K, K22"),
        ({"K": 1.0}, "a dict with std"),
        ({"K": {"std": [1, 1]}}, "each of the 3 layers"),
        ({"K": {"std": -1}}, "negative"),
        ({"K": {"std": 0}}, "nothing is uncertain"),
        ({"K": {"std": 1, "by": "period"}}, "by must be"),
        ({"K": {"std": 1, "scale": 3}}, "not scale"),
        ({"K": {"std": 1, "by": HALVES / 3}}, "whole numbers"),
        ({"recharge": {"std": 1, "length_scale": 50}}, "describes a field"),
        ({"wells": {"std": [1, 1, 1], "by": "entry"}}, "wells_by_entry"),
        ({"wells": [{"std": 1}, {"std": 1, "by": "layer"}]}, "two of its settings"),
    ],
)
def test_faulty_unknowns_are_refused_by_name(aquifer, unknowns, message):
    with pytest.raises(PcdlError, match=message):
        pcdl.aquifer_prior(aquifer, unknowns)
