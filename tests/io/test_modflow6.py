"""Whole MODFLOW 6 models, against MODFLOW's own heads."""

import json
import shutil

import jax
import numpy as np
import pytest
from flopy import mf6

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
    assert_solved(simulate(SHIPPED / "freyberg" / "mfsim.nam"), tmp_path, exact, 1e-3)


@slow
@pytest.mark.parametrize(("name", "atol"), [("valley_steady", 1e-3), ("valley_pumped", 0.02)])
def test_the_valley(name, atol, simulate, tmp_path, fixtures, optimised):
    exact = np.load(fixtures / "modflow" / name / "heads.npz")["head"]
    assert_solved(simulate(fixtures / "modflow" / name / "mfsim.nam"), tmp_path, exact, atol)


@slow
@pytest.mark.parametrize("name", variants.VARIANTS)
def test_each_supported_option(name, simulate, tmp_path):
    path, exact = variants.written(variants.VARIANTS[name](tmp_path)), np.load(variants.HEADS)[name]
    assert_solved(simulate(path), tmp_path, exact, 3e-3 if len(exact) > 1 else 1e-5)


def with_package(package, **options):
    def build(folder):
        package(model := variants.base(folder), **options)
        return model

    return build


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (with_package(mf6.ModflowGwfevta), "the package EVTA"),
        (
            with_package(mf6.ModflowGwfhfb, stress_period_data=[((0, 1, 1), (0, 1, 2), 0.1)]),
            "package HFB",
        ),
        (
            with_package(
                mf6.ModflowGwfwel, stress_period_data=[((0, 1, 1), -1)], auto_flow_reduce=0.1
            ),
            "option AUTO_FLOW_REDUCE of WEL",
        ),
        (
            with_package(mf6.ModflowGwfrcha, auxiliary=["m"], auxmultname="m", aux=[2.0]),
            "option AUXMULTNAME of RCHA",
        ),
        (lambda folder: variants.base(folder, npf={"xt3doptions": True}), "option XT3D of NPF"),
        (
            lambda folder: variants.base(folder, npf={"angle1": 30.0, "k22": 1.0}),
            "option ANGLE1 of NPF",
        ),
        (lambda folder: variants.base(folder, npf={"perched": True}), "option PERCHED of NPF"),
        (lambda folder: variants.base(folder, dis={"idomain": [-1, 1]}), "IDOMAIN below 0"),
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
