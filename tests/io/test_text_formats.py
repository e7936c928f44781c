"""Delimited text, Eclipse and GSLIB, as people save them and as chance damages them."""

import gzip
import itertools
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.files import ReadOptions, read_inputs, record_of
from pcdl.io.observations import read_mixed_observations

seeded = settings(derandomize=True, deadline=None, max_examples=50, database=None)
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
newlines = st.sampled_from(["\n", "\r\n", "\r", "\n\n"])
blocks = arrays(
    float,
    array_shapes(min_dims=3, max_dims=3, min_side=2, max_side=5),
    elements=st.floats(1e-20, 1e20),
)
GRID = "DIMENS\n3 2 2 /\nPERMX\n1 2 3 4 5 6 7 8 9 10 11 12 /\n"


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")

    def write(name, text, encoding="utf-8", newline="\n"):
        raw = text.replace("\n", newline).encode(encoding)
        (folder / name).write_bytes(gzip.compress(raw) if name.lower().endswith(".gz") else raw)
        return folder / name

    return write


@seeded
@given(
    block=blocks,
    name=st.sampled_from(["k.csv", "K.TXT", "k.dat.GZ"]),
    marks=st.sampled_from([",.", ", .", ";.", ";,", "\t.", "\t,", "  .", " ,", "|."]),
    exponent=st.sampled_from("eED"),
    title=st.sampled_from(["", "Perméabilité, couche 36; mD\n", "# saved 2024-01-15\n"]),
    header=st.booleans(),
    encoding=encodings,
    newline=newlines,
)
def test_any_table_round_trips(
    write, block, name, marks, exponent, title, header, encoding, newline
):
    delimiter, decimal = marks[:-1], marks[-1]
    spelling = str.maketrans(".e", decimal + exponent)
    rows = [[f"{k:.17e}".translate(spelling) for k in row] for row in block[0]]
    names = [[f"c{i}" for i in range(block.shape[2])]] * header
    text = title + "".join(delimiter.join(row) + "\n" for row in names + rows)
    np.testing.assert_array_equal(read_inputs(write(name, text, encoding, newline)), block[:1])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ('"1,5","2"\n"3","1.234,5"\n', {}),
        ('1.5,2,\n,,\n3,"1,234.5",\n', {}),
        ("sep=;\n;1,5;2\n;3;1 234,5\n", {}),
        (",0,1\n0,1.5,2\n1,3,1234.5\n", {}),
        ('"","V1","V2"\n"1",1.5,2\n"2",3,1234.5\n', {}),
        ("1.5 2 3\n1234.5\n", {"shape": (2, 2)}),
        ("1,5\n2\n3\n1234,5\n", {"shape": (2, 2), "decimal": "comma"}),
        ("# x Kx\n0 1.5\n1 2\n0 3\n1 1234.5\n", {"shape": (2, 2), "column": "kx"}),
        ("PERMX\n1.5\n2\n3\n1234.5\n", {"shape": (2, 2)}),
        ("well,k\n-,mD\nA,1.5\nB,2\nC,3\nD,1234.5\n", {"shape": (2, 2), "column": "k"}),
    ],
)
def test_habits_of_other_programs(write, text, options):
    found = read_inputs(write("k.txt", text), ReadOptions(**options))
    assert found.tolist() == [[[1.5, 2], [3, 1234.5]]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("k.csv", "1,5\n2,5\n", "one number or two.*--decimal"),
        ("k.csv", "1,234\t2\n3\t4\n", "thousands.*--decimal"),
        ("k.csv", "1.234;2\n3;4\n", "thousands.*--decimal"),
        ("k.csv", "1,2,3\n4,5\n", "line 2: a value is missing"),
        ("k.csv", "1,,3\n4,5,6\n", "line 1: a value is missing"),
        ("k.csv", "1,2o,3\n4,5,6\n", "line 1: '2o' is not a number"),
        ("k.csv", "1,2,3\n#N/A,5,6\n", "line 2: .*'#N/A'"),
        ("k.csv", "1,2,3\n4,5,1_0\n", "line 2: '1_0'"),
        ("k.csv", "NA,NA,3\n4,5,6\n", "line 1: .*'NA'"),
        ("k.csv", "only words\n", "no rows of numbers"),
        ("k.gslib", "2 2 1\n1\nk\n1\n2\n3\n", "cut short"),
        ("k.gslib", "3x3 filter\n1\nk\n" + "1\n" * 18, "--shape"),
        ("k.gslib", "t\n2\na\nb\n1 2\n", "several variables.*--column"),
        ("k.gslib", "t\n2\na\nb\n1 2\n3\n", "line 6"),
        ("k.inc", "PERMX\n4*1 /\n", "--shape"),
        ("k.inc", GRID[:-2], "cut short"),
        ("k.inc", GRID + "PERMY\n11*1 /\n", "11 values for 12 cells"),
        ("k.inc", GRID + "PERMY\n12*1 /\n", "direction.*--key"),
        ("k.inc", "DIMENS\n2 1 2 /\nPERMX\n4*1 /\nPERMZ\n4*2 /\n", "direction.*--key"),
        ("k.inc", "DIMENS\n2 2 1 /\nPERMX\n3*1 1* /\n", "NaN at field 0, row 1, column 1"),
        ("k.inc", GRID + "MULTIREG\nPERMX 2 1 M /\n/\n", "MULTIREG.*not supported"),
        ("k.inc", GRID + "COPY\nPORO PERMX /\n/\n", "PORO"),
        ("k.inc", GRID + "BOX\n1 4 1 1 1 1 /\n", "not within 1 to 3"),
        ("k.inc", GRID + "INCLUDE\n'../other.inc' /\n", "outside the deck's folder"),
        ("k.inc", GRID + "INCLUDE\n'k.inc' /\n", "include themselves"),
        ("k.inc", GRID + "INCLUDE\n'lost.inc' /\n", "lost.inc: No such file"),
    ],
)
def test_faults_are_named(write, name, text, message):
    with pytest.raises(PcdlError, match=message):
        read_inputs(write(name, text))


def test_readings_keep_their_signs_and_columns(write):
    path = write("wells.csv", "x;y;p\n0;0,5;-1\n")
    found = read_mixed_observations(path, ReadOptions(), 2, False)
    np.testing.assert_equal((found.points, found.values), ([[0, 0.5]], [-1]))


@seeded
@given(blocks, st.integers(1, 7), encodings, newlines)
def test_any_deck_round_trips(write, block, per_line, encoding, newline):
    runs = [(len(list(run)), k) for k, run in itertools.groupby(block.ravel().tolist())]
    words = [f"{count}*{k}" if count > 1 else str(k) for count, k in runs]
    lines = [" ".join(words[i : i + per_line]) for i in range(0, len(words), per_line)]
    nz, ny, nx = block.shape
    text = f"-- é / PERMX\nSPECGRID\n{nx} {ny} {nz} 1 F /\nPERMX -- it's mD\n"
    text += " -- 1 / 2\n".join(lines) + "/ 3 4\n"
    np.testing.assert_array_equal(read_inputs(write("K.DATA", text, encoding, newline)), block)


def test_a_deck_is_replayed_in_order(write):
    write("inner.inc", "BOX\n2 3 1 1 2 2 /\nPERMX\n80 90 /\nENDBOX\n")
    edits = """
TITLE
PERMX study
RPTGRID
PERMX PERMY /
INCLUDE
'./inner.inc' /
EQUALS
PORO 0.2 1 1 2 2 1 1 /
'PERMX' 40 /
/
COPY
PERMX PERMY /
PERMX PERMZ /
/
MULTIPLY
PERMZ 0.5 /
/
ADD
PERMZ 1 4* 2 2 /
/
SKIP
PERMX
12*1 /
ENDSKIP
DX
12*10 /
DY
12*4 /
PROPS
INCLUDE
'absent.inc' /
"""
    path = write("k.data", GRID + edits)
    expected = np.array([[[1, 2, 3], [40, 5, 6]], [[7, 80, 90], [10, 11, 12]]])
    np.testing.assert_array_equal(read_inputs(path), expected)
    vertical = read_inputs(path, ReadOptions(key="permz", layer=1))
    np.testing.assert_array_equal(vertical, expected[1:] / 2 + 1)
    record = record_of(path)
    np.testing.assert_equal(record.sizes, {"x": [10, 10, 10], "y": [4, 4]})
    assert record.centring == "cell" and "absent.inc" in record.left_out[0]


def test_a_deck_one_cell_thick_is_a_section(write):
    path = write("k.grdecl", "DIMENS\n3 1 2 /\nDX\n6*25 /\nDZ\n6*2.5 /\nPERMX\n3*1 3*2 /\n")
    assert read_inputs(path).tolist() == [[[1, 1, 1], [2, 2, 2]]]
    np.testing.assert_equal(record_of(path).sizes, {"x": [25, 25, 25], "z": [2.5, 2.5]})


def test_inactive_cells_and_multipliers_are_not_dropped_silently(write):
    path = write("k.grdecl", GRID + "ACTNUM\n0 11*1 /\nMULTX\n12*0.5 /\n")
    with pytest.raises(PcdlError, match="MULTX"):
        read_inputs(path)
    with pytest.warns(PcdlWarning, match="MULTX"), pytest.warns(PcdlWarning, match="ACTNUM"):
        read_inputs(path, ReadOptions(simplify=True))


@seeded
@given(blocks, st.sampled_from(["{}\n2\n", "rock\n2 {} 0.5 0.5 0.5\n"]), encodings, newlines)
def test_any_gslib_file_round_trips(write, block, header, encoding, newline):
    text = header.format(" ".join(map(str, block.shape[::-1]))) + "porosité\nperm (mD)\n"
    text += "".join(f" 0.2\t{k}\n" for k in block.ravel())
    found = read_inputs(write("k.out", text, encoding, newline), ReadOptions(column="perm (mD)"))
    np.testing.assert_array_equal(found, block)


WORDS = "PERMX DIMENS BOX COPY EQUALS INCLUDE / / 1 2 2*3 0*1 9* * -- ' \" , ; . e - # k ² 1e999"


@pytest.mark.parametrize(
    ("name", "text"),
    [("k.csv", "a,b\n1.5,2\n3,4\n"), ("k.inc", GRID), ("k.gslib", "2 2 1\n1\nk\n1\n2\n3\n4\n")],
)
@seeded
@given(
    place=st.integers(0, 50),
    words=st.lists(st.sampled_from([*WORDS.split(), "\n", "\n"]), max_size=12),
)
def test_stray_words_raise_only_our_error(write, name, text, place, words):
    with suppress(PcdlError):
        found = read_inputs(write(name, text[:place] + " ".join(words) + text[place:]))
        assert found.ndim == 3 and np.all(found > 0) and np.all(np.isfinite(found))


def test_cut_gzip_is_refused(write):
    path = write("k.csv.gz", "1.5,2\n" * 4)
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(PcdlError, match="cut short"):
        read_inputs(path)
