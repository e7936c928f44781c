"""Tables with labels, lists of cells, and the text grids of other programs."""

import itertools
import zipfile

import numpy as np
import pytest

import pcdl
from pcdl.errors import PcdlError
from pcdl.io.files import ReadOptions
from pcdl.io.observations import read_mixed_observations

pytestmark = pytest.mark.filterwarnings("error::pcdl.PcdlWarning")

K = np.array([[1.5, 7, 3.25, 4], [9, 2.5, 8, 6.5], [5.5, 12, 10, 11]])
HOLED = np.where(K != 2.5, K, np.nan)
VOLUME = np.stack([K, K + 20])


def lines(form, values=K, mark=","):
    """`form` once for each row: `k` is its values, `n` its number and `y` its coordinate."""
    return "".join(
        form.format(k=mark.join(f"{k:g}" for k in row), n=j + 1, y=5 + 10 * j) + "\n"
        for j, row in enumerate(values)
    )


def cells(form, values=K):
    """`form` once for each cell, in no order."""
    found = [
        form.format(k=k, i=i + 1, j=j + 1, n=n + 1, x=25 + 50 * i, y=5 + 10 * j, z=1 + 2 * n) + "\n"
        for (n, j, i), k in np.ndenumerate(np.array(values, ndmin=3))
        if not np.isnan(k)
    ]
    return "".join(np.random.default_rng(0).permutation(found))


@pytest.mark.parametrize(
    "text",
    [
        lines("r{n},{k}"),
        "name,a,b,c,d\n" + lines("Row {n},{k}"),
        "c1,c2,c3,c4,row\n-,-,-,-,-\n" + lines("{k},{n}"),
        "```csv\n" + lines("{k}") + "```\n",
        lines("{k}", mark=" ").replace(" ", "\t", 1).replace("9 ", "9\t").replace("5.5 ", "5.5\t"),
        "Site A, north, layer 2, 2024\n" + lines("{k}"),
        "row,1,2,3,4\n" + lines("{n},{k}"),
        "Unnamed: 0,id,c1,c2,c3,c4\n" + lines("{n},{y},{k}"),
        ",1,2,3,4\n" + lines("{n},{k}"),
        "\t0\t1\t2\t3\n" + lines("{n}\t{k}", mark="\t"),
        "c1,c2,c3,c4,notes\n" + lines("{k},"),
        "c1\tc2\tc3\tc4\trock type\n" + lines("{k}\tfine sand", mark="\t"),
        "c1,c2,c3,c4,notes\n" + lines("{k}").replace("\n", ",checked\n", 1),
        lines("{k}", mark="\t\t"),
        lines("{k},", mark=", "),
        lines("{k} ! row {n}", mark=" "),
        "Layer 36\n" + lines("{k}") + "\nSource: the survey\n",
        "Layer of the model\n" + lines("{k}", mark=" "),
        "row,c1,c2,c3,c4\n-,mD,mD,mD,mD\n" + lines("{n},{k}"),
        '"K\n(mD)",b,c,d\n'.replace("K", "a") + lines("{k}"),
    ],
)
def test_labels_and_notes_are_not_values(write, check, text):
    for ending in ("\n", "\r"):
        check(write("k.txt", text.replace("\n", ending)), K)


@pytest.mark.parametrize(
    "text",
    [
        "y\\x,25,75,125,175\n" + lines("{y},{k}"),
        ",25,75,125,175\n" + lines("{y},{k}"),
        "y,2.5E+01,75,125,175\n" + lines("{y},{k}"),
        "y (m);x=25;x=75;x=125;x=175\n" + lines("{y};{k}", mark=";").replace(".", ","),
        "x,y,perm\n" + cells("{x},{y},{k}"),
        "x,y,z\n" + cells("{x},{y},{k}"),
        "x,y,K\n" + cells("{x},{y},{k}"),
        "# X (m)  Y (m)  K (m/d)\n" + cells("{x} {y} {k}"),
        "rock,Northing,poro,Easting,Kx [mD],notes\n" + cells("sand,{y},0.2,{x},{k},"),
        "x_m\ty_m\tz_m\tnote\tperm\n" + cells("{x}\t{y}\t3\t\t{k}"),
    ],
)
def test_coordinates_place_the_values_and_size_the_cells(write, text):
    path = write("k.txt", text)
    record = pcdl.read_record(path)
    np.testing.assert_array_equal(pcdl.read(path), [K])
    assert record.centring == "cell"
    np.testing.assert_equal([record.sizes["x"], record.sizes["y"]], [[50] * 4, [10] * 3])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("k.gslib", "points\n3\nX\nY\nperm\n" + cells("{x} {y} {k}")),
        ("k.gslib", "rock\n1 4 3 1 25 5 .5 50 10 1 1\nperm\n" + lines("{k}", mark="\n")),
        ("k.sgems", "4 3 1 50 10 1 0 0 0\n1\nperm\n" + lines("{k}", mark=" ")),
        ("k.out", "4 3 1 0.0 0.0 0.0 50 10 1\n1\nperm\n" + lines("{k}", mark="\n")),
        (
            "k.asc",
            "north: 30\nsouth: 0\neast: 200\nwest: 0\nrows: 3\ncols: 4\nmultiplier: 2\n"
            + lines("{k}", K / 2, " "),
        ),
        (
            "k.asc",
            "NCOLS 4\nNROWS 3\nXLLCENTER 0\nYLLCENTER 0\nDX 50\nDY 10,0\n"
            + lines("{k}", mark="\n").replace(".", ","),
        ),
    ],
)
def test_a_header_sizes_the_cells_and_is_never_taken_for_a_title(write, check, name, text):
    np.testing.assert_array_equal(pcdl.read(write(name, text)), [K])
    sizes = pcdl.read_record(write(name, text)).sizes
    np.testing.assert_equal([sizes["x"], sizes["y"]], [[50] * 4, [10] * 3])
    with pytest.raises(PcdlError, match=r"rename it to \.(gslib|asc)"):
        pcdl.read(write("k.txt", text))


def test_other_lists_of_cells(write, check):
    check(write("k.csv", "j,i,k\n" + cells("{j},{i},{k}")), K)
    check(write("k.csv", "row,col,hk\n" + cells("{j},{i},{k}")), K)
    check(write("k.csv", "i,j,perm\n" + cells("{j},{i},{k}")), K, axes="wh")
    check(write("k.csv", "i,j,k,perm\n" + cells("{i},{j},{n},{k}", VOLUME)), VOLUME)
    check(
        write("k.csv", "z,y,x,k\n" + cells("{z},{y},{x},{k}", VOLUME)), VOLUME, (50, 10, 2), "cell"
    )
    check(
        write("k.csv", "real,x,y,k\n" + cells("{n},{x},{y},{k}", VOLUME)), VOLUME, (50, 10), "cell"
    )
    numbered = "".join(f"{i + 1},{K.flat[i]}\n" for i in reversed(range(12)))
    check(write("k.csv", "cell,perm\n" + numbered), K, shape=(3, 4), column="perm")
    section = write("k.csv", "x,depth,k\n" + cells("{x},{y},{k}"))
    np.testing.assert_array_equal(pcdl.read(section), [K])
    assert list(pcdl.read_record(section).sizes) == ["x", "z"]
    by_direction = pcdl.read_record(write("k.csv", "x,y,kx,ky\n" + cells("{x},{y},{k},{x}")))
    assert by_direction.directions["y"][0, 0].tolist() == [25, 75, 125, 175]


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        (
            lines("{k}", mark="\t").replace("2.5", ""),
            "line 2.*--nodata=nan",
            {"nodata": "nan"},
            HOLED,
        ),
        (lines("{k}").replace("2.5", "#N/A"), "line 2.*--nodata=nan", {"nodata": "nan"}, HOLED),
        (lines("{k}").replace("2.5", "-9999"), "--nodata=-9999$", {"nodata": -9999}, HOLED),
        ("x,y,k\n" + cells("{x},{y},{k}", HOLED), "11 cells.*--nodata", {"nodata": "nan"}, HOLED),
        ("x,y,a,b\n" + cells("{x},{y},1,{k}"), "--column from a, b", {"column": "b"}, K),
        ("x,y,poro\n" + cells("{x},{y},{k}"), "--column from poro", {"column": "poro"}, K),
        (
            "poro,ntg,sw,vsh,perm\n" + "".join(f"1,1,1,1,{k}\n" for k in K.flat),
            "--column.*--shape",
            {"column": "perm", "shape": (3, 4)},
            K,
        ),
    ],
)
def test_the_flag_that_an_error_names_settles_it(write, text, message, options, expected):
    path = write("k.csv", text)
    with pytest.raises(PcdlError, match=message):
        pcdl.read(path)
    np.testing.assert_array_equal(pcdl.read_record(path, **options).values, [expected])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("25,75,125,175,225\n" + lines("{k},1"), "first row may hold labels.*4,5"),
        (lines("{n},{k}", np.r_[K, K]), "first column may hold labels.*6,5"),
        (lines("{y},{k}", np.r_[K, K]), "first column"),
        ("NODATA -1\n" + lines("{k}"), "line 1: a title sets nothing"),
        ("c1,c2,c3,c4,mean\n" + lines("{k},3"), "'mean' is not named as"),
        ("Zeile,S1,S2,S3,S4\n" + lines("{n},{k}"), "'Zeile'"),
        (lines("{k},,1"), "a value is missing"),
        (",12,13,14\n21,22,23,24\n31,32,33,34\n41,42,43,44\n", "line 1: a value is missing"),
        ("kx ky kz poro\n" + lines("{k}", mark=" "), "'kx'.*--column"),
        (lines("{k},1 2"), "'1 2' is not a number"),
        ("line,A,B,C,D\n" + lines("{n},{k}"), "first column"),
        ('"V1" "V2" "V3" "V4"\n' + lines('"{n}" {k}', mark=" "), "first column"),
        ("0,25,75,125,175\n" + lines("{y},{k}"), "first row"),
        ("x\\y,5,15,25,35\n" + lines("{y},{k}"), "coordinate labels"),
        (cells("{x} {y} {k}"), "name its columns"),
        ("1.5 7 3.25\n4\n9 2.5 8\n6.5\n5.5 12 10\n11\n", "wrapped.*--shape"),
        (lines("{k}").replace("2.5", "1e30"), "--nodata=1e\\+30"),
    ],
)
def test_what_may_be_meant_otherwise_is_refused(write, text, message):
    with pytest.raises(PcdlError, match=message):
        pcdl.read(write("k.csv", text))


def test_a_whole_row_may_be_inactive(write, check):
    holed = K * [[1], [np.nan], [1]]
    check(write("k.csv", lines("{k}", holed).replace("nan", "")), holed, nodata="nan")
    holed = K * [1, np.nan, 1, 1]
    path = write("k.csv", "x,y,k\n" + cells("{x},{y},{k}", holed))
    check(path, holed, (50, 10), "cell", nodata="nan")


def test_a_shape_leaves_out_bare_labels(write, check):
    check(write("k.csv", lines("{n},{k}")), K, shape=(3, 4))
    check(write("k.csv", "25,75,125,175\n" + lines("{k}")), K, shape=(3, 4))
    check(write("k.csv", "0,25,75,125,175\n" + lines("{y},{k}")), K, shape=(3, 4))


@pytest.mark.parametrize(
    "first",
    [
        "1.5 2 x",
        "K = 1.5 2 3 4",
        "[1.5 2.5 3.5 4.5]",
        "1.5;2.5;3.5;4.5",
        "1.5 2",
        "? ? ? 4.5",
        "- - - -",
    ],
)
def test_a_line_that_holds_data_is_never_a_title(write, first):
    with pytest.raises(PcdlError, match="line 1"):
        pcdl.read(write("k.txt", f"{first}\n" + lines("{k}", mark=" ")))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c1,c2,c3,c4,c5\n" + lines("{k},"), "line 2: a value is missing"),
        ("a,b,c,d,e\n" + lines("{k},"), "line 2: a value is missing"),
        (lines("{k},<0.1"), "'<0.1' is not a number"),
        (lines("r{n},{k}") + "Total,1,2,3,4\n", "line 4.*Total"),
        ("x,y,k\n" + cells("{x},{y},{k}") + "25,5,1\n", "line 14.*twice"),
        ("x,y,k\n" + cells("{k},{k},1"), "scattered"),
        ("EXTERNAL 50 1.0 (FREE) -1\n", "EXTERNAL"),
        ("OPEN/CLOSE ../k.txt\n", "MODFLOW"),
        ("CONSTANT 5\n", "MODFLOW"),
        (
            "# name: K\n# type: matrix\n# rows: 4\n# columns: 4\n" + lines("{k}", mark=" "),
            "save -v7",
        ),
    ],
)
def test_faults_are_named(write, text, message):
    with pytest.raises(PcdlError, match=message):
        pcdl.read(write("k.txt", text))


@pytest.mark.parametrize(
    ("head", "mark", "sizes", "centring"),
    [
        *(("4 3 1\n1\nk\n", mark, (), "cell") for mark in ("-99", "-999.0", "1.0E+21", "-1e21")),
        (
            "ncols 4\nnrows 3\ncellsize 2\nNODATA_value -3.4028235e38\n",
            "-3.40282e38",
            (2, 2),
            "cell",
        ),
        ("ncols 4\nnrows 3\ncellsize 2\nnodata_value nan\n", "nan", (2, 2), "cell"),
        ("ncols 4\nnrows 3\ncellsize 2\nNODATA_value 99\n", "99.0", (2, 2), "cell"),
        ("north: 6\nsouth: 0\neast: 8\nwest: 0\nrows: 3\ncols: 4\n", "*", (2, 2), "cell"),
        ("DSAA\n4 3\n0 6\n0 2\n1 12\n", "1.70141e38", (2, 1), "node"),
    ],
)
def test_each_formats_mark_of_no_data(write, check, head, mark, sizes, centring):
    text = head + lines("{k}", mark="\n").replace("2.5", mark)
    check(write("k.gslib" if head[0] == "4" else "k.asc", text), HOLED, sizes, centring)


def workbook(path, **sheets):
    """The least that a spreadsheet opens. Each sheet has its cells by address."""
    ids = list(enumerate(sheets, 1))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
        root = f'<Relationship Type="{office}/officeDocument" Target="xl/workbook.xml"/>'
        archive.writestr("_rels/.rels", f"<Relationships>{root}</Relationships>")
        listed = "".join(f'<sheet name="{name}" r:id="r{i}"/>' for i, name in ids)
        archive.writestr("xl/workbook.xml", f"<workbook><sheets>{listed}</sheets></workbook>")
        link = '<Relationship Id="r{0}" Type="{1}/worksheet" Target="worksheets/{0}.xml"/>'
        links = "".join(link.format(i, office) for i, _ in ids)
        archive.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        for i, name in ids:
            content = "".join(
                f'<c r="{at}" t="{"str" if isinstance(v, str) else "n"}"><v>{v}</v></c>'
                for at, v in sheets[name].items()
            )
            xml = f"<worksheet><sheetData><row>{content}</row></sheetData></worksheet>"
            archive.writestr(f"xl/worksheets/{i}.xml", xml)
    return path


def test_workbooks(tmp_path, check):
    path, grid = tmp_path / "k.xlsx", [["y\\x", 25, 75, 125, 175], *np.c_[[5, 15, 25], K].tolist()]
    addresses = (f"{column}{row}" for row in range(3, 7) for column in "BCDEF")
    sheet = {"A1": "Layer 1"} | dict(zip(addresses, itertools.chain(*grid), strict=True))
    check(workbook(path, Notes={"A1": "in mD"}, K=sheet), K, (50, 10), "cell")
    with pytest.raises(PcdlError, match="--key from Poro, K"):
        pcdl.read(workbook(path, Poro={"A1": 0.2, "B1": 0.3}, K=sheet))
    check(path, K, (50, 10), "cell", key="k")
    with pytest.raises(PcdlError, match="--max_bytes"):
        pcdl.read(workbook(path, K={"A1": 1, "XFD1048576": 2}))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0.2 0.3 0.8\n0.5 0.7 -0.5\n", {}),
        ("Survey 2024,,,\npoint,x,y,head\n1,0.2,0.3,0.8\n2,0.5,0.7,-0.5\n", {}),
        ("W1,0.2,0.3,0.8\nW2,0.5,0.7,-0.5\n", {}),
        ("Head (m);Well;Y (m);X (m)\n0,8;101;0,3;0,2\n-0,5;15/9-F;0,7;0,5\n", {}),
        ("id,date,x,y,pressure\n7,2024-01-15,.2,.3,.8\n9,2024-01-16,.5,.7,-.5\n", {}),
        ("x,y,may,june\n.2,.3,.8,1\n.5,.7,-.5,1\n", {"column": "may"}),
    ],
)
def test_readings(write, text, options):
    found = read_mixed_observations(write("wells.csv", text), ReadOptions(**options), 2, False)
    np.testing.assert_equal((found.points, found.values), ([[0.2, 0.3], [0.5, 0.7]], [0.8, -0.5]))


@pytest.mark.parametrize(("header", "ndim"), [("x,y,may,june", 2), ("x,y,pressure,error", 3)])
def test_readings_are_not_guessed(write, header, ndim):
    with pytest.raises(PcdlError, match="is not understood"):
        read_mixed_observations(
            write("w.csv", f"{header}\n.2,.3,.8,1\n"), ReadOptions(), ndim, False
        )
