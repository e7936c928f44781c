"""A problem is solved whole or refused, and `simplify` records what it leaves out."""

import json
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import rasterio
from scipy.io import loadmat

import pcdl
from pcdl.app import records
from pcdl.app.simulation import of_record
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.files import ReadOptions, open_inputs
from pcdl.io.reservoir import Domain

TEN_METRES = 0.980665  # of water, in bar
TRANX = "PROPS", "EDIT\nTRANX\n25*1 /\nPROPS"
DEEPER = "P G 5 1 1*", "P G 5 1 2055"


@pytest.fixture
def deck(fixtures, tmp_path):
    """Five layers of 10 m from 2000 m down, with I open in the first and P in the last."""

    def edited(*changes):
        text = (fixtures / "models/deck_layers.DATA").read_text()
        for old, new in changes:
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "CASE.DATA").write_text(text)
        return tmp_path / "CASE.DATA"

    return edited


@pytest.fixture
def simulate(command, tmp_path):
    def run(path, *flags, output="o.npz"):
        return command("simulate", f"--input={path}", f"--output={tmp_path / output}", *flags)

    return run


@pytest.mark.slow
def test_datum_depths_give_the_rate_of_opm_flow(deck, simulate):
    status, text, errors = simulate(deck())
    summary = json.loads(text)
    assert summary["water_rates"]["I"] == [pytest.approx(32.35, abs=0.01)]
    assert summary["well_pressures"] == {"I": [pytest.approx(205)], "P": [pytest.approx(200)]}
    assert status == 0 and not errors


@pytest.mark.slow
def test_a_limit_holds_at_the_datum(deck, simulate):
    _, text, errors = simulate(deck(("OPEN BHP 5* 200", "OPEN WRAT 1* 40 3* 200")))
    assert json.loads(text)["water_rates"]["P"] == [pytest.approx(-32.35, abs=0.01)]
    assert "P is held at its BHP limit of 200 bar" in errors


ZCORN = "ZCORN\n" + "".join(f"20*{z} 20*{z + 10}\n" for z in range(2000, 2050, 10))


@pytest.mark.parametrize(
    ("changes", "hydrostatic"),
    [
        ([], 4 * TEN_METRES),
        ([DEEPER], 5 * TEN_METRES),
        ([DEEPER, ("TOPS\n 5*2000", ZCORN)], 5 * TEN_METRES),
        ([("I G 1 1 1*", "I G 1 1 2065")], -2 * TEN_METRES),
        ([("200 1.0 1e-6", "200 1.25 1e-6")], 4 * TEN_METRES / 1.25),
        ([("DENSITY\n 800 1000", "GRAVITY\n 30 1.1")], 4.4 * TEN_METRES),
        ([("METRIC", "FIELD"), ("800 1000", "50 62.4")], 40 * 62.4 / 144),
        ([("METRIC", "LAB"), ("800 1000", "0.8 1")], 40 / 1033.227),
        ([("DX", "GRIDUNIT\nFEET /\nDX")], 4 * 0.3048 * TEN_METRES),
        ([(" P 5 1 5 5", " P 5 1 3 3 SHUT /\n P 5 1 5 5")], 2 * TEN_METRES),
        ([("TOPS\n 5*2000 /", "")], 4 * TEN_METRES),
        ([("METRIC", "NOGRAV")], 0),
    ],
)
def test_the_weight_of_water_between_the_datums(deck, changes, hydrostatic):
    record = pcdl.read_record(deck(*changes))
    assert (record.wells["P"].hydrostatic or 0) == pytest.approx(hydrostatic, rel=1e-5)
    assert not record.left_out


def test_the_initial_pressure_is_referred_to_the_first_datum(deck):
    assert pcdl.read_record(deck()).pressure == pytest.approx(202 - 2 * TEN_METRES)
    path = deck(("PRESSURE\n 25*202", "EQUIL\n 1995 202"))
    assert pcdl.read_record(path).pressure == pytest.approx(202 + TEN_METRES)


@pytest.mark.parametrize(
    ("changes", "named", "is_of_wells"),
    [
        ([TRANX], "TRANX", False),
        ([("PERMZ\n 25*100 /", "")], "PERMZ", False),
        ([("WATER", "OIL\nWATER")], "multiphase", False),
        ([("END", "MULTX\n25*2 /\nTSTEP\n1 /")], "MULTX", False),
        ([("END", "WCONPROD\nP SHUT /\n/\nTSTEP\n1 /")], "WCONPROD", True),
        ([("BHP 5* 200", "BHP 5* 200 20")], "THP", True),
        ([("DENSITY\n 800 1000 1 /", "")], "gravity", True),
        ([DEEPER, ("TOPS\n 5*2000 /", "")], "gravity", True),
        ([("5*2000", "5*2000 5*2030")], "gravity", True),
    ],
)
def test_a_part_is_never_solved_for_the_whole(
    deck, simulate, tmp_path, changes, named, is_of_wells
):
    status, _, errors = simulate(path := deck(*changes))
    assert status == 1 and named in errors and not (tmp_path / "o.npz").exists()
    record = pcdl.read_record(path)
    with pytest.raises(PcdlError, match=named):
        pcdl.simulate(record)
    if is_of_wells:
        assert not of_record(record, pcdl.get_config(), Domain(flow="x"), False).left_out
    else:
        assert named in simulate(path, "--flow=z")[2]


@pytest.mark.parametrize("cells", ["4 1 2", "1 4 2"])
def test_a_section_needs_permz_unless_nothing_crosses_its_layers(tmp_path, cells):
    def left_out(permx, flow=None, more="", **settings):
        sizes = "DX\n8*9 /\nDY\n8*9 /\nDZ\n8*2 /\n"
        path = tmp_path / "CASE.DATA"
        path.write_text(f"DIMENS\n{cells} /\n{sizes}PERMX\n{permx} /\n{more}")
        config = pcdl.get_config(None, {f"physics.{key}": x for key, x in settings.items()})
        try:
            return of_record(pcdl.read_record(path), config, Domain(flow=flow), False).left_out
        except PcdlError as error:
            return str(error)

    layered, mixed = "4*1 4*5", "1 1 5 5 5 5 1 1"
    assert not left_out(layered) and not left_out(layered, "x")
    assert not left_out(mixed, "x", "PERMZ\n8*1 /")
    assert "PERMZ" in left_out(mixed) and "PERMZ" in left_out(mixed, "x")
    assert "PERMZ" in left_out(layered, "z")
    assert "PERMZ" in left_out(layered, more="ACTNUM\n0 7*1 /")
    assert "PERMZ" in left_out(layered, source=1.0)
    assert "PERMZ" in left_out(layered, boundary={"pressure": {"left": 1.0, "top": 0.0}})


@pytest.mark.parametrize(
    ("cells", "given"), [("1 2 2", "PERMZ 3"), ("1 1 4", "PERMZ 3"), ("4 1 1", "PERMY 3")]
)
def test_a_thin_deck_keeps_both_directions_of_its_plane(tmp_path, cells, given):
    path = tmp_path / "CASE.DATA"
    path.write_text(f"DIMENS\n{cells} /\nEQUALS\nDX 1 /\nDY 1 /\nDZ 1 /\nPERMX 7 /\n{given} /\n/\n")
    inputs = of_record(pcdl.read_record(path), pcdl.get_config(), Domain(), False).inputs
    assert {name: k.mean() for name, k in inputs.items()} == {"kx": 7, "ky": 3}
    with pytest.raises(PcdlError, match="depends on direction"):
        pcdl.read(path)


def test_a_missing_size_is_refused_unless_the_user_gives_it(fixtures):
    record = pcdl.read_record(fixtures / "decks/perm.prop", shape=(4, 6))
    with pytest.raises(PcdlError, match="width and height"):
        pcdl.simulate(record)
    config = pcdl.get_config(None, {"grid.width": 1.0, "grid.height": 1.0})
    assert not of_record(record, config, Domain(), False).left_out


def test_every_format_records_what_was_left_out(deck, simulate, tmp_path):
    path = deck(TRANX, ("BHP 5* 200", "BHP 5* 200 20"))
    with pytest.warns(PcdlWarning, match="TRANX"):
        listed = pcdl.simulate(pcdl.read_record(path), simplify=True)["left_out"].tolist()
    assert listed == ["TRANX", "the THP limit of P"]
    for suffix in ("npz", "h5", "mat", "tif", "vti", "vtk"):
        status, text, _ = simulate(path, "--simplify", output=f"o.{suffix}")
        assert status == 0 and json.loads(text)["left_out"] == listed
    assert np.load(tmp_path / "o.npz")["left_out"].tolist() == listed
    assert [x.strip() for x in loadmat(tmp_path / "o.mat")["left_out"]] == listed
    with h5py.File(tmp_path / "o.h5") as file, rasterio.open(tmp_path / "o.tif") as raster:
        assert np.char.decode(file.attrs["left_out"]).tolist() == listed
        assert raster.tags()["left_out"] == str(listed)
    codes = ElementTree.parse(tmp_path / "o.vti").find(".//Array[@Name='left_out']").text
    assert bytes(map(int, codes.split())).decode().split("\0")[:-1] == listed
    assert b"left_out 1 2 string\n@\0\0\5TRANX" in (tmp_path / "o.vtk").read_bytes()


@pytest.mark.slow
def test_a_model_refuses_a_file_of_another_domain(command, fixtures, tmp_path):
    files = f"--input={fixtures / 'decks/deck_32_long.DATA'}", f"--output={tmp_path / 'o.npz'}"
    for name, flags in [("predict", files), ("propagate", files), ("evaluate", files[:1])]:
        status, _, errors = command(name, "--workdir=cglow_kle100", *flags)
        assert status == 1 and "3200 x 320, but the model's is 1 x 1" in errors
    errors = command("finetune", "--workdir=cglow_kle100", files[0], f"--output={tmp_path / 'r'}")[
        2
    ]
    assert "3200 x 320" in errors and not any(tmp_path.iterdir())
    assert command("predict", "--workdir=cglow_kle100", "--simplify", *files)[0] == 0
    centring, domain = np.load(tmp_path / "o.npz")["left_out"]
    assert "on cells" in centring and "3200 x 320" in domain


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (TRANX, "TRANX"),
        (("PORO", "NTG\n25*0.5 /\nPORO"), "NTG"),
        (("PORO", "MULTZ\n25*0.5 /\nPORO"), "MULTZ|multipliers"),
        (("PERMZ\n 25*100", "PERMZ\n 25*10"), "PERMZ|permeability in z"),
    ],
)
def test_k_alone_is_not_taken_for_the_rock(deck, tiny, tmp_path, change, named):
    path, config = deck(change), tiny({"grid.rows": 5, "grid.columns": 5})
    with pytest.raises(PcdlError, match=named):
        pcdl.read(path)
    with pytest.raises(PcdlError, match=named):
        pcdl.train(config, tmp_path / "run", inputs=pcdl.read_record(path))


def test_a_model_that_is_active_in_a_files_inactive_cells_refuses_it(deck):
    grid = pcdl.Grid(5, 5, 250.0, 50.0, "cell")
    stack = open_inputs(deck(("PORO", "ACTNUM\n0 24*1 /\nPORO")), grid=grid)
    assert not records.check_domain(stack, grid)
    with pytest.raises(PcdlError, match="ACTNUM"):
        stack[:]


def test_a_file_of_several_inputs_has_a_domain_too(tmp_path):
    centres = 5 + 10 * np.arange(4)
    np.savez(tmp_path / "in.npz", k=np.ones((2, 4, 4)), rate=[1, 2], x=centres, y=centres)
    arguments = tmp_path / "in.npz", ReadOptions(), {"rate": (), "k": (4, 4)}
    assert not records.check_several(*arguments, pcdl.Grid(4, 4, 40.0, 40.0, "cell"))
    with pytest.raises(PcdlError, match="40 x 40"):
        records.check_several(*arguments, pcdl.Grid(4, 4, centring="cell"))
    with pytest.raises(PcdlError, match="--log is for a lone K"):
        records.check_several(arguments[0], ReadOptions(log="e"), arguments[2], pcdl.Grid(4, 4))


def test_a_run_records_what_it_left_out(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("pcdl.app.stages.Stages.run", lambda *_: None)
    centres = 5 + 10 * np.arange(8)
    np.savez(tmp_path / "k.npz", K=np.ones((40, 8, 8)), x=centres, y=centres)
    config = tiny({"inputs.file": tmp_path / "k.npz", "grid.width": 5.0})
    with pytest.warns(PcdlWarning, match="80 x 80"):
        pcdl.train(config, tmp_path / "run", simplify=True)
    assert "80 x 80" in json.loads((tmp_path / "run/run.json").read_text())["left_out"][0]
