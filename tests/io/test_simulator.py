"""MODFLOW 6 as a forward model gives what FloPy's own rewriting of the model gives."""

import pickle
import shutil
import subprocess

import flopy
import numpy as np
import pytest

import pcdl
from benchmarks.groundwater import simulator_models as models
from pcdl.arrays.stacks import take
from pcdl.priors import scattered

needs_modflow = pytest.mark.skipif(not shutil.which("mf6"), reason="mf6 is not on the PATH")


def load(path):
    simulation = flopy.mf6.MFSimulation.load(sim_ws=path.parent, verbosity_level=0)
    return simulation, simulation.get_model()


def solved(simulation, folder):
    """The heads that MODFLOW itself writes."""
    simulation.set_sim_path(folder)
    simulation.write_simulation(silent=True)
    subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
    return np.loadtxt(folder / "heads.csv", delimiter=",", skiprows=1)[:, 1:]


def heads(series):
    return np.transpose([series[name] for name in models.NAMES])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def hexagons(tmp_path_factory):
    return models.hexagons(tmp_path_factory.mktemp("hexagons"))


@needs_modflow
@pytest.mark.parametrize("form", ["plain", "ratios in external files"])
def test_every_input_acts_as_it_does_through_flopy(form, hexagons, tmp_path):
    simulation, flow = load(hexagons)
    thickness, is_plain = np.array([[25.0], [15.0]]), form == "plain"
    if not is_plain:
        flow.npf.k33overk, flow.sto.storagecoefficient = True, True
        flow.npf.k33 = np.repeat([[0.1], [0.05]], 100, 1)
        flow.sto.ss = np.repeat(1e-4 * thickness, 100, 1)
    simulation.set_sim_path(tmp_path / "given")
    if not is_plain:
        simulation.set_all_data_external()
    simulation.write_simulation(silent=True)
    rng = np.random.default_rng(0)
    k, ss, field = np.exp(rng.normal(0, 0.5, (3, 2, 100))) * np.reshape([5, 1e-3, 1], (3, 1, 1))
    inputs = {
        "K": k,
        "specific_storage": ss,
        "specific_yield_factor": 0.5,
        "recharge_factor": field,
        "recharge_by_period": [1.0, 0.5, 2.0],
        "wells_by_period_and_entry": [[9.0], [1.5], [0.5]],
        "drains_by_entry": [0.1, 1.0, 2.0, 3.0],
        "general_heads_factor": 0.2,
    }
    with pcdl.ModflowSimulator(tmp_path / "given") as model:
        found = heads(pickle.loads(pickle.dumps(model.series))(inputs))
        np.testing.assert_allclose(model.values("k33"), 0.4)

    simulation, flow = load(hexagons)
    flow.npf.k, flow.npf.k33 = k, k * [[0.1], [0.05]]
    flow.sto.ss, flow.sto.sy = ss, 0.05
    if not is_plain:
        flow.sto.storagecoefficient, flow.sto.ss = True, ss * thickness
    flow.rch.recharge = {i: 6e-4 * x * field[0] for i, x in enumerate([1, 0.5, 2])}
    flow.wel.stress_period_data = {1: [[(1, 56), -300]], 2: [[(1, 56), -200]]}
    for package, factor in ((flow.drn, inputs["drains_by_entry"]), (flow.ghb, 0.2)):
        rows = package.stress_period_data.get_data(0)
        scaled = rows["cond"] * np.array(factor)
        listed = [[*row[:2], x, *row[3:]] for row, x in zip(rows.tolist(), scaled, strict=True)]
        package.stress_period_data.set_data(listed, 0)
    np.testing.assert_allclose(found, solved(simulation, tmp_path / "expected"), atol=1e-5)


@needs_modflow
def test_a_lake_is_observed_between_steps_and_nothing_is_written_outside(tmp_path):
    path = models.lake(tmp_path / "site" / "model")
    expected = solved(load(path)[0], tmp_path / "expected")[:, 0]
    for file, old, new in (
        ("model.obs", "heads.csv", tmp_path / "site" / "heads.csv"),
        ("model.lak.obs", "lake.csv", f"'{path.parent}/a lake.csv' BINARY"),
        ("model.nam", "BEGIN options", f"BEGIN options\n LIST {path.parent}/listing.txt"),
        ("model.lak", "BEGIN options", f"BEGIN options\n budgetcsv fileout ../../..{tmp_path}/b"),
    ):
        text = path.with_name(file).read_text()
        assert old in text
        path.with_name(file).write_text(text.replace(old, str(new)))
    before = contents(tmp_path)
    with pcdl.ModflowSimulator(path) as model:
        forward = model.forward(["P1", "p1", "p1", "Lake_Stage"], [0, 76, "2020-06-30", 361])
        found = forward(np.full((10, 10), 6.0))
    between = 0.75 * expected[1] + 0.25 * expected[2]
    np.testing.assert_allclose(found[:3], [expected[0], between, expected[3]], atol=1e-8)
    assert 28 < found[3] < 29
    assert contents(tmp_path) == before


@needs_modflow
def test_a_run_that_does_not_converge_is_counted_under_continue(hexagons, tmp_path):
    simulation, _ = load(hexagons)
    simulation.name_file.continue_ = True
    simulation.ims.outer_maximum = 20
    simulation.set_sim_path(tmp_path)
    simulation.write_simulation(silent=True)
    with pcdl.ModflowSimulator(tmp_path) as model:
        forward = model.forward(["p1"], 61)
        assert np.isnan(forward({"wells_factor": 1e18})).all()
        assert np.isnan(forward({"K_factor": -1.0})).all()
    assert model.runs == {"finished": 1, "failed": 1, "not_converged": 1, "timed_out": 0}
    assert "<= 0" in model.causes["failed"]


@needs_modflow
def test_a_transport_model_runs_beside_the_flow_model(tmp_path):
    simulation, _ = load(models.lake(tmp_path))
    transport = flopy.mf6.ModflowGwt(simulation, modelname="salt")
    solver = flopy.mf6.ModflowIms(simulation, filename="salt.ims", linear_acceleration="bicgstab")
    simulation.register_ims_package(solver, ["salt"])
    flopy.mf6.ModflowGwtdis(transport, nrow=10, ncol=10, delr=100, delc=100, top=26, botm=0)
    flopy.mf6.ModflowGwtic(transport, strt=1)
    flopy.mf6.ModflowGwtmst(transport, porosity=0.1)
    flopy.mf6.ModflowGwtadv(transport)
    flopy.mf6.ModflowGwtssm(transport)
    flopy.mf6.ModflowUtlobs(transport, continuous={"c.csv": [("c", "concentration", (0, 8, 8))]})
    flopy.mf6.ModflowGwfgwt(simulation, exgmnamea="model", exgmnameb="salt")
    simulation.write_simulation(silent=True)
    with pcdl.ModflowSimulator(tmp_path) as model:
        found = model.forward(["c"], 1)({"recharge_factor": 2.0})
    # One day's fresh recharge dilutes the water that the cell's pores hold.
    np.testing.assert_allclose(1 - found, 2 * 6e-4 / (0.1 * 26), rtol=0.02)


def unstructured(folder, **geometry):
    """Three cells in a row, between heads of 3 and 0."""
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-8, inner_dvclose=1e-9)
    flow = flopy.mf6.ModflowGwf(simulation)
    links = {"iac": [2, 3, 2], "ja": [0, 1, 1, 0, 2, 2, 1], "ihc": 1, "cl12": 0.5, "hwva": 1.0}
    flopy.mf6.ModflowGwfdisu(flow, nodes=3, nja=7, top=1, bot=0, area=1, **links, **geometry)
    flopy.mf6.ModflowGwfnpf(flow, k=1.0)
    flopy.mf6.ModflowGwfic(flow, strt=0)
    flopy.mf6.ModflowGwfchd(flow, stress_period_data=[[(0,), 3.0], [(2,), 0.0]])
    flopy.mf6.ModflowGwfwel(flow, stress_period_data=[[(1,), -1.0]])
    flopy.mf6.ModflowUtlobs(flow, continuous={"h.csv": [("middle", "head", (1,))]})
    simulation.write_simulation(silent=True)
    return folder


@needs_modflow
def test_an_unstructured_grid_needs_vertices_only_for_a_correlated_field(tmp_path):
    with pcdl.ModflowSimulator(unstructured(tmp_path / "bare")) as model:
        found = model.forward(["middle"])({"K": [3.0, 1.0, 1.0], "wells_factor": 2.0})
        np.testing.assert_allclose(found, (1.5 * 3 - 2) / 2.5)
        model.prior({"K": {"std": 1, "by": np.array([1, 1, 2])}})
        with pytest.raises(pcdl.PcdlError, match="DISU package has no VERTICES"):
            model.prior({"K": {"std": 1}})
    vertices = [[2 * x + y, x, y] for x in range(4) for y in range(2)]
    cells = [[x, x + 0.5, 0.5, 4, 2 * x, 2 * x + 1, 2 * x + 3, 2 * x + 2] for x in range(3)]
    path = unstructured(tmp_path / "drawn", nvert=8, vertices=vertices, cell2d=cells)
    with pcdl.ModflowSimulator(path) as model:
        prior = model.prior({"K": {"std": 1, "length_scale": 2.0}})
    logs = np.log(prior.transform(np.eye(prior.size))["K"])
    np.testing.assert_allclose((logs.T @ logs)[0], np.exp([0, -0.5, -1]), atol=1e-5)


def test_priors_are_centred_on_the_model_and_correlated_between_centres(hexagons):
    with pcdl.ModflowSimulator(hexagons, program=shutil.which("true")) as model:
        prior = model.prior({"K": {"std": [1.0, 0.5], "length_scale": 300.0}})
        with pytest.raises(pcdl.PcdlError, match=r"unknown lakes: .*wells, recharge, drains"):
            model.prior({"lakes": {"std": 1}})
        # The others are the heads of multi-aquifer wells, by number and by name.
        cells = [model.cell_of(["p", "head", *x]) for x in (["2", "7"], ["1"], ["deep"])]
        assert cells == [(1, 6), None, None]
    median = take(prior.transform(np.zeros((1, prior.size))), 0)["K"]
    np.testing.assert_allclose(median, np.repeat([[4.0], [8.0]], 100, 1))
    logs = np.log(prior.transform(np.eye(prior.size))["K"] / median)
    # Neighbouring hexagons are 100 m apart, along a row and between rows.
    expected = 0.25 * np.exp(-np.array([0, 100, 100, 200]) / 300)
    np.testing.assert_allclose(logs[:, 1, 0] @ logs[:, 1, [0, 1, 10, 2]], expected, atol=1e-5)


@pytest.mark.parametrize("axes", [2, 3])
def test_many_points_take_their_field_from_a_lattice(axes, monkeypatch):
    monkeypatch.setattr(scattered, "MAX_DENSE", 10)
    points = np.random.default_rng(0).uniform(0, 1, (40, axes)) * [300, 200, 20][:axes] + 5e5
    monkeypatch.setattr(scattered, "LATTICE_POINTS", 1000)
    prior = scattered.unit_field(points, np.ones(40, bool), 100.0)
    fields = prior.transform(np.eye(prior.size))
    distances = np.linalg.norm(points - points[:, None], axis=-1)
    errors = fields.T @ fields - np.exp(-distances / 100)
    assert abs(np.diag(errors)).max() < 1e-5
    assert abs(errors).mean() < 0.02
