"""The model that ships with pcdl, used as its users use it."""

import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest

import pcdl
from pcdl.io.files import DEFAULTS
from pcdl.io.pairs import read_pairs
from pcdl.surrogate.metrics import relative_l2

FIELDS = ("pressure", "flux_x", "flux_y")
DISCRETE = pcdl.get_config(None, {"reference.refinement": 1})


@pytest.fixture(scope="module", autouse=True)
def pretrained(optimised):
    return pcdl.load("cglow_kle100")


@pytest.fixture(scope="module")
def k(pretrained):
    return pretrained.draw_inputs(8)


@pytest.fixture(scope="module")
def mixed(pretrained, k):
    """Inputs 2 and 5 are channels."""
    mixed = k.copy()
    mixed[[2, 5]] = pcdl.priors.channels(pretrained.grid).draw(np.random.default_rng(0), 2)
    return mixed


def scores_on(name, pretrained, fixtures):
    return pretrained.evaluate(*read_pairs(fixtures / "fenics" / f"{name}.h5", DEFAULTS, FIELDS))


def test_it_matches_fenics(pretrained, fixtures):
    errors = scores_on("kle100_32_all", pretrained, fixtures)["relative_l2"]
    assert errors["pressure"] < 0.001 and errors["flux_x"] < 0.008 and errors["flux_y"] < 0.028


@pytest.mark.parametrize(
    "name",
    [
        "kle100_32_all",
        pytest.param("kle512_32_all", marks=pytest.mark.slow),
        pytest.param("channels_32_all", marks=pytest.mark.slow),
    ],
)
def test_its_intervals_hold_the_fenics_fields(name, pretrained, fixtures):
    coverage = scores_on(name, pretrained, fixtures)["coverage_90"]
    assert all(0.85 < coverage[field] < 0.95 for field in FIELDS)


@pytest.mark.slow
def test_the_centre_is_the_mean_of_the_samples(pretrained, k):
    """To well within the model's error."""
    sampled = pcdl.Surrogate(pretrained.model, pretrained.variables, mean="samples")
    centre, mean = (x.predict(k, mean_only=True)["pressure"] for x in (pretrained, sampled))
    assert 0 < relative_l2(centre, mean) < 1e-4
    with pytest.raises(pcdl.PcdlError, match='"samples" or "centre"'):
        pcdl.Surrogate(pretrained.model, pretrained.variables, mean="center")


@pytest.mark.slow
def test_it_is_calibrated_on_new_inputs(pretrained):
    k = pretrained.draw_inputs(64, seed=1)
    exact = pcdl.simulate(k, "cglow_kle100")
    coverage = pretrained.evaluate(k, exact)["coverage_90"]
    assert all(0.85 < coverage[name] < 0.95 for name in FIELDS)
    # Whole fields are 64 trials, whose share has a deviation of 0.05. Points are far more.
    for simultaneous, allowed in [(False, 0.03), (True, 0.1)]:
        result = pretrained.predict(k, level=0.8, simultaneous=simultaneous)
        flux = exact["flux_x"]
        inside = (result["flux_x_lower"] <= flux) & (flux <= result["flux_x_upper"])
        share = np.mean(inside.all((1, 2)) if simultaneous else inside)
        assert share == pytest.approx(0.8, abs=allowed)


@pytest.mark.slow
def test_units_and_batching_do_not_matter(pretrained, k):
    plain, metres = pretrained.predict(k), pretrained.predict(k.astype(float)[::-1] * 1e-13)
    for name, unit in [
        ("pressure", 1),
        ("pressure_std", 1),
        ("flux_x", 1e-13),
        ("flux_y_std", 1e-13),
    ]:
        # A flux's deviation follows its local residual, and so float32's rounding of that.
        atol = 3e-5 if name == "flux_y_std" else 1e-5
        np.testing.assert_allclose(metres[name][::-1] / unit, plain[name], rtol=1e-3, atol=atol)
    single = pretrained.predict(k[3])
    np.testing.assert_allclose(single["pressure"], plain["pressure"][3], atol=1e-6)
    assert single["error_bound"].shape == ()


@pytest.mark.slow
def test_samples_have_the_predicted_mean_and_spread(pretrained, k):
    prediction, samples = pretrained.predict(k[0]), pretrained.sample(k[0], 0, 256)["pressure"]
    scores = ((samples - prediction["pressure"]) / prediction["pressure_std"])[..., 1:-1]
    assert samples.shape == (256, 32, 32) and (samples[..., 0] == 1).all()
    assert abs(scores.mean()) < 0.1 and 1.0 < scores.std() < 1.2  # the covariance is widened
    warm, cool = (pretrained.sample(k[0], 0, 256, temperature=t, spread="raw") for t in (1, 0.5))
    assert cool["pressure"].std(0).mean() == pytest.approx(
        warm["pressure"].std(0).mean() / 2, rel=0.05
    )


@pytest.mark.slow
def test_unfamiliar_inputs_are_named_bounded_and_repaired(pretrained, mixed):
    with pytest.warns(pcdl.PcdlWarning, match=r"2 of 8 inputs .*: 2, 5\)"):
        plain, repaired = pretrained.predict(mixed), pretrained.predict(mixed, tolerance=0.05)
    exact = pcdl.simulate(mixed, DISCRETE)
    assert (plain["effective_permeability_lower"] <= exact["effective_permeability"]).all()
    assert (plain["effective_permeability_upper"] >= exact["effective_permeability"]).all()
    assert plain["pressure_std"][2].mean() > 5 * plain["pressure_std"][0].mean()
    assert list(np.flatnonzero(repaired["repaired"])) == [2, 5]
    assert (repaired["relative_error_bound"] <= 0.05).all()
    np.testing.assert_allclose(repaired["pressure"][2], exact["pressure"][2], atol=1e-6)
    np.testing.assert_array_equal(repaired["pressure"][0], plain["pressure"][0])


@pytest.mark.slow
def test_another_grid_needs_resampling(pretrained):
    k = np.ones((40, 50))
    with pytest.raises(pcdl.PcdlError, match=r"40 x 50, but the grid is 32 x 32.*resample"):
        pretrained.predict(k)
    pressure = pretrained.predict(k, resample=True)["pressure"]
    np.testing.assert_allclose(pressure, 1 - pretrained.grid.x, atol=2e-3)


@pytest.mark.parametrize(
    "value, message",
    [(-1, "log-permeability"), (0, "positive"), (np.nan, "NaN"), (np.inf, "finite")],
)
def test_impossible_coefficients_are_refused_with_their_place(pretrained, value, message):
    k = np.ones((2, 32, 32))
    k[1, 4, 7] = value
    with pytest.raises(pcdl.PcdlError, match=message) as refusal:
        pretrained.predict(k)
    assert "field 1, row 4, column 7" in str(refusal.value)


@pytest.mark.slow
def test_propagation_matches_monte_carlo_in_constant_memory(pretrained):
    def peak(count):
        tracemalloc.start()
        result = pretrained.propagate(count, points=[(0.3, 0.6)])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result, peak

    def through(solver):
        return pretrained.propagate(256, points=[(0.3, 0.6)], solver=solver)

    exact = through(lambda k: pcdl.simulate(k, DISCRETE))
    (estimate, _), (_, less), (_, more) = peak(256), peak(512), peak(1536)
    for key, most in [("pressure_mean", 0.005), ("pressure_variance", 0.03), ("flux_x_mean", 0.01)]:
        assert relative_l2(estimate[key][None], exact[key][None]) < most
    means, stds = (
        through(lambda k, i=i: pretrained.moments(k)[i])["pressure_at_points"] for i in (0, 1)
    )
    np.testing.assert_allclose(means, exact["pressure_at_points"], atol=0.01)
    assert np.std((estimate["pressure_at_points"] - means) / stds) == pytest.approx(1, abs=0.15)
    assert more < 1.1 * less


@pytest.mark.slow
def test_the_posterior_matches_importance_sampling_through_the_solver(pretrained):
    points, readings, noise = [(10 / 31, 8 / 31), (20 / 31, 24 / 31)], [0.45, 0.4], 0.06
    k = pretrained.draw_inputs(4000)
    pressure = pcdl.simulate(k, DISCRETE)["pressure"][:, [8, 24], [10, 20]]
    weights = np.exp(-(((pressure - readings) / noise) ** 2).sum(1) / 2)
    mean = np.average(np.log(k), 0, weights)
    std = np.sqrt(np.average((np.log(k) - mean) ** 2, 0, weights))
    posterior = pretrained.invert(points, readings, noise, samples=400)
    # Both means carry Monte Carlo noise. The prior's mean would score 1.
    assert np.std(posterior["log_k_mean"] - mean) < 0.35 * np.std(mean)
    assert posterior["log_k_std"].mean() == pytest.approx(std.mean(), rel=0.05)
    expected = np.average(pressure, 0, weights)
    np.testing.assert_allclose(posterior["readings"].mean(0), expected, atol=0.015)


@pytest.mark.slow
def test_an_export_predicts_the_same_without_pcdl(pretrained, k, tmp_path):
    pretrained.export(tmp_path / "model.jax")
    np.save(tmp_path / "k.npy", k[:3])
    script = (
        "import sys; sys.modules.update(pcdl=None, flax=None, distrax=None)\n"
        "import jax, numpy as np\n"
        "model = jax.export.deserialize(bytearray(open('model.jax', 'rb').read()))\n"
        "assert str(model.in_avals[0].shape[0]) == 'count'\n"
        "np.savez('out.npz', **model.call(np.load('k.npy')))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    exported, expected = np.load(tmp_path / "out.npz"), pretrained.predict(k)
    for name in FIELDS:
        np.testing.assert_allclose(exported[name], expected[name][:3], rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(exported[f"{name}_std"], expected[f"{name}_std"][:3], rtol=0.02)


@pytest.mark.slow
def test_plot_shows_each_field(pretrained, k):
    result, exact = pretrained.predict(k), pcdl.simulate(k)
    figure = pcdl.plot(k, result, exact, index=2)
    drawn = {axes.get_title(): axes.images[0].get_array() for axes in figure.axes}
    assert len(drawn) == 1 + 3 * 4
    for name in FIELDS:
        np.testing.assert_array_equal(drawn[f"{name}: std"], result[f"{name}_std"][2])
        np.testing.assert_array_equal(drawn[f"{name}: error"], (result[name] - exact[name])[2])


@pytest.mark.slow
def test_apply_agrees_with_predict_under_every_transformation(pretrained, k):
    def outflow(log_k):
        return pretrained.apply(jax.numpy.exp(log_k))["flux_x"][:, -1].mean()

    expected = pretrained.predict(k)
    for found in (pretrained.apply(k[:2]), jax.vmap(pretrained.apply)(k[:2])):
        assert all(isinstance(found[name], jax.Array) for name in FIELDS)
        for name in FIELDS:
            np.testing.assert_allclose(found[name], expected[name][:2], rtol=1e-4, atol=1e-4)
    x, direction = np.log(k[0]), np.log(k[1])
    both = jax.jit(lambda x: (jax.grad(outflow)(x), jax.jvp(outflow, (x,), (direction,))[1]))
    gradient, slope = both(x)
    pair = np.exp([x + 0.02 * direction, x - 0.02 * direction])
    up, down = pretrained.apply(pair)["flux_x"][:, :, -1].mean(1)
    assert float(slope) == pytest.approx(float(np.vdot(gradient, direction)), rel=1e-3)
    assert float(slope) == pytest.approx(float(up - down) / 0.04, rel=0.02)
    with pytest.raises(pcdl.PcdlError, match=r"call Surrogate\.apply"):
        jax.jit(pretrained.predict)(k)


def test_the_mean_of_a_large_stack_needs_little_more_memory_than_its_result(fixtures):
    surrogate, k = pcdl.load(fixtures / "runs" / "deterministic"), np.ones((2**17, 8, 8), "float32")
    surrogate.predict(k[:8192], mean_only=True)
    tracemalloc.start()
    surrogate.predict(k, mean_only=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.6 * len(FIELDS) * k.nbytes


@pytest.mark.slow
def test_an_unmet_tolerance_is_said(pretrained, k):
    with pytest.warns(pcdl.PcdlWarning, match="8 of 8 inputs miss the tolerance"):
        result = pretrained.predict(k, tolerance=1e-15)
    assert result["repaired"].all() and result["relative_error_bound"].max() < 1e-7


def test_edited_variables_reach_predict_as_they_reach_apply(fixtures):
    surrogate = pcdl.load(fixtures / "runs" / "deterministic")
    k = surrogate.draw_inputs(2)
    before = surrogate.predict(k, mean_only=True)["pressure"]
    surrogate.variables["params"] = jax.tree.map(lambda x: x / 2, surrogate.variables["params"])
    after = surrogate.predict(k, mean_only=True)["pressure"]
    np.testing.assert_allclose(after, surrogate.apply(k)["pressure"], atol=1e-6)
    assert abs(after - before).max() > 0.01
