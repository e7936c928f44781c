"""Decks and images with known results.

The rates of decks are those of OPM Flow 2026.4. The effective permeabilities are those of a
two-point solve in SciPy.
"""

import json
from xml.etree import ElementTree

import numpy as np
import pytest

import pcdl
from pcdl.app.config.resolve import resolve
from pcdl.app.records import training_grid
from pcdl.errors import PcdlError, PcdlWarning

slow = pytest.mark.slow


@pytest.fixture
def models(fixtures):
    return fixtures / "models"


@pytest.fixture
def simulate(command, models, tmp_path):
    def run(line, output="o.npz"):
        name, *flags = str(line).split()
        files = f"--input={models / name}", f"--output={tmp_path / output}"
        status, text, errors = command("simulate", *files, *flags)
        assert status == 0, errors
        return json.loads(text), errors

    return run


@pytest.fixture
def edited(models, tmp_path):
    """The plain deck, with some text added before a keyword."""

    def write(keyword, text):
        deck = (models / "deck_gridunit_a.DATA").read_text().replace("GRIDUNIT\n FEET /\n", "")
        (tmp_path / "CASE.DATA").write_text(deck.replace(keyword, f"{text}\n/\n{keyword}"))
        return tmp_path / "CASE.DATA"

    return write


@pytest.mark.parametrize(
    ("name", "rate", "warning"),
    [
        ("gridunit_a", 25.302, ""),
        ("porv_a", 35.623, ""),
        ("multipliers_a", 36.839, ""),
        ("connections_a", 23.716, ""),
        ("zero_k_a", 58.38, ""),
        ("history_a", 50, ""),
        ("limits_a", 73.482, "I1 is held at its BHP limit of 260 bar"),
        ("late_wells_a", 73.482, "report step 2"),
    ],
)
@pytest.mark.slow
def test_decks(simulate, name, rate, warning):
    summary, errors = simulate(f"deck_{name}.DATA")
    assert summary["water_rates"]["I1"] == [pytest.approx(rate, rel=3e-5)]
    assert warning in errors and bool(warning) == bool(errors)


@pytest.mark.slow
def test_rates_alone_fix_the_differences_of_pressure(simulate):
    summary, errors = simulate("deck_rates_only_a.DATA")
    (injector,), (producer,) = summary["well_pressures"].values()
    assert injector - producer == pytest.approx(13.61, abs=0.005) and "250 bar" in errors
    assert summary["water_rates"] == {"I1": [pytest.approx(50)], "P1": [pytest.approx(-50)]}


@pytest.mark.parametrize(
    ("name", "pressures"),
    [
        ("well_list", {"I1": 300, "P1": 100}),
        ("default_bhp", {"I1": 300, "P1": 1.01325}),
        ("welopen", {"I1": 300}),
    ],
)
def test_which_wells_flow(models, name, pressures):
    record = pcdl.read_record(models / f"deck_{name}.DATA")
    assert {n: well.pressure for n, well in record.wells.items()} == pressures
    assert not record.left_out


BACKWARDS = "WELSPECS\nP2 G 3 2 1* WATER /\n/\nCOMPDAT\nP2 2* 1 1 OPEN 2* 0.2 /\n/\nWCONPROD\n"


@slow
@pytest.mark.parametrize(
    ("keyword", "text", "rate"),
    [
        ("PROPS", "MULTX\n30*0.1 30*2 /\nMULTY\n60*0.5 /\nMULTZ\n20*0 40*0.3", 41.5847),
        ("PROPS", "MULTX-\n7*0.1 53*1 /\nEQUALS\nMULTY- 0 2 5 3 3 1 3 /", 34.6492),
        ("PROPS", "MULTX\n60*0.5 /\nEDIT\nMULTX\n60*0.2", 20.0742),
        ("PROPS", "EDIT\nMULTIPLY\nTRANY 0.1 1 3 /", 52.9632),
        ("PROPS", "NTG\n20*0.2 7*1 0 12*1 20*0.6", 45.0347),
        ("PROPS", "EQUALS\nMULTPV 0 3 3 1 3 1 3 /", 35.6225),
        ("PROPS", "EQUALS\nPERMX 0 3 3 1 3 1 3 /\nPERMY 0 1 1 1 1 2 2 /", 32.0234),
        ("COPY", "EQUALS\nPERMX 0 3 3 1 3 1 3 /", 35.6225),
        ("TSTEP", "COMPDAT\nI1 2* 2 2 OPEN 2* 0.5 1* 3 /\nI1 2* 3 3 OPEN 1* 0.7 0.2 /", 68.3314),
        (
            "TSTEP",
            "COMPDAT\nI1 2* 2 2 OPEN 2* .2 50 1 /\nP1 2* 1 3 OPEN 2* .2 1* 1 2* 30 /",
            60.6084,
        ),
        ("TSTEP", "WCONINJH\nI1 WATER OPEN 30 400 /", 30),
        ("TSTEP", "WCONHIST\nP1 OPEN RESV 0 20 0 /", 20),
        ("TSTEP", "WCONPROD\nP1 OPEN BHP 1* 20 3* 240 /", 20),
        (
            "TSTEP",
            "WCONINJE\nI1 WATER OPEN RATE 30 /\n/\nWCONPROD\nP1 OPEN WRAT 1* 60 3* 200 /",
            30,
        ),
        ("TSTEP", "WELOPEN\nP1 SHUT 0 0 3 /\nI1 SHUT 3* 1 1 /", 57.405),
        ("TSTEP", "WLIST\n'*A' NEW I1 P1 /\n'*A' DEL I1 /\n/\nWELTARG\n'*A' BHP 250 /", 36.7408),
        ("TSTEP", BACKWARDS + "P2 OPEN BHP 5* 259 /", 73.4816),
    ],
)
def test_other_decks_of_those_kinds(simulate, edited, keyword, text, rate):
    summary, errors = simulate(edited(keyword, text))
    assert summary["water_rates"]["I1"] == [pytest.approx(rate, rel=1e-5)]
    assert "without" not in errors


@slow
@pytest.mark.parametrize("flags", ["", "--layer=1"])
def test_the_iterative_solver_agrees_on_faces_and_connections(simulate, edited, flags):
    path = edited("PROPS", "MULTX\n30*0.1 0 29*2 /\nEQUALS\nPERMZ 0 /")
    path.write_text(path.read_text().replace("OPEN 2* 0.2", "OPEN 1* 4 0.2", 1))
    direct, iterative = (simulate(f"{path} {flags} {x}")[0] for x in ("", "--tolerance=1e-8"))
    assert iterative["water_rates"]["I1"] == pytest.approx(direct["water_rates"]["I1"], rel=1e-6)


@slow
def test_darcy_takes_a_records_wells(models):
    record = pcdl.read_record(models / "deck_connections_a.DATA")
    grid = pcdl.Grid(4, 5, 100, 80, "cell", {"pressure": {}}, layers=3, depth=12)
    problem = pcdl.Problem(grid, pcdl.physics.Darcy(wells=record.wells))
    for scaled in (problem, problem.dimensionless(record.values)):
        rates = pcdl.solve(scaled, record.values[0])["well_rates"] * record.units.darcy
        np.testing.assert_allclose(rates, [23.716, -23.716], rtol=1e-3)


@pytest.mark.parametrize(
    ("line", "permeability"),
    [
        ("ij_mesh_a.npz --flow=x", 1.4675),
        ("pixels_a.png --values=0.001,1 --flow=x", 0.0066291),
        ("voxels_a.tif --values=0.01,1 --flow=z --centring=cell", 0.40701),
    ],
)
def test_arrays_and_images(simulate, line, permeability):
    summary, errors = simulate(f"{line} --refinement=1")
    assert summary["effective_permeability"] == [pytest.approx(permeability, rel=5e-5)]
    assert not errors


@pytest.mark.slow
def test_no_path_gives_no_flow(simulate, edited):
    sealed = edited("PROPS", "EQUALS\nPERMZ 0 4* 1 1 /")
    for line in (
        "no_path_a.tif --values=1,1 --nodata=0 --flow=z --centring=cell --refinement=1",
        f"{sealed} --flow=z",
    ):
        summary, errors = simulate(line)
        assert summary["effective_permeability"] == summary["total_flow"] == [0]
        assert "no path joins" in errors and "divide" not in errors
    with pytest.warns(PcdlWarning, match="no path joins"):
        closed = pcdl.simulate(np.ma.masked_equal(np.pad(np.ones((2, 2)), 1), 0))
    assert closed["effective_permeability"] == 0 and np.isnan(closed["pressure"]).all()


@slow
def test_a_resampled_field_has_no_bounds(pretrained, models):
    with pytest.warns(PcdlWarning, match="withheld"):
        result = pretrained.predict(np.load(models / "resample_a.npy"), resample=True, level=0.9)
    assert not [name for name in result if name.endswith(("bound", "lower", "upper"))]
    assert "error_bound" in pretrained.predict(np.ones((32, 32)), resample=True)


def test_a_raster_keeps_its_corner(simulate, models, tmp_path):
    simulate("site.asc --flow=x --refinement=1", "site.vti")
    image = ElementTree.parse(tmp_path / "site.vti").find("ImageData")
    assert image.get("Origin") == "500000 5700000 0"
    simulate("site.asc --flow=x --refinement=1", "site.tif")
    found = pcdl.read_record(tmp_path / "site.tif", column=0)
    assert found.georeference[:2] == (500000, 5700300)
    assert found.values[0, :, 0].tolist() == [100, 10, 1]


def test_training_keeps_a_files_place_and_the_shape_of_its_pixels(models):
    config = pcdl.get_config(None, {"grid.rows": 3, "grid.columns": 4})
    settings = training_grid(pcdl.read_record(models / "site.asc"), config)
    assert settings["grid.georeference"][:2] == [500000, 5700300]
    config.grid.update(rows=12, columns=20)
    image = pcdl.read_record(models / "pixels_a.png", values=(1, 2))
    assert training_grid(image, config) == {"grid.centring": "cell", "grid.height": 0.6}


def test_a_plane_refuses_a_depth():
    with pytest.raises(PcdlError, match=r"has a depth of 1.*transmissivity"):
        resolve(pcdl.get_config(None, {"grid.depth": 20.0}))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"multipliers": (1, -1)}, "finite factors from 0"),
        ({"multipliers": (np.ones((3, 4)), 1)}, r"\(3, 5\)"),
        ({"multipliers": (1, 1, 1)}, "2 axes"),
        (
            {"wells": {"A": {"row": 0, "column": 0, "radius": 0.01, "rate": 1, "skin": [1, 2]}}},
            "each of its layers",
        ),
    ],
)
def test_malformed_factors_are_refused(settings, cause):
    grid = pcdl.Grid(3, 4, centring="cell", boundaries={"pressure": {"left": 1}})
    with pytest.raises(PcdlError, match=cause):
        pcdl.Problem(grid, pcdl.physics.Darcy(**settings))
