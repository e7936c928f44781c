import re
from datetime import datetime

import numpy as np
import pytest

from pcdl import PcdlError, PcdlWarning
from pcdl.io.formats.options import ReadOptions
from pcdl.io.observations import read_mixed_observations

NAN = np.nan
TABLE = "kind,x,y,well,time,value,noise\nrate,,,P 1,2,-1.5,\nhead,0.25,3,,1,48.5,0.5\n"


def read(path, transient=True, **options):
    return read_mixed_observations(path, ReadOptions(**options), 2, transient)


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace(",", "\t").replace("\n", "\r\n"),
        f"Site A\n\n{TABLE}\nChecked in May\n",
        f"# {TABLE}",
        TABLE.replace("noise\n", "noise\n,m,m,,day,m,m\n"),
        "Value (m),Sigma,Type,Y [m],X [m],Well name,t\n-1.5,NA,rate,NA,-,P "
        "1,2\n48.5,.5,head,3,.25,,1\n",
        "kind,x,y,well,time,value,noise\nrate,,,P 1,2,-1.5\nhead,0.25,3,,1,48.5,0.5,,\n",
    ],
)
def test_rows_with_empty_cells_are_data(write, text):
    found = read(write("table.csv", text))
    assert (found.kinds, found.names) == (["rate", "head"], ["P 1", ""])
    np.testing.assert_equal(found.points, [[NAN, NAN], [0.25, 3]])
    np.testing.assert_equal([found.times, found.values], [[2, 1], [-1.5, 48.5]])
    np.testing.assert_equal(found.noise, [NAN, 0.5])


def test_a_table_of_one_kind_is_named_by_its_column(write):
    found = read(write("table.csv", "x,y,K,sd\n1,2,30,4\n5,6,70,8\n"))
    assert (found.kinds, found.has_kinds) == (["K", "K"], True)
    np.testing.assert_equal([found.values, found.noise], [[30, 70], [4, 8]])


def test_a_steady_problem_takes_only_one_time(write):
    with pytest.raises(PcdlError, match="several times"):
        read(write("table.csv", TABLE), transient=False)
    assert len(read(write("table.csv", TABLE.replace(",2,", ",1,")), transient=False).values) == 2


@pytest.mark.parametrize(
    "name",
    [
        "layer",
        "elevation",
        "layer_id",
        "Longitude",
        "East (m)",
        "error",
        "z",
        "T a",
    ],
)
def test_a_column_that_may_matter_is_refused_by_name(write, name):
    with pytest.raises(PcdlError, match=re.escape(f"{name!r} is not understood")):
        read(write("table.csv", f"name,x,y,head,{name}\nA,1,2,3,4\nB,5,6,7,8\n"))


def test_a_quantity_that_is_not_a_head_keeps_its_kind(write):
    path = write("table.csv", "name,easting,northing,transmissivity (m2/d)\nP1,1,2,3\n")
    found = read(path)
    assert (found.kinds, found.has_kinds, found.on_map) == (["transmissivity (m2/d)"], True, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind,x,y,value\n", "holds no rows"),
        ("kind,x,y,value\nhead,1,2,dry\nhead,1,2,3\n", "line 2: 'dry' is not a number"),
        ("kind,x,y,value\nhead,1,2,3\nhead,1,2,3,5\n", "column 4 is not understood"),
        ("kind x y well value\nhead 1 2 A 3\nrate B 4\n", "line 3: it has too few cells"),
        ("kind,x,y,level\nhead,1,2,3\n", "'level' is not understood"),
        ("kind,x,y,value,sd,sigma\nhead,1,2,3,4,5\n", "sd and sigma both"),
        ("kind,x,y,value\nhead (m),1,1,10\nhead (ft),2,2,32.8\n", "units m and ft for head"),
        ("x,y,head,unit\n1,1,10,m\n2,2,32.8,ft\n", "units m and ft"),
        ("x,y,head (m),noise (cm)\n1,1,10,5\n", "units m and cm"),
        ("x (km),y (m),head\n1,1,10\n", "units km and m"),
        ("x,y,date,time,head\n1,2,2024-03-01,0.5,40\n1,2,2024-03-02,0.5,41\n", "'date'"),
        ("x (deg),y (deg),head\n9,52,10\n", "not degrees"),
        ("x,y,head,status\n1,2,40,dry\n", "'status'"),
        ("x,y,head\n1,2,-999\n3,4,-9999.0\n", "every row has no value"),
        ("x,y,head,weight\n1,2,40,-1\n", "line 2: a weight cannot be negative"),
        ("x,y,head,weight,sd\n1,2,40,4,0.5\n", "a weight of 4 and a noise of 0.5"),
    ],
)
def test_a_faulty_table_is_refused(write, text, message):
    with pytest.raises(PcdlError, match=message):
        read(write("table.csv", text))


@pytest.mark.parametrize(
    ("weights", "given", "noise"),
    [((2, 4), None, [0.5, 0.25]), ((2, 4), 0.1, [0.5, 0.25]), ((1, 1), 0.1, [0.1, 0.1])],
)
def test_a_weight_is_one_over_the_noise_and_zero_leaves_a_row_out(write, weights, given, noise):
    path = write("table.csv", "x,y,head,weight\n1,2,40,{}\n1,2,dry,0\n3,4,41,{}\n".format(*weights))
    found = read_mixed_observations(path, ReadOptions(), 2, False, noise=given)
    np.testing.assert_equal([found.lines, found.values, found.noise], [[2, 4], [40, 41], noise])


@pytest.mark.parametrize(("code", "nodata"), [("-9999.0", None), ("1e30", None), ("-1", "-1")])
def test_a_code_for_no_value_leaves_its_row_out(write, code, nodata):
    with pytest.warns(PcdlWarning, match="line 2"):
        found = read(write("table.csv", f"x,y,head\n1,2,{code}\n3,4,40\n"), nodata=nodata)
    assert (found.lines, found.values.tolist()) == ([3], [40])


def dates(write, *words):
    path = write("table.csv", "name,date,head\n" + "".join(f'A,"{x}",40.5\n' for x in words))
    return read_mixed_observations(path, ReadOptions(), 2, True, groundwater=True).dates


@pytest.mark.parametrize(
    "words",
    [
        ("2021-03-04", "2021-03-25"),
        ("2021/3/4", "2021-03-25T00:00:00"),
        ("04/03/2021", "25/03/2021 00:00"),
        ("3/4/2021", "3/25/2021 12:00 AM"),
        ("04.03.2021", "20210325"),
        ("4-Mar-21", "March 25, 2021"),
    ],
)
def test_dates_are_read_in_the_usual_spellings(write, words):
    assert dates(write, *words) == [datetime(2021, 3, 4), datetime(2021, 3, 25)]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("04/03/2021", "05/03/2021"), "line 2: the date '04/03/2021' is ambiguous"),
        (("25/03/2021", "03/26/2021"), "line 3: .* another order"),
        (("21/03/04",), "the year .* is ambiguous"),
        (("March 2021",), "no whole date"),
        (("44266",), "no whole date"),
        (("2021-13-01",), "no whole date"),
    ],
)
def test_a_doubtful_date_is_refused(write, words, message):
    with pytest.raises(PcdlError, match=message):
        dates(write, *words)
