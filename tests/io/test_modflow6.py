"""Whole MODFLOW 6 models, against MODFLOW's own heads."""

import json
import shutil

import jax
import numpy as np
import pytest
from flopy import mf6
from scipy.ndimage import gaussian_filter

import pcdl
from pcdl.app.config.configs import SHIPPED
from tests.io import modflow_variants as variants

slow = pytest.mark.slow


@pytest.fixture
def simulate(command, tmp_path):
    def run(path, *flags):
        return command("simulate", f"--input={path}", f"--output={tmp_path / 'o.npz'}", *flags)

    return run


def assert_solved(result, folder, exact, atol):
    status, out, error = result
    assert status == 0, error
    found = np.load(folder / "o.npz")["head"]
    np.testing.assert_allclose(found, exact, atol=atol, rtol=0)
    budget = json.loads(out)["budget"]
    gained, lost = (
        sum(np.array(x) for n, x in budget.items() if n.endswith(way)) for way in ("_in", "_out")
    )
    np.testing.assert_allclose(gained, lost, rtol=1e-4)


@slow
def test_freyberg(simulate, tmp_path, fixtures):
    exact = np.load(fixtures / "modflow" / "freyberg_heads.npz")["head"]
    assert_solved(simulate(SHIPPED / "freyberg" / "mfsim.nam"), tmp_path, exact, 1e-6)


@slow
@pytest.mark.parametrize("name", ["valley_steady", "valley_pumped"])
def test_the_valley(name, simulate, tmp_path, fixtures, optimised):
    exact = np.load(fixtures / "modflow" / name / "heads.npz")["head"]
    assert_solved(simulate(fixtures / "modflow" / name / "mfsim.nam"), tmp_path, exact, 1e-6)


@slow
@pytest.mark.parametrize("name", variants.VARIANTS)
def test_heads_budgets_and_observations_are_modflows(name, tmp_path):
    aquifer = pcdl.read_modflow(variants.written(variants.VARIANTS[name](tmp_path)))
    with jax.enable_x64():
        solution = pcdl.solve(aquifer.problem, aquifer.k)
        variants.assert_agrees(aquifer, solution, variants.stored(name))


@slow
def test_the_command_writes_the_streams(simulate, tmp_path):
    exact = variants.stored("streams")
    result = simulate(variants.written(variants.streams(tmp_path / "model")))
    assert_solved(result, tmp_path, exact["head"], 1e-6)
    found = np.load(tmp_path / "o.npz")
    np.testing.assert_allclose(found["stream_stage"][:, 5], exact["obs.stage5"], atol=1e-6)
    np.testing.assert_allclose(found["streams_rates"][:, 5], exact["obs.sfr5"], atol=1e-4)
    assert found["stream_cells"][5].tolist() == [0, 2, 1] and np.nansum(found["dry"]) == 0


@slow
def test_dry_cells_keep_their_heads_and_are_marked(simulate, tmp_path):
    model = variants.base(tmp_path, newtonoptions="newton")
    mf6.ModflowGwfchd(model, stress_period_data=[((1, i, 0), 5.0) for i in range(5)])
    status, out, _ = simulate(variants.written(model))
    found = np.load(tmp_path / "o.npz")
    dry, head = found["dry"][0], found["head"][0]
    assert status == 0 and json.loads(out)["dry_cells"] == [np.nansum(dry)]
    assert dry[0, 1:4].all() and not dry[1, :4].any()
    np.testing.assert_allclose(head[0, 1:4, :5], head[1, 1:4, :5], atol=0.05)


def test_the_date_the_place_and_the_units_are_read(tmp_path):
    model = variants.ratios_and_arrays(tmp_path)
    model.dis.length_units = "FEET"
    aquifer = pcdl.read_modflow(variants.written(model))
    assert aquifer.time_of("2021-03-11T18:00") == 10.5
    assert aquifer.source.origin == (500, 70, 30) and aquifer.source.length_unit == "ft"


def test_an_observation_that_cannot_be_computed_says_why(tmp_path):
    model = variants.base(tmp_path)
    variants.observe(model.riv, ("moved", "to-mvr", (0, 2, 5)), ("none", "riv", (0, 1, 1)))
    mf6.ModflowGwfrcha(model, recharge=1e-3)
    rain = mf6.ModflowGwfrch(model, stress_period_data=[((0, 1, 1), 1e-3)], pname="rain")
    variants.observe(rain, ("shared", "rch", (0, 1, 1)), ("twice", "rch", (0, 1, 1)))
    mf6.ModflowUtlobs(model, continuous={"a.csv": [("twice", "head", (0, 1, 1))]})
    found = pcdl.read_modflow(variants.written(model)).source.observations
    causes = {"moved": "TO-MVR", "none": "never lists", "shared": "total", "twice": "several"}
    assert all(cause in found[name] for name, cause in causes.items())


def test_a_name_may_begin_as_a_block_does(tmp_path):
    model, names = variants.base(tmp_path), ["beginning", "end_well"]
    mf6.ModflowUtlobs(model, continuous={"a.csv": [(x, "head", (0, 1, 1)) for x in names]})
    assert set(names) <= set(pcdl.read_modflow(variants.written(model)).source.observations)


@pytest.mark.parametrize(
    ("times", "message"), [((0.5, 2), "starts after time 0"), ((0, 3, 2), "times that increase")]
)
def test_a_faulty_series_is_named(times, message, tmp_path):
    model = variants.base(tmp_path)
    wel = mf6.ModflowGwfwel(model, stress_period_data=[((0, 1, 1), "q")])
    names = {"time_series_namerecord": "q", "interpolation_methodrecord": "linear"}
    wel.ts.initialize(filename="q.ts", timeseries=[(time, -1) for time in times], **names)
    with pytest.raises(pcdl.PcdlError, match=f"the series q .*{message}"):
        pcdl.read_modflow(variants.written(model))


def with_adaptive_steps(folder):
    model = variants.base(folder)
    model.simulation.tdis.ats.initialize(maxats=1, perioddata=[(0, 0.1, 0.01, 1, 2, 5)])
    return model


def with_ignored_barriers(folder):
    variants.barriers(model := variants.base(folder, npf={"icelltype": 2}))
    return model


def with_package(package, **options):
    def build(folder):
        package(model := variants.base(folder), **options)
        return model

    return build


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (with_package(mf6.ModflowGwfbuy, nrhospecies=1), "the package BUY"),
        (with_package(mf6.ModflowGwfwel, maxbound=1, mover=True), "option MOVER of WEL"),
        (with_adaptive_steps, "option ATS of TDIS"),
        (with_ignored_barriers, "HFB with an ICELLTYPE above 1"),
        (lambda folder: variants.base(folder, npf={"xt3doptions": True}), "option XT3D of NPF"),
        (
            lambda folder: variants.base(folder, npf={"angle1": 30.0, "k22": 1.0}),
            "option ANGLE1 of NPF",
        ),
        pytest.param(
            with_package(mf6.ModflowGwfghb, stress_period_data=[((1, 1, 1), 1, 1e4)]),
            "in period 1 the aquifer goes dry in",
            marks=slow,
        ),
    ],
)
def test_what_is_not_applied_is_refused_by_name(build, message, simulate, tmp_path):
    status, _, error = simulate(variants.written(build(tmp_path)))
    assert status and message in error and not (tmp_path / "o.npz").exists()
    assert "pcdl invert --simulator=mf6" in error


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("freyberg.npf", "SAVE_FLOWS", "LATER_OPTION 3", "the option LATER_OPTION of NPF"),
        ("freyberg.nam", "WEL6", "NEW6", "the package NEW6"),
        ("freyberg.npf", "1.4519e-04", "abc", "FloPy failed"),
    ],
)
def test_what_flopy_cannot_read_is_refused(file, old, new, message, tmp_path):
    path = shutil.copytree(SHIPPED / "freyberg", tmp_path / "model") / file
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.read_modflow(path.parent)


def test_several_flow_models_are_refused_with_no_route_that_would_refuse_them_too(tmp_path):
    path = shutil.copytree(SHIPPED / "freyberg", tmp_path / "model") / "mfsim.nam"
    path.write_text("BEGIN MODELS\nGWF6 freyberg.nam a\ngwf6 freyberg.nam b\nEND MODELS\n")
    with pytest.raises(pcdl.PcdlError, match=r"one GWF6 model, and this simulation has 2$"):
        pcdl.read_modflow(path)


@slow
def test_a_model_with_many_dry_cells_is_solved_for_rough_k(shared, optimised):
    aquifer = pcdl.read_modflow(shared / "modflow_suite" / "ex-gwf-nwt-p03b")
    for seed in (1, 4, 5):  # which failed with looser linear solves
        field = gaussian_filter(np.random.default_rng(seed).normal(size=aquifer.k.shape), 2)
        k = aquifer.k * np.exp((field - field.mean()) / field.std())
        assert pcdl.solve(aquifer.problem, k).converged


def test_a_grid_of_vertices_is_refused(tmp_path):
    (model := variants.base(tmp_path)).remove_package("dis")
    for name in ("npf", "riv", "ic"):
        model.remove_package(name)
    vertices, cells = [(0, 0, 0), (1, 0, 1), (2, 1, 0)], [(0, 0.3, 0.3, 3, 0, 1, 2)]
    mf6.ModflowGwfdisv(
        model, nlay=1, ncpl=1, nvert=3, top=1, botm=0, vertices=vertices, cell2d=cells
    )
    with pytest.raises(pcdl.PcdlError, match="the package DISV"):
        pcdl.read_modflow(variants.written(model))


def without_blank_lines(folder, package):
    """Write a model whose stress is on, then off, then moved, with its blocks back to back."""
    model = variants.base(folder, periods=[(1, 1, 1)] * 3)
    values = {"wel": "-162", "drn": "15 2", "chd": "17"}[package]
    getattr(mf6, f"ModflowGwf{package}")(model, maxbound=12)
    path = variants.written(model)
    blocks = {1: f"1 2 5 {values}\n", 2: "", 3: f"2 4 4 {values}\n"}
    periods = "".join(f"BEGIN PERIOD {n}\n{rows}END PERIOD\n" for n, rows in blocks.items())
    (folder / f"m.{package}").write_text(
        f"BEGIN DIMENSIONS\nMAXBOUND 12\nEND DIMENSIONS\n{periods}"
    )
    return path


@pytest.mark.parametrize(
    ("package", "kind"), [("wel", "wells"), ("drn", "drains"), ("chd", "fixed_heads")]
)
def test_a_period_that_follows_a_list_with_no_blank_line_is_applied(package, kind, tmp_path):
    periods = pcdl.read_modflow(without_blank_lines(tmp_path, package)).periods
    cells = [[tuple(row[:3]) for row in getattr(period, kind)] for period in periods]
    assert cells == [[(0, 1, 4)], [], [(1, 3, 3)]]


def test_a_period_that_flopy_drops_is_refused(tmp_path, monkeypatch):
    path, load = without_blank_lines(tmp_path, "wel"), mf6.MFSimulation.load

    def dropping(**options):
        simulation = load(**options)
        del simulation.get_model().wel.blocks["period"].block_headers[1]
        return simulation

    monkeypatch.setattr(mf6.MFSimulation, "load", dropping)
    with pytest.raises(pcdl.PcdlError, match=r"PERIOD 2 of m\.wel"):
        pcdl.read_modflow(path)


def with_list(folder, name, content):
    """Write a model whose first period takes its wells from another file."""
    path = without_blank_lines(folder / "model", "wel")
    wells = path.parent / "m.wel"
    wells.write_text(wells.read_text().replace("1 2 5 -162", f"open/close,'{name}'"))
    (path.parent / name).write_text(content)
    return path


@pytest.mark.parametrize("content", ["", "\n", "# no pumping\n", "  ! none\n\n// at all"])
def test_an_external_list_may_be_empty(content, tmp_path):
    periods = pcdl.read_modflow(with_list(tmp_path, "w 1.txt", content)).periods
    assert [len(period.wells) for period in periods] == [0, 0, 1]


@pytest.mark.parametrize("way", ["relative", "absolute", "link", "package"])
def test_a_models_files_lie_in_its_folder_or_in_the_root(way, tmp_path):
    name = {"relative": "../w.txt", "absolute": tmp_path / "w.txt"}.get(way, "w.txt")
    path = with_list(tmp_path, name, "1 2 5 -162\n")
    if way == "link":
        (path.parent / name).symlink_to((path.parent / name).rename(tmp_path / name))
    if way == "package":
        (path.parent / "m.npf").rename(tmp_path / "m.npf")
        names = path.parent / "m.nam"
        names.write_text(names.read_text().replace("m.npf", "../m.npf"))
    with pytest.raises(pcdl.PcdlError, match=r"outside the model's folder.*--include_root"):
        pcdl.read_modflow(path)
    assert pcdl.read_modflow(path, include_root=tmp_path).periods[0].wells[0][-1] == -162


@pytest.mark.slow
def test_the_command_takes_the_root(simulate, tmp_path):
    path = with_list(tmp_path, "../w.txt", "1 2 5 -1\n")
    wells = path.parent / "m.wel"
    wells.write_text(wells.read_text().replace("-162", "-1"))  # which leaves no cell dry
    assert "outside the model's folder" in simulate(path)[2]
    status, _, error = simulate(path, f"--include_root={tmp_path}")
    assert status == 0, error


def test_a_file_that_is_cut_short_or_names_itself_is_refused(tmp_path):
    path = with_list(tmp_path, "w.txt", "OPEN/CLOSE w.txt\n")
    with pytest.raises(pcdl.PcdlError, match="names itself"):
        pcdl.read_modflow(path)
    (path.parent / "m.wel").write_text("BEGIN PERIOD 1\n")
    with pytest.raises(pcdl.PcdlError, match="PERIOD has no END"):
        pcdl.read_modflow(path)


@pytest.mark.parametrize(("factor", "k"), [("0.0", 3), ("-0D0", 3), ("0.5", 1.5)])
def test_a_factor_of_zero_leaves_an_array_unscaled(factor, k, tmp_path):
    path = variants.written(variants.base(tmp_path))
    values = "3.0\n" * np.size(pcdl.read_modflow(path).k)
    array = f"ICELLTYPE\nCONSTANT 0\nK\nINTERNAL FACTOR {factor}\n{values}"
    (tmp_path / "m.npf").write_text(f"BEGIN GRIDDATA\n{array}END GRIDDATA\n")
    aquifer = pcdl.read_modflow(path)
    np.testing.assert_array_equal(aquifer.k[aquifer.grid.active], k)


@pytest.mark.parametrize(
    ("row", "values"),
    [
        ("3*5.33 2*1.5D+00 2", [5.33] * 3 + [1.5, 1.5, 2]),
        ("1,2\t3 4d0, .5-1 6", [1, 2, 3, 4, 0.05, 6]),
    ],
)
def test_arrays_may_be_spelt_as_in_fortran(row, values, tmp_path):
    path = variants.written(variants.base(tmp_path))
    array = "ICELLTYPE\nCONSTANT 0\nK\nINTERNAL\n" + f"{row}\n" * 10
    (tmp_path / "m.npf").write_text(f"BEGIN GRIDDATA\n{array}END GRIDDATA\n")
    np.testing.assert_array_equal(pcdl.read_modflow(path).k[1, 2], values)


def test_lists_and_series_may_be_written_by_hand(tmp_path):
    path = without_blank_lines(tmp_path, "wel")
    (tmp_path / "q.ts").write_text(
        "begin attributes\nnames 'Q1' Q2\nmethods linear stepwise\nsfac 2d0\nend attributes\n"
        "begin timeseries\n0 -1 -2\n0.5,-4,-8 # a remark\n3 -4 -1\nend timeseries\n"
    )
    (tmp_path / "m.wel").write_text(
        "begin options\nboundnames\nts6 filein q.ts\nend options\n"
        "begin dimensions\nmaxbound 3\nend dimensions\n"
        "begin period 1\n2 2 2 q1 'Well One'\n2 3 3 -1.5D1 b ! note\n2 3 4 Q2\nend period\n"
    )
    first = pcdl.read_modflow(path).periods[0]
    assert first.wells[:, -1].tolist() == [-6.5, -15, -10]
    assert [label.name for label in first.labels["wells"]] == ["well one", "b", ""]


def test_too_many_repeats_are_refused(tmp_path):
    path = variants.written(variants.base(tmp_path))
    (tmp_path / "m.npf").write_text("BEGIN GRIDDATA\nK\nINTERNAL\n9999999999*1\nEND GRIDDATA\n")
    with pytest.raises(pcdl.PcdlError, match="line 4: the files repeat over"):
        pcdl.read_modflow(path)


def test_paths_may_be_written_as_on_windows(tmp_path):
    path = with_list(tmp_path, r".\lists\w.txt", "")
    (path.parent / "Lists").mkdir()
    (path.parent / "Lists" / "W.TXT").write_text("1 2 5 -162\n")
    assert pcdl.read_modflow(path).periods[0].wells.tolist() == [[0, 1, 4, -162]]


def test_other_name_files_and_flags_are_explained(simulate, tmp_path):
    (tmp_path / "old.nam").write_text("LIST 2 old.list\nDIS 11 old.dis\nBAS6 13 old.bas\n")
    assert "MODFLOW-2005" in (error := simulate(tmp_path / "old.nam")[2]) and "mf5to6" in error
    assert "simulation's mfsim.nam" in simulate(SHIPPED / "freyberg" / "freyberg.nam")[2]
    assert "takes no --flow" in simulate(SHIPPED / "freyberg" / "mfsim.nam", "--flow=x")[2]


@slow
def test_an_aquifer_built_in_python_has_dupuits_water_table_and_its_gradient():
    grid = pcdl.Grid(1, 41, 410.0, 10.0, "cell")
    period = pcdl.StressPeriod(steady=True, fixed_heads=[(0, 0, 20), (0, 40, 15)], recharge=1e-8)
    aquifer = pcdl.Aquifer(grid, 30.0, 0.0, 1e-5, [period], unconfined=True)

    def heads(factor):
        return pcdl.solve(aquifer.problem, {"recharge_factor": factor})["head"][0]

    x = grid.x[0] - 5
    mound = 1e-3 * x * (400 - x)
    exact = np.sqrt(400 - 175 * x / 400 + mound)
    np.testing.assert_allclose(heads(1.0), exact, atol=2e-3)
    assert jax.grad(lambda f: heads(f)[20])(1.0) == pytest.approx(
        mound[20] / exact[20] / 2, rel=2e-3
    )


@pytest.mark.parametrize(
    ("stresses", "changes", "message"),
    [
        ({"wells": [(3, 0, -1)]}, {}, "row 3, column 0 .* is not in the grid"),
        ({"rivers": [(0, 0, 1, 1)]}, {}, "row, column, stage, conductance, bottom"),
        ({"fixed_heads": ()}, {}, "heads are not unique"),
        ({}, {"bottom": 11.0}, "the bottom is not below the top in 6 of the cells"),
        ({}, {"k": np.ones(5)}, "fitting k to the grid's shape"),
        ({}, {"unconfined": True, "initial": -1.0}, "leaves the cell dry"),
    ],
)
def test_an_ill_posed_aquifer_is_named(stresses, changes, message):
    period = pcdl.StressPeriod(steady=True, **{"fixed_heads": [(0, 0, 5)]} | stresses)
    given = {"top": 10.0, "bottom": 0.0, "k": 1.0, "periods": [period]} | changes
    with pytest.raises(pcdl.PcdlError, match=message):
        pcdl.Aquifer(pcdl.Grid(3, 2, centring="cell"), **given)
