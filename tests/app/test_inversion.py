import json
import warnings
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import h5py
import numpy as np
import pytest
import rasterio
from flopy import mf6
from scipy.io import loadmat

import pcdl
from pcdl.app import inversion
from pcdl.app.cli import outputs
from pcdl.app.config.configs import SHIPPED
from pcdl.app.config.functions import as_json
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.observed import read_table, sensors_of
from pcdl.app.progress import SavedProgress
from pcdl.arrays.stacks import LONE_K
from pcdl.inference.sensors import forward_function, observables
from pcdl.io.formats.options import ReadOptions
from pcdl.io.observations import read_mixed_observations
from pcdl.report import maps

HEADER = "kind,x,y,well,time,value,noise\n"
CONFIG = """
import numpy as np

def forecast(fields, k, grid):
    return {"<b>$lowest$</b>": float(np.nanmin(fields["pressure"]))}

def get_config():
    active = np.ones((4, 6), bool)
    active[2:, 4:] = False
    return {
        "grid.rows": 4, "grid.columns": 6, "grid.width": 600.0, "grid.height": 400.0,
        "grid.centring": "cell", "grid.active": active,
        "physics.boundary": {"pressure": {"left": 50.0}},
        "physics.wells": {
            "<i>": {"column": 4, "row": 0, "radius": 0.1, "rate": -5.0},
            "pit": {"column": 2, "row": 3, "radius": 0.1, "pressure": 45.0},
        },
        "inputs.kind": "gaussian", "inputs.mean": np.log(200.0), "inputs.length_scale": 200.0,
        "inference.forecast": forecast, "inference.method": "ensemble", "inference.samples": 100,
    }
"""
ONE_K = """
import jax.numpy as jnp
import pcdl

def get_config():
    aquifer = pcdl.read_modflow({path!r})
    shape = aquifer.problem.grid.shape
    prior = pcdl.priors.from_latent(lambda z: jnp.full(shape, jnp.exp(z[0])), 1)
    return {{"physics.aquifer": aquifer, "inputs.kind": {{"K": prior}}}}
"""
INVERT = "invert", "--config=site.py", "--input=table.csv", "--output=out.npz"


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder with a small config. It returns the function that writes the table's rows."""
    monkeypatch.chdir(tmp_path)
    Path("site.py").write_text(CONFIG)
    return lambda *rows: Path("table.csv").write_text(HEADER + "\n".join(rows) + "\n")


def model(overrides):
    """Return the problem of the site, and its forward model for the table."""
    config = resolve(pcdl.get_config("site.py", overrides))
    problem, wells = Experiment(config).problem, config.physics.wells
    table = read_table(Path("table.csv"), ReadOptions(), problem, None)
    outputs = {name: np.zeros(shape) for name, shape in problem.output_shapes.items()}
    known = observables(problem, outputs, {LONE_K: np.ones((1, 4, 6))})
    return problem, forward_function(problem, wells, sensors_of(table, known, problem, wells), None)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("head,50,50,,1,nan,1", "the value is missing"),
        ("head,50,50,,1,49,0", "the noise must be a positive"),
        ("head,50,50,,1,49,", "it has no noise"),
        ("head,601,50,,1,49,1", r"the point \(601, 50\) is outside"),
        ("head,550,350,,1,49,1", "the point .* is among inactive cells"),
        ("head,50,,,1,49,1", "an observation of pressure needs its y"),
        ("log K,50,50,,,1,1", "the kind 'log K' is unknown.* ln_K, log10_K"),
        ("rate,,,Pit2,1,-3,1", "there is no well 'Pit2'"),
        ("rate,,,<i>,1,-3,1", "the config prescribes the rate"),
        ("head,50,50,,2.5,49,1", "the time 2.5 is outside"),
        ("head,50,50,,,49,1", "the problem is transient"),
    ],
)
def test_a_bad_row_is_named(site, row, message):
    site("head,50,50,,1,49,1", row, "head,150,50,,1,49,1")
    with pytest.raises(pcdl.PcdlError, match=f"table.csv, line 3: {message}"):
        model({"time.times": (2.0,), "time.initial": 50.0})


@pytest.mark.slow
def test_mixed_rows_are_simulated_in_order_at_their_own_times(site):
    site(
        "Head (m),250,150,,0.3,0,1",
        "log10(K),350,50,,,0,1",
        "rate,,,pit,0.01,0,1",
        "pressure,450,50,,0.01,0,1",
        "well_pressure,,,<i>,0.3,0,1",
        "K,50,250,,,0,1",
    )
    settings = {"time.initial": 50.0, "time.storage": 1e-3}
    _, forward = model(settings | {"time.times": (2.0,)})
    k = np.random.default_rng(0).uniform(5, 20, (4, 6))
    solved = pcdl.solve(model(settings | {"time.times": (0.01, 0.3)})[0], k)
    heads, rates, bores = (solved[n] for n in ("pressure", "well_rates", "well_pressures"))
    expected = heads[1, 1, 2], np.log10(k[0, 3]), rates[0, 1], heads[0, 0, 4], bores[1, 0], k[2, 0]
    np.testing.assert_allclose(forward(k), expected, 1e-5)


@pytest.mark.slow
def test_given_steps_and_every_observed_time_are_solved_for(site):
    times = np.arange(1, 201) / 2048
    site(*(f"head,250,150,,{time},0,1" for time in times))
    settings = {"time.initial": 50.0, "time.storage": 1e-3, "time.times": (0.01, 2.0)}
    problem, forward = model(settings | {"time.steps": np.array([0.002, 0.004])})
    assert problem.steps == (0.002, 0.004, 2.0)
    k = np.full((4, 6), 200.0)
    exact = pcdl.solve(replace(problem, times=times, steps=(0.002, 0.004, 0.01)), k)
    np.testing.assert_allclose(forward(k), exact["pressure"][:, 1, 2], rtol=1e-6)


def importance_sampled(observed, noise):
    """Return the posterior mean and deviation of ln K at the site, by weighting prior draws."""
    experiment = Experiment(resolve(pcdl.get_config("site.py")))
    k = experiment.prior().draw(np.random.default_rng(1), 10_000)
    head = np.asarray(pcdl.solve(experiment.problem, k)["pressure"])[:, 1, 2]
    residuals = (np.c_[head, np.log(k[:, 0, 0])] - observed) / noise
    weights = np.exp(-np.sum(residuals**2, 1) / 2)
    mean = np.average(np.log(k), 0, weights)
    return mean, np.sqrt(np.average((np.log(k) - mean) ** 2, 0, weights))


@pytest.mark.slow
def test_a_stopped_job_resumes_and_writes_everything(site, command, monkeypatch):
    site("head,250,150,,,48,0.3", "ln_K,50,50,,,4.3,0.2")
    keep, steps = SavedProgress._keep, []

    def stop_once(self, name, step, state):
        keep(self, name, step, state)
        steps.append((name, step))
        if len(steps) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(SavedProgress, "_keep", stop_once)
    status, _, errors = command(*INVERT)
    assert status == 130 and "again to resume" in errors
    assert "checkpoint of a job with other" in command(*INVERT, "--seed=1")[2]
    status, printed, errors = command(*INVERT)
    assert status == 0 and "resuming" in errors and len(steps) == len(set(steps))
    assert json.loads(printed)["converged"] and not Path("out.checkpoint.npz").exists()

    result = np.load("out.npz")
    assert result["K"].shape == (100, 4, 6) and np.isnan(result["log_k_mean"][3, 5])
    mean, std = importance_sampled(result["observed"], result["noise"])
    assert abs(mean[0, 0] - np.log(200)) > 4 * std[0, 0]  # so the prior itself would fail
    # The mean of 100 exact samples errs by 0.1 deviations, and their deviation by 7%.
    assert np.sqrt(np.nanmean(((result["log_k_mean"] - mean) / std) ** 2)) < 0.2
    assert np.sqrt(np.nanmean((result["log_k_std"] / std - 1) ** 2)) < 0.15
    np.testing.assert_allclose(result["readings"][:, 1], result["log_k"][:, 0, 0], 1e-5)
    assert result["pressure_p50"][1, 2] == pytest.approx(np.median(result["readings"][:, 0]))
    assert result["b_lowest_b_p10"] == np.percentile(result["b_lowest_b"], 10)
    page = Path("out.html").read_text()
    assert "passed every check" in page and "&lt;b&gt;$lowest$" in page
    assert "<b>" not in page and "<i>" not in page and Path("out.png").exists()


@pytest.mark.slow
def test_a_failed_check_writes_everything_and_fails(site, command):
    site("head,250,150,,,60,")  # above every boundary
    np.save("members.npy", np.random.default_rng(0).uniform(100, 300, (40, 4, 6)))
    flags = "--config.inputs.file=members.npy", "--noise=0.1", "--method=auto"
    status, printed, errors = command(*INVERT, *flags)
    assert status == 1 and "cannot be trusted" in errors
    assert json.loads(printed)["method"] == "ensemble" and not np.load("out.npz")["converged"]
    page = Path("out.html").read_text()
    assert "Do not trust this result" in page and "The method is approximate" in page
    assert json.loads(printed)["exact"] is False and not np.load("out.npz")["exact"]
    assert "line 2 by" in errors


@pytest.mark.slow
def test_the_config_gives_the_likelihood_and_the_table_its_series(site, command, monkeypatch):
    site("head,250,150,,2,49,0.5", "head,50,50,,1,50,0.5", "head,250,150,,1,49,0.5")
    shared = 0.25 * np.exp(-1 / 3)
    covariance = np.array([[0.25, 0, shared], [0, 0.25, 0], [shared, 0, 0.25]])
    found, write = [], inversion.named_arrays
    monkeypatch.setattr(inversion, "named_arrays", lambda *x: found.append(x[0]) or write(*x))
    flags = "--config.time.times=2", "--config.time.initial=50", "--samples=20"
    choice = "--config.inference.likelihood={'kind': 'correlated', 'correlation_time': 3}"
    assert command(*INVERT, *flags, "--config.inference.rounds=2", choice)[0] == 0
    likelihood, errors = found[0].posterior.likelihood, np.array([1.0, -2.0, 0.5])
    expected = errors @ np.linalg.solve(covariance, errors) / 2
    assert likelihood.cost(likelihood.values + errors) == pytest.approx(expected)


@pytest.mark.slow
def test_failed_forecasts_are_counted_left_out_and_reported(site, command):
    site("ln_K,50,50,,,5.3,0.2")
    lost = '{"some": float(k[0, 0]) if k[0, 0] > 180 else np.nan, "none": np.nan} or {"<b>'
    Path("site.py").write_text(CONFIG.replace('{"<b>', lost))
    status, printed, errors = command(*INVERT)
    result = np.load("out.npz")
    k = result["K"][:, 0, 0]
    failed = int(np.sum(k <= 180))
    assert status == 1 and 10 < failed == result["some_failed"]
    assert json.loads(printed)["failed_forecasts"] == {"some": failed, "none": 100}
    np.testing.assert_allclose(result["some"], np.where(k > 180, k, np.nan), 1e-6)
    assert result["some_p10"] == pytest.approx(np.percentile(k[k > 180], 10))
    for text in errors, Path("out.html").read_text():
        assert f"{failed} of 100 for some" in text


@pytest.mark.slow
def test_a_modflow_model_is_calibrated_to_heads_at_map_coordinates(command, tmp_path, optimised):
    """Recharge drains to a fixed head along each row, so the heads give the model's one K."""
    simulation = mf6.MFSimulation(sim_ws=tmp_path, verbosity_level=0)
    mf6.ModflowTdis(simulation)
    mf6.ModflowIms(simulation)
    gwf = mf6.ModflowGwf(simulation, modelname="m")
    sizes = {"nrow": 2, "ncol": 6, "delr": 50.0, "delc": 50.0, "top": 10.0, "botm": 0.0}
    mf6.ModflowGwfdis(gwf, xorigin=5e5, yorigin=57e5, idomain=[[[1] * 6, [0] * 6]], **sizes)
    mf6.ModflowGwfnpf(gwf, k=1.0)
    mf6.ModflowGwfic(gwf, strt=20.0)
    mf6.ModflowGwfchd(gwf, stress_period_data=[((0, 0, 0), 20.0)])
    mf6.ModflowGwfrcha(gwf, recharge=1e-3)
    simulation.write_simulation(silent=True)
    # Each face passes the recharge of the cells beyond it. Only the northern row is active.
    true_k, noise, columns = 3.0, 0.01, [2, 5]
    rise = (np.cumsum([0, 5, 4, 3, 2, 1]) * 1e-3 * 50**2 / (10 * true_k))[columns]
    rows = [f"head,{500025 + 50 * i},5700075,{20 + x}" for i, x in zip(columns, rise, strict=True)]
    (tmp_path / "heads.csv").write_text("\n".join(["kind,easting,northing,value", *rows]))
    (tmp_path / "config.py").write_text(ONE_K.format(path=str(tmp_path / "mfsim.nam")))
    files = f"--input={tmp_path / 'heads.csv'}", f"--output={tmp_path / 'out.npz'}"
    options = f"--noise={noise}", "--method=laplace", "--samples=400"
    status, _, errors = command("invert", f"--config={tmp_path / 'config.py'}", *files, *options)
    assert status == 0, errors
    log_k = np.load(tmp_path / "out.npz")["log_k"].reshape(400, -1)[:, 0]
    std = noise / np.linalg.norm(rise)  # the prior's is 1, about a K of 1
    assert log_k.mean() == pytest.approx(np.log(true_k), abs=std / 2)
    assert log_k.std() == pytest.approx(std, rel=0.15)


@pytest.mark.parametrize("name", ["out.html", "out.png", "out.checkpoint.npz"])
def test_no_companion_replaces_the_observations(site, command, name):
    Path(name).write_text(HEADER)
    status, _, errors = command(*INVERT, f"--input={name}", "--overwrite")
    assert status == 1 and "would replace the input" in errors and Path(name).read_text() == HEADER


@pytest.mark.parametrize(
    "flags",
    [
        (),
        ("--config=a", "--workdir=b"),
        ("--workdir=b",),
        ("--workdir=b", "--noise=1", "--method=nuts"),
    ],
)
def test_invert_takes_a_config_or_a_run(command, flags):
    with pytest.raises(SystemExit):
        command("invert", "--input=a.csv", "--output=b.npz", *flags)


def test_a_run_saves_no_inference_keys():
    changed = pcdl.get_config(None, {"inference.samples": 5, "inference.forecast": "absent.py:f"})
    assert as_json(resolve(changed)) == as_json(resolve(pcdl.get_config()))


def test_two_commands_cannot_share_an_output(site, command):
    site("head,250,150,,,48,0.3")
    Path("out.checkpoint.npz").write_text("the first command's")
    with outputs.guarding(Path("out.h5"), None):
        status, _, errors = command(*INVERT, "--overwrite")
    assert status == 1 and "another process" in errors
    assert Path("out.checkpoint.npz").read_text() == "the first command's"


NAMES = "уровень воды", "水位", "जल स्तर", "area (m²)", "area (m³)"
NAMED = f"""
def forecast(fields, k, grid):
    numbers = {{name: fields["pressure"][0, 0] + i for i, name in enumerate({NAMES})}}
    return numbers | {{"降深": 50 - fields["pressure"]}}
"""


@pytest.mark.slow
def test_names_in_any_script_survive_in_every_format(site, command, monkeypatch):
    site("head,250,150,,,48,0.3")
    Path("site.py").write_text(CONFIG + NAMED, encoding="utf-8")
    monkeypatch.setattr(inversion, "invert", once(inversion.invert))
    for suffix in ("npz", "h5", "mat", "tif", "vti", "vtk"):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Glyph")
            assert command(*INVERT[:-1], f"--output=out.{suffix}")[0] == 0
    result = np.load("out.npz")
    stems = ["уровень_воды", "水位", "जल_स्तर", "area_m", "area_m_"]
    medians = np.array([result[f"{stem}_p50"] for stem in stems])
    np.testing.assert_allclose(medians - medians[0], np.arange(5), atol=1e-4)
    with h5py.File("out.h5") as store, rasterio.open("out.tif") as raster:
        assert [store[f"{stem}_p50"][()] for stem in stems] == list(medians)
        assert [float(raster.tags()[f"{stem}_p50"]) for stem in stems] == list(medians)
        assert "降深_p10" in raster.descriptions
    matlab = loadmat("out.mat", squeeze_me=True)
    renamed = dict(np.char.strip([matlab["given_names"], matlab["array_names"]]).T)
    assert [matlab[f"{renamed[name]}_p50"] for name in NAMES] == list(medians)
    assert 'Name="降深_p10"' in Path("out.vti").read_text("utf-8")
    assert quote("降深_p10").encode() in Path("out.vtk").read_bytes()
    assert all(name in Path("out.html").read_text("utf-8") for name in (*NAMES, "降深"))


def once(function):
    """Return a function that gives its first result again."""
    results = []

    def call(*arguments):
        if not results:
            results.append(function(*arguments))
        return results[0]

    return call


@pytest.mark.slow
def test_a_flux_that_is_observed_on_a_map_is_positive_to_the_north(site, command):
    Path("table.csv").write_text("kind,easting,northing,value,noise\nflux_y,1450,1850,0,100\n")
    assert command(*INVERT, "--config.grid.georeference=(1000, 2000)")[0] == 0
    result = np.load("out.npz")  # whose fields keep the grid's own axes
    assert np.median(result["readings"]) == pytest.approx(-result["flux_y_p50"][1, 4], rel=1e-3)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("kind,x,y,value,noise\nhead (m),1,1,10,0.1\nhead (ft),2,2,32.8,0.3", "ft"),
        ("kind,x,y,date,time,value,noise\nhead,10,20,2024-03-01,0.5,40.5,0.1", "date"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(site, command, table, cause):
    Path("table.csv").write_text(table)
    status, _, errors = command(*INVERT, "--config.time.times=0.5,1")
    assert status == 1 and cause in errors and not Path("out.npz").exists()


def test_the_shipped_observations_can_be_read():
    table = read_mixed_observations(SHIPPED / "wellfield.csv", ReadOptions(), 2, False)
    assert set(table.kinds) == {"head", "ln_K", "well_rate", "well_pressure"}


def test_maps_mark_sensors_and_wells_in_their_own_layers_and_coordinates():
    grid = pcdl.Grid(2, 4, 400.0, 100.0, "cell", layers=9, depth=9.0)
    wells = {"P": {"column": 3, "row": 0, "layers": (0,)}}
    marks = maps.Marks({"head": np.array([[20.0, 90.0, 4.5]])}, wells)
    top, middle = maps.draw([maps.on_one_scale({"z": grid.z})], grid, marks, 2).axes
    assert "layer 4" in middle.get_title() and middle.get_aspect() == 1
    assert (top.get_xlim(), top.get_ylim()) == ((0, 400), (100, 0))
    offsets = [[x.get_offsets().tolist() for x in axes.collections] for axes in (top, middle)]
    assert offsets == [[[[350, 25]]], [[[20, 90]]]]
