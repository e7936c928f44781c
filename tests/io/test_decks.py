"""What a deck's record holds. Where decks are obscure, the values are those of OPM's parser."""

from operator import attrgetter

import numpy as np
import pytest

import pcdl
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.files import ReadOptions, read_mask, record_of

pytestmark = pytest.mark.filterwarnings("error::pcdl.PcdlWarning")

K = 10 * np.arange(1, 5)[:, None] + np.arange(1, 7) + 0.5
COUNTED = np.arange(1.0, 13).reshape(3, 2, 2)
GRID = "DIMENS\n2 2 3 /\nGRID\nPERMX\n1 2 3 4 5 6 7 8 9 10 11 12 /\n"
WELLS = """NOGRAV
PROPS
PVTW
400 1.25 1e-5 0.5 /
SCHEDULE
WELSPECS
'I 1' G 1 1 1* WATER /
P1 G 2 1 1* WATER /
P2 G 2 2 1* WATER /
/
COMPDAT
'I 1' 2* 1 3 OPEN 2* 0.2 1* 2 /
'P*' 0 0 2 3 /
/
WCONINJE
'I 1' WATER OPEN RATE 100 1* 500 /
/
WCONPROD
'P*' OPEN BHP 5* 395 /
/
"""


@pytest.fixture
def decks(fixtures):
    return fixtures / "decks"


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "CASE.DATA").write_text(text)
        return tmp_path / "CASE.DATA"

    return write


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("deck_uniform.DATA", {}, [K]),
        ("deck_ntg_one.DATA", {}, [K]),
        ("deck_star.DATA", {}, [K, 2 * (K + 100)]),
        ("deck_layers_dz.DATA", {}, [[[500] * 4, [200] * 4, [1] * 4]]),
        ("deck_32_long.DATA", {}, [np.kron([[2, 1], [1, 2]], np.ones((16, 16)))]),
        (
            "deck_partial_box.DATA",
            {},
            np.reshape([2, 4, *range(3, 13), *range(39, 73, 3)], (2, 3, 4)),
        ),
        ("perm.prop", {"shape": (4, 6)}, [K]),
        ("perm_only.inc", {"shape": (4, 6), "key": "PERMX"}, [K]),
        ("sibling/include/perm.inc", {"shape": (4, 6)}, [K]),
    ],
)
def test_decks_as_users_save_them(decks, name, options, expected):
    np.testing.assert_array_equal(pcdl.read(decks / name, **options), expected)


def test_an_include_in_a_sibling_folder_needs_its_flag(decks):
    path = decks / "sibling/model/CASE.DATA"
    for root in (None, decks / "sibling/other"):
        with pytest.raises(PcdlError, match="--include_root"):
            pcdl.read(path, include_root=root)
    np.testing.assert_array_equal(pcdl.read(path, include_root=decks / "sibling"), [K])


def test_an_include_by_an_alias(write, tmp_path):
    (tmp_path / "rock").mkdir()
    (tmp_path / "rock/k.inc").write_text("PERMX\n12*7 /\n")
    assert pcdl.read(write(GRID + "PATHS\n'R' 'rock' /\n/\nINCLUDE\n$R/k.inc /\n")).min() == 7


@pytest.mark.parametrize(
    ("name", "marker", "holes"),
    [("deck_zero_inactive.DATA", "ACTNUM", 1), ("grdecl_undefined_1e33.grdecl", "1e33", 2)],
)
def test_cells_with_no_data_are_never_a_k(decks, name, marker, holes):
    active = np.arange(24).reshape(4, 6) >= holes
    with pytest.warns(PcdlWarning, match=marker):
        np.testing.assert_array_equal(pcdl.read(decks / name), [np.where(active, K, np.nan)])
    np.testing.assert_array_equal(record_of(decks / name).has_data, [[active]])
    np.testing.assert_array_equal(read_mask(decks / name, (4, 6)), active)


@pytest.mark.parametrize(
    "text", ["PORO\n0 11*.2 /\n", "PERMZ\n1e33 11*1 /\nMULTIPLY\nPERMZ 1e-9 /\n/\n"]
)
def test_other_marks_of_an_inactive_cell(write, text):
    record = record_of(write(GRID + text))
    assert np.flatnonzero(~record.has_data).tolist() == [0] and np.isnan(record.values.flat[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("PERMY 3 layers / in mD\n1 2 3 4 5 6 7 8 9 10 11 12/end\n", COUNTED),
        ("PERMY 12*2 /\n", 2 + 0 * COUNTED),
        ("BOX\n4* 1 1 /\nPERMY\n1 2 3 4 /\nENDBOX\n", COUNTED[[0, 0, 0]]),
        ("PERMY\n1 2 3 4 5 6 7 8 * 3* /\n", COUNTED[[0, 1, 0]]),
        (
            "COPY of x\nPERMX PERMY /\n/\nBOX\n6*1 /\nMULTIPLY\nPERMY 2 4* 2 2 /\nPERMY 5 /\n/\n",
            COUNTED * [[[1]], [[10]], [[1]]],
        ),
    ],
)
def test_shorthands(write, text, expected):
    np.testing.assert_array_equal(pcdl.read(write(GRID + text), key="PERMY"), expected)


@pytest.mark.parametrize(
    ("text", "sizes", "left_out"),
    [
        ("DZ\n4*1 4*3 /\n", {"z": [1, 3, 3]}, ""),
        ("DX\n1 2 1 2 /\nDYV\n5 6 /\n", {"x": [1, 2], "y": [5, 6]}, ""),
        ("EQUALS\nDZ 2 /\nDZ 5 4* 3 3 /\n/\n", {"z": [2, 2, 5]}, ""),
        ("ACTNUM\n0 11*1 /\nDZ\n0 11*2 /\n", {"z": [2, 2, 2]}, ""),
        ("DZ\n1 1 3 3 /\n", {"z": [2, 2, 2]}, "DZ within a layer"),
        ("DZ\n3*1 /\nTOPS\n9 9 9 10 /\n", {}, "TOPS"),
    ],
)
def test_cell_sizes(write, text, sizes, left_out):
    record = record_of(write(GRID + text))
    np.testing.assert_equal(record.sizes, sizes)
    assert left_out in "".join(record.left_out) and bool(left_out) == bool(record.left_out)


def test_corner_points_are_measured_and_a_fault_is_named(decks, write):
    text = (decks / "deck_corner_point.GRDECL").read_text()
    faulted = text.replace("96*0 96*1", "48*0 48*9 48*1 48*10")
    for deck, count in ((text, 0), (faulted, 1)):
        record = record_of(write(deck))
        np.testing.assert_equal(record.sizes, {"x": [50] * 6, "y": [10] * 4, "z": [1]})
        assert "".join(record.left_out).count("ZCORN") == count


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("MULTX\n12*1 /\nNTG\n12*1 /\nPINCH\n/\nWATER\nMULTPV\n12*2 /\n", ""),
        ("MULTZ\n8*1 4*0 /\n", ""),
        ("FAULTS\nF1 1 1 1 2 1 3 X /\n/\nMULTFLT\nF1 1 /\n/\n", ""),
        ("EDIT\nMULTIPLY\nTRANX 1 /\n/\n", ""),
        ("NOGRAV\nPROPS\nDENSITY\n1 1 1 /\nSCHEDULE\nRPTSCHED\nWELLS\n/\nTUNING\n/\n/\n/\n", ""),
        ("MULTZ\n4*0 8*1 /\n", ""),
        ("FAULTS\nF1 1 1 1 2 1 3 X /\n/\nMAPUNITS\nFEET /\nSOLUTION\nRPTSOL\nPRES\n/\n", ""),
        ("REGIONS\nPVTNUM\n12*1 /\nEQUALS\nFIPNUM 2 /\n/\nSUMMARY\nFOPR\n", ""),
        ("TABDIMS\n1 2 /\nREGIONS\nPVTNUM\n12*2 /\n", "PVTNUM"),
        ("GRIDOPTS\nYES 0 /\n", ""),
        ("NEWWORD\n1 /\n", "NEWWORD"),
        ("PERMAVE 1 1 1 /\n", "PERMAVE"),
        ("PROPS\nVISCREF\n1 /\n", "VISCREF"),
        ("EQUALS\nDEPTH 3 /\n/\n", "DEPTH"),
        ("EQUALREG\nPORV 0 1 M /\n/\n", "PORV"),
        ("DZ\n4*1 4*0 4*1 /\n", "cells of no size"),
        (WELLS + "MULTX\n12*2 /\n", "MULTX"),
        (WELLS + "WCONPROD\nP1 OPEN BHP 5* 100 20 /\n/\n", "THP limit of P1"),
        (WELLS + "WELOPEN\n'*' SHUT /\n/\n", "none of which is open"),
        (WELLS + "WELOPEN\n'*L' SHUT /\n/\n", "no list *L"),
        ("EQUALREG\nMULTX 0 1 M /\n/\n", "MULTX"),
        ("COPY\nSWL NTG /\n/\n", "NTG"),
        ("MULTFLT\nF1 0.1 /\n/\n", "MULTFLT"),
        ("EDIT\nEQUALS\nTRANY 1 /\n/\n", "TRANY"),
        ("NNC\n1 1 1 2 2 3 5 /\n/\n", "NNC"),
        ("OIL\nWATER\n", "multiphase"),
        ("PROPS ====\nDENSITY\n1 1 1 /\n", ""),
        (WELLS.removeprefix("NOGRAV") + "WELSPECS\nP1 G 2 1 900 /\n/\n", "gravity"),
        ("SOLUTION\nAQUANCON\n1 1 1 1 1 1 1 I- /\n/\n", "aquifers"),
        (WELLS + "TSTEP\n1 /\nWCONPROD\nP1 SHUT /\n/\n", "after the first step (WCONPROD)"),
        (WELLS + "WPIMULT\nP1 2 /\n/\n", "WPIMULT"),
        (WELLS + "COMPDAT\nP1 1 2 1 1 /\n/\n", "P1, for not being vertical"),
        (WELLS + "COMPDAT\nP1 2* 2 2 OPEN 1* 40 /\n/\n", ""),
        (WELLS + "COMPDAT\nP1 2* 4 4 /\n/\n", "P1, placed outside"),
        (WELLS + "WCONPROD\nP1 OPEN ORAT 9 4* 100 /\n/\n", "ORAT control of P1"),
        (WELLS + "WCONPROD\nP1 OPEN GRUP /\n/\n", "P1, for its GRUP"),
        (WELLS + "WCONPROD\nQ OPEN BHP /\n/\n", "no well Q"),
    ],
)
def test_only_what_changes_the_flow_is_named(write, text, named):
    left_out = record_of(write(GRID + text)).left_out
    assert len(left_out) == bool(named) and named in "".join(left_out)


def test_wells_at_the_first_step(write):
    later = "WELOPEN\nP2 SHUT /\n/\nDATES\n1 JAN 2030 /\n/\nWELOPEN\nP2 OPEN /\n/\n"
    path = write("FIELD\n" + GRID + "ACTNUM\n9*1 0 2*1 /\n" + WELLS + later)
    record = record_of(path)
    rate = pytest.approx(100 * 1.25 * 0.5 / 0.00112712)
    parts = attrgetter("column", "row", "layers", "radius", "skin", "pressure", "rate")
    assert {name: parts(well) for name, well in record.wells.items()} == {
        "I 1": (0, 0, (0, 1, 2), 0.1, 2, None, rate),
        "P1": (1, 0, (1,), 0.5, 0, 395, None),
    }
    assert (record.units.rate, record.viscosity) == ("rb/day", 0.5)
    layer = record_of(path, ReadOptions(layer=1))
    assert list(layer.wells) == ["P1"] and "I 1, whose rate is shared" in layer.left_out[-1]


def test_a_direction_with_no_flow_may_hold_anything(write):
    path = write(GRID + "PERMY\n12*2 /\nPERMZ\n12*0 /\n")
    assert list(record_of(path, ReadOptions(layer=0)).directions) == ["x", "y"]
    assert not record_of(path).directions["z"].any()
    with pytest.raises(PcdlError, match=r"PERMZ.*positive.*-1"):
        record_of(write(GRID + "PERMZ\n0 11*-1 /\n"))
