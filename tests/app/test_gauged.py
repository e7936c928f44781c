"""Tables of observations of an aquifer. Most are checked by the cells that they read."""

import re
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

import pcdl
from pcdl import PcdlError, PcdlWarning
from pcdl.app import cli, gauged
from pcdl.equations.aquifers.periods import Label
from pcdl.equations.aquifers.readings import Reading, Source
from pcdl.io.formats import units
from pcdl.io.formats.options import ReadOptions

UTM = (431700.0, 5711700.0)
NAMED = {"p9": Reading("head", np.array([8]), np.ones(1)), "lake": "pcdl has no lakes"}


def model(layers=None, origin=(0.0, 0.0, 0.0), transient=False, **changes):
    """Five rows and six columns of 100 m, with a river in the first column and a well."""
    first = (0,) if layers else ()
    stresses = {
        "recharge": 2e-4,
        "rivers": [(*first, row, 0, 15.0, 200.0, 12.0) for row in range(5)],
        "wells": [(layers - 1, 1, 4, -100.0) if layers else (1, 4, -100.0)],
        "labels": {"rivers": [Label("riv", "upper")] * 2 + [Label("riv", "lower")] * 3},
    }
    periods = [
        pcdl.StressPeriod(steady=True, **stresses | {"wells": ()} if transient else stresses)
    ]
    periods += [pcdl.StressPeriod(10.0, steps=5, **stresses)] * transient
    grid = pcdl.Grid(5, 6, 600.0, 500.0, "cell", layers=layers, depth=20.0 if layers else 1.0)
    settings = {"start": datetime(2021, 3, 1), "time_unit": "days", "specific_storage": 1e-4}
    settings |= {"bottom": [10.0, 8.0, 0.0] if layers else 0.0, "k33": 0.01} | changes
    source = Source("", origin, NAMED, length_unit="m")
    return pcdl.Aquifer(grid, top=20.0, k=5.0, periods=periods, source=source, **settings)


@pytest.fixture
def read(tmp_path):
    def read(aquifer, *rows, noise=0.5):
        (tmp_path / "heads.csv").write_text("\n".join(rows) + "\n")
        table = gauged.read_table(tmp_path / "heads.csv", ReadOptions(), aquifer, noise)
        return table, gauged.gauges_of(table, aquifer, {"K": aquifer.k[None]})[1]

    return read


def cells(aquifer, gauges):
    """Return the cell that each gauge reads, which must lie at a cell's centre."""
    readings = [part.reading for gauge in gauges for part in gauge.parts]
    assert all(x.weights.max() > 0.999 for x in readings)
    found = [x.indices[x.weights.argmax()] for x in readings]
    return np.transpose(np.unravel_index(found, aquifer.grid.shape)).tolist()


@pytest.mark.parametrize(
    ("origin", "columns", "first", "second"),
    [
        ((0, 0, 0), "East (m),North (m)", "250,450", "150,150"),
        ((*UTM, 0), "x,y", "250,50", "150,350"),
        ((*UTM, 0), "UTM_X,UTM_Y", "431950,5712150", "431850,5711850"),
        ((*UTM, 15), "easting,northing", "431825.01,5712199.37", "431806.07,5711883.71"),
        ((0, 0, 15), "easting,northing", "125.01,499.37", "106.07,183.71"),
    ],
)
def test_points_are_placed_by_the_models_origin_and_rotation(read, origin, columns, first, second):
    aquifer = model(origin=origin)
    _, gauges = read(aquifer, f"name,{columns},head", f"P1,{first},14.4", f"P3,{second},14.5")
    assert cells(aquifer, gauges) == [[0, 2], [3, 1]]


@pytest.mark.parametrize(
    ("column", "values"),
    [("layer", (1, 3, 2)), ("elevation", (15, 4, 4)), ("depth", (5, 16, 16))],
)
def test_a_level_is_placed_on_the_cells_own_geometry(read, column, values):
    bottom = np.tile(np.reshape([10.0, 8.0, 0.0], (3, 1, 1)), (1, 5, 6))
    bottom[1, 4] = 2.0
    aquifer, points = model(3, bottom=bottom), ("250,450", "350,350", "450,50")
    rows = [f"{point},{value},15.0" for point, value in zip(points, values, strict=True)]
    _, gauges = read(aquifer, f"easting,northing,{column},head", *rows)
    assert cells(aquifer, gauges) == [[0, 0, 2], [2, 1, 3], [1, 4, 4]]


def test_a_name_is_the_models_or_else_a_label(read):
    rows = "name,easting,northing,head", "P9,,,14.1", "p9,250,350,14.1", "other,50,50,14.2"
    assert cells(model(), read(model(), *rows)[1]) == [[1, 2], [1, 2], [4, 0]]


def test_on_a_map_a_flow_is_to_the_north_unless_the_model_names_it(read):
    named = {"face": Reading("flow_y", np.array([8]), np.ones(1))}
    aquifer = replace(model(), source=Source(observations=named))
    rows = "name,kind,easting,northing,value", "face,flow_y,,,1", ",flow_y,250,350,1"
    assert [x.parts[0].reading.weights.sum() for x in read(aquifer, *rows)[1]] == [1, -1]


def test_unweighted_and_missing_rows_are_left_out(read):
    rows = "x,y,head,weight", "50,50,14.1,4", "150,50,15.6,0", "250,50,-9999,4", "350,50,,4"
    with pytest.warns(PcdlWarning, match="lines 4, 5"):
        table, gauges = read(model(), *rows)
    assert (cells(model(), gauges), table.noise.tolist()) == ([[0, 0]], [0.25])


@pytest.mark.parametrize(
    ("columns", "cells"),
    [("time", "2021-03-11 12:00"), ("date,time", "11.03.2021,12:00"), ("time (days)", "10.5")],
)
def test_a_date_counts_from_the_models_start(read, columns, cells):
    _, gauges = read(model(transient=True), f"name,{columns},head", f"P9,{cells},14.4")
    assert gauges[0].time == 10.5


@pytest.mark.parametrize(
    ("settings", "header", "row", "message"),
    [
        ({}, "longitude,latitude,head", "9.003,52.003,14.4", "'longitude' is not understood"),
        ({}, "x,y,head", "431950,5712150,14.4", "name them easting and northing"),
        ({}, "easting,northing,head", "431950,5712150,14.4", "XORIGIN"),
        ({}, "x,y,transmissivity (m2/d)", "50,50,16.4", "'transmissivity (m2/d)' is unknown"),
        ({}, "name,depth to water", "P9,3.5", "'depth to water' is unknown"),
        ({}, "name,kind,value", "P9,K,3.5", "P9 is of head, not K"),
        ({}, "x,y,head (ft)", "50,50,47.2", "in ft, but the model is in m"),
        ({}, "x,y,water level (m bgl)", "50,50,4.2", "is a depth"),
        ({}, "x (km),y (km),head", "0.05,0.05,14.4", "in km, but the model is in m"),
        ({}, "kind,value,unit", "rivers_inflow,3.5,L/s", "the model is in m³/d"),
        ({}, "name,head", "P7,14.4", "'P7' is not in the model's OBS files, which name p9"),
        ({}, "name,value", "lake,14.4", "pcdl has no lakes"),
        ({}, "name,x,y,head", "P9,50,50,14.4", "in another cell"),
        ({}, "name,kind,value", "uper,rivers_inflow,4.5", "one of riv, upper, lower"),
        ({}, "kind,x,y,value", "rivers_inflow,250,50,4.5", "no rivers in the cell"),
        ({"layers": 3}, "x,y,head", "50,50,14.4", "needs a layer"),
        ({"layers": 3}, "x,y,layer,head", "50,50,0,14.4", "from 1 to 3"),
        ({"layers": 3}, "x,y,elevation,head", "50,50,25,14.4", "from 20 down to 0"),
        ({"layers": 3}, "x,y,layer,elevation,head", "50,50,1,4,14.4", "not at that elevation"),
        ({"layers": 3}, "x,y,screen_top,screen_bottom,head", "50,50,4,9,14.4", "not depths"),
        ({"layers": 3}, "x,y,screen_top,head", "50,50,4,14.4", "both screen_top and"),
        ({"layers": 3}, "easting,northing,z,head", "50,50,4,14.4", "z is ambiguous"),
        ({"transient": True}, "name,head", "P9,14.4", "needs a time or a date"),
        ({"transient": True}, "name,time (h),head", "P9,5,14.4", "in h, but the model is in days"),
        ({"transient": True}, "name,date,head", "P9,2020-01-05,14.4", "outside the model's"),
        ({"transient": True, "start": None}, "name,date,head", "P9,2021-03-05,14.4", "no start"),
    ],
)
def test_a_faulty_row_is_refused_with_its_cause(read, settings, header, row, message):
    with pytest.raises(PcdlError, match=re.escape(message)):
        read(model(**settings), header, row)


def test_other_spellings_of_the_models_units_are_accepted():
    same = [("m asl", "m"), ("mAOD", "m"), ("Feet", "ft"), ("d", "days"), ("cfs", "ft³/s")]
    same += [(x, "m³/d") for x in ("m3/day", "m^3/d", "m3 d-1", "m3 per day")]
    assert not any(units.differ(*pair) for pair in same)
    assert units.differ("ft amsl", "m")


def test_screens_times_and_totals_read_the_solution(tmp_path):
    aquifer = model(3, transient=True, unconfined=[True, False, False], specific_yield=0.1)
    (tmp_path / "table.csv").write_text(
        "kind,name,x,y,screen_top,screen_bottom,time,value\n"
        "head,,450,150,19,5,11,1\n"
        "head,,450,150,6,2,10,1\n"
        "head,,450,150,6,2,0.5,1\n"
        "rivers_inflow,Upper,,,,,11,1\n"
        "rivers_inflow,,,,,,11,1\n"
        "rivers_inflow,,20,420,,,11,1\n"
        "wells_inflow,,,,,,1.5,1\n"
        "ln_K,,450,150,6,2,,1\n"
    )
    k = aquifer.k * np.reshape([2.0, 0.5, 3.0], (3, 1, 1))
    found = pcdl.read_observations(tmp_path / "table.csv", aquifer, 0.1).forward({"K": k})
    solution = pcdl.solve(aquifer.problem.at_times([1, 9, 11]), {"K": k})
    heads, rivers = np.array(solution["head"])[:, :, 1, 4], np.array(solution["rivers_rates"][-1])
    screened = np.average(heads[-1], weights=[10 * (heads[-1, 0] - 10), 2.5 * 2, 15 * 3])
    expected = [screened, heads[1:, 2].mean(), heads[0, 2], rivers[:2].sum(), rivers.sum()]
    np.testing.assert_allclose(found, [*expected, rivers[4], -100, np.log(15)], 2e-4)


def test_streams_are_observed_by_reach_point_or_the_models_name(read):
    aquifer = pcdl.get_config("freyberg_monthly").physics.aquifer
    row, column = np.unravel_index(aquifer.tables["streams"].cells[6], (40, 20))
    _, gauges = read(
        aquifer,
        "kind,name,reach,x,y,time,value",
        "stream_flow,,7,,,32,900",
        f"discharge,weir,,{250 * column + 9},{250 * row + 9},32,900",
        "flow,GAGE_1,,,,32,900",
    )
    found = [(x.output, x.parts[0].reading.indices.tolist()) for x in gauges]
    assert found == [("stream_downstream_flow", [6])] * 2 + [("stream_upstream_flow", [39])]


@pytest.mark.slow
def test_invert_recovers_the_pumping_and_writes_a_report(tmp_path, monkeypatch, optimised):
    aquifer = model(3, transient=True)
    truth = pcdl.solve(aquifer.problem, {"K": aquifer.k, "wells_factor": 1.3})["head"][-1, 2, 1, 4]
    unknowns = {
        "K33": {"std": 0.01, "length_scale": 200.0},
        "wells": {"std": 0.3, "by": "entry"},
        "recharge": {"std": 0.01, "by": "period"},
    }
    settings = {"physics.aquifer": aquifer, "inference.unknowns": unknowns}
    monkeypatch.setattr(pcdl, "SITE", settings, raising=False)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.py").write_text(
        "import pcdl\n\ndef get_config():\n    return pcdl.get_config(None, pcdl.SITE)\n"
    )
    (tmp_path / "heads.csv").write_text(
        f"name,easting,northing,layer,date,head\n<b>P1,450,350,3,2021-03-12,{truth:.3f}\n"
    )
    flags = "--input=heads.csv --output=out.npz --method=ensemble --samples=60 --noise=0.02"
    cli.main(["invert", "--config=site.py", *flags.split()])
    found, page = np.load("out.npz"), (tmp_path / "out.html").read_text()
    assert found["wells_by_entry_mean"] == pytest.approx([1.3], abs=0.03)
    np.testing.assert_allclose(found["hydrographs"][:, -1], found["readings"], atol=1e-3)
    assert re.search(r"The RMS error of head is \S+ m,", page)
    assert all(f"<h2>{x}</h2>" in page for x in ("Hydrographs", "Water budget", "Properties"))
    assert "factor on wells: 1 (3, 2, 5)" in page
    assert "<b>P1" not in page
    assert "array(" not in page
