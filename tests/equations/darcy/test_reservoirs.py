"""Volumes, inactive cells and wells, from the solver to a trained run."""

import json

import jax
import numpy as np
import pytest

import pcdl
from benchmarks.egg import MD_M_BAR, egg_config

SHAPE = (2, 6, 6)
ACTIVE = np.ones(SHAPE, bool)
ACTIVE[:, :2, 4:] = ACTIVE[0, 5, 0] = False
WELLS = {
    "<in>": {"column": 0, "row": 0, "radius": 0.1, "pressure": 4.05e7},
    "out": {"column": 5, "row": 5, "radius": 0.1, "pressure": 3.95e7},
    "deep": {"column": 1, "row": 4, "radius": 0.2, "pressure": 3.95e7, "layers": [1]},
}
SMALL = {
    **dict(zip(("grid.layers", "grid.rows", "grid.columns"), SHAPE, strict=True)),
    "grid.active": ACTIVE,
    "grid.depth": [2.0, 6.0],
    "physics.wells": WELLS,
}


def rough(*shape, seed=0):
    return 1e-15 * np.exp(0.7 * np.random.default_rng(seed).normal(size=shape))


def config(**changes):
    return pcdl.get_config("reservoir_3d", SMALL | changes)


def test_a_well_has_thiems_rate():
    size, radius = 81, 0.01
    along = np.arange(size) + 0.5
    edges = ("left", "right", "top", "bottom")
    # On the sides, Thiem's pressure for a unit rate and K = 1, which is 0 at the bore.
    sides = {
        name: -np.log(np.hypot(size / 2, along - size / 2) / radius) / (2 * np.pi) for name in edges
    }
    settings = {
        "grid.centring": "cell",
        "grid.width": float(size),
        "grid.height": float(size),
        "physics.boundary": {"pressure": sides},
        "physics.wells": {"w": {"column": 40, "row": 40, "radius": radius, "pressure": 0.0}},
    }
    found = pcdl.simulate(np.ones((size, size)), pcdl.get_config(None, settings))
    assert found["well_rates"] == pytest.approx([1], rel=2e-3)


@pytest.mark.slow
def test_a_rate_and_its_pressure_give_the_same_flow_and_inactive_cells_are_not_read():
    k = np.where(ACTIVE, rough(*SHAPE), -1)
    by_pressure = pcdl.simulate(k, config())
    rate = {**WELLS["<in>"], "pressure": None, "rate": by_pressure["well_rates"][0]}
    by_rate = pcdl.simulate(np.where(ACTIVE, k, np.nan), config(**{"physics.wells.<in>": rate}))
    assert by_pressure["well_rates"][0] > 0 > by_pressure["well_rates"][1]
    assert abs(by_pressure["well_rates"].sum()) < 1e-9 * by_pressure["total_flow"]
    np.testing.assert_array_equal(np.isnan(by_pressure["flux_z"]), ~ACTIVE)
    for name in ("pressure", "well_rates", "well_pressures"):
        np.testing.assert_allclose(by_rate[name], by_pressure[name], rtol=1e-8)


@pytest.mark.parametrize("refinement", [1, 2])
@pytest.mark.slow
def test_each_direction_has_its_own_field(refinement):
    kx, kz = rough(2, 4, 1, 1) * np.ones((4, 3, 2))
    depths = np.array([1.0, 2.0, 3.0, 4.0])
    settings = {"grid.layers": 4, "grid.centring": "cell", "grid.depth": depths}
    settings["reference.refinement"] = refinement
    for ends, expected in [
        (("left", "right"), depths @ kx[:, 0, 0] / 10),
        (("front", "back"), 10 / (depths @ (1 / kz[:, 0, 0]))),
    ]:
        sides = {"physics.boundary": {"pressure": dict(zip(ends, (1, 0), strict=True))}}
        found = pcdl.simulate({"kx": kx, "kz": kz}, pcdl.get_config(None, settings | sides))
        assert found["effective_permeability"] / expected == pytest.approx(1)


def test_a_compartment_is_reported_and_left_out():
    active = ACTIVE.copy()
    active[:, 0, 5] = True
    with pytest.warns(pcdl.PcdlWarning, match="1 of 2 compartments .2 cells"):
        found = pcdl.simulate(rough(*SHAPE), config(**{"grid.active": active}))
    np.testing.assert_array_equal(np.isnan(found["pressure"]), ~ACTIVE)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"physics.wells.out.column": 6}, "wells.out is in column 6"),
        ({"physics.wells.out.row": 0}, "open in no active cell"),
        ({"physics.wells.out.rate": 1.0}, "either a pressure or a rate"),
        ({"physics.wells.out.radius": 30.0}, "too wide"),
        ({"physics.wells": {}}, "not unique"),
        ({"physics.anisotropy": (1, 0, 1)}, "anisotropy must be"),
        ({"grid.active": ACTIVE[0]}, "boolean array of shape"),
        ({"grid.depth": [1.0, 2.0, 3.0]}, "sizes of its 2 cells"),
    ],
)
def test_faulty_reservoirs_are_refused(changes, message):
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.simulate(rough(*SHAPE), config(**changes))


@pytest.mark.slow
def test_the_egg_matches_opm_flow(shared):
    pairs = np.load(shared / "egg" / "test.npz")
    found = pcdl.simulate(pairs["input"][:1], egg_config(shared / "egg"))
    for ours, theirs, limit in [
        (found["pressure"] - 395, pairs["pressure"][:1] - 395, 1e-4),
        (found["well_rates"] * MD_M_BAR, pairs["well_rates"][:1], 2e-4),
    ]:
        assert np.nansum((ours - theirs) ** 2) < limit**2 * np.nansum(theirs**2)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reservoir")
    changes = {"model.unet.widths": (32,), "training.steps": 300, "model.flow": True}
    changes |= {
        "uncertainty.validation_count": 96,
        "uncertainty.samples": 4,
        "evaluation.count": 40,
    }
    pcdl.train(config(**changes), folder, inputs=np.where(ACTIVE, rough(640, *SHAPE), 0))
    return folder


@pytest.mark.slow
def test_a_run_predicts_rates_with_intervals_and_true_bounds(run):
    surrogate, k = pcdl.load(run), rough(24, *SHAPE, seed=1)
    result, exact = surrogate.predict(k, level=0.9), pcdl.simulate(k, config())
    scores = surrogate.evaluate(k, exact)
    assert scores["centred_l2"]["pressure"] < 0.1 and scores["relative_l2"]["well_rates"] < 0.15
    np.testing.assert_array_equal(np.isnan(result["pressure_std"][0]), ~ACTIVE)
    many = rough(400, *SHAPE, seed=2)
    wide, solved = surrogate.predict(many, level=0.9), pcdl.simulate(many, config())
    for name, counted in [("pressure", ACTIVE), ("well_rates", slice(None))]:
        within = (wide[f"{name}_lower"] <= solved[name]) & (solved[name] <= wide[f"{name}_upper"])
        # A calibration on 96 inputs leaves the coverage uncertain by about 0.03.
        assert 0.84 < within[:, counted].mean() < 0.96

    # The energy's excess over its minimum is half the square of the error.
    problem = pcdl.Problem(surrogate.grid, pcdl.physics.Darcy(anisotropy=(1, 1, 0.1), wells=WELLS))
    with jax.enable_x64():
        energy = jax.vmap(problem.total)
        ours, least = (energy(np.nan_to_num(x["pressure"])[..., None], k) for x in (result, exact))
        ratios = result["error_bound"] / np.sqrt(2 * np.asarray(ours - least))
    assert ratios.min() >= 1 and ratios.max() < 1.1

    repaired = surrogate.predict(k, tolerance=1e-6)
    np.testing.assert_allclose(repaired["well_rates"], exact["well_rates"], rtol=1e-5)


@pytest.mark.slow
def test_a_run_reports_propagates_and_exports(run):
    page = (run / "report.html").read_text()
    assert "&lt;in&gt;" in page and "<in>" not in page and (run / "wells.png").exists()
    assert 0.8 < json.loads((run / "metrics.json").read_text())["coverage_90"]["well_rates"] < 0.97
    surrogate, k = pcdl.load(run), rough(8, *SHAPE, seed=1)
    mean = surrogate.predict(k, mean_only=True)
    moments = surrogate.propagate(k, points=[(200, 110, 4)])
    np.testing.assert_allclose(moments["well_rates_mean"], mean["well_rates"].mean(0))
    assert moments["well_rates_draws"].shape == (8, 3)
    assert np.isfinite(moments["pressure_at_points"]).all()
    surrogate.export(run / "model.jax")
    exported = jax.export.deserialize(bytearray((run / "model.jax").read_bytes()))
    found = exported.call(k.astype("float32"))
    np.testing.assert_allclose(found["well_rates"], mean["well_rates"], rtol=1e-3)


def test_a_flow_on_a_plane_with_inactive_cells_has_room_for_its_inputs(staged):
    changes = {"grid.centring": "cell", "grid.active": np.arange(64).reshape(8, 8) != 0}
    stages = staged(changes, "cglow_kle100:coarse")
    assert stages.surrogate.model.glow.width > stages.experiment.config.model.glow.width
