"""What follows from a file's record, in each command."""

import json
import re

import h5py
import numpy as np
import pytest

import pcdl
from pcdl.app import launch
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.log import Log
from pcdl.arrays.stacks import unwrap

GRID = "DIMENS\n{} {} {} /\nEQUALS\nDX 10 /\nDY 20 /\nDZ 5 /\nPERMX 100 /\nPERMZ 10 /\n/\n"
WELLS = """PROPS
PVTW
400 1 0 2 /
SCHEDULE
WELSPECS
IN G 1 1 1* WATER /
OUT G 4 1 1* WATER /
/
COMPDAT
'*' 2* 1 {} OPEN 2* 0.2 /
/
WCONINJE
IN WATER OPEN {} /
/
WCONPROD
OUT OPEN BHP 5* 100 /
/
"""
# Of a row of four such cells between two wells: three faces, and Peaceman's index twice.
RESISTANCE = 3 * 10 / (100 * 20 * 5) + 2 * np.log(0.14 * np.hypot(10, 20) / 0.1) / (2 * np.pi * 500)
PER_DAY = 0.00852702 / 2


@pytest.fixture
def simulate(command, tmp_path):
    """Of a file, or of a deck's text: the summary, the warnings and the arrays."""

    def run(source, *flags):
        if isinstance(source, str):
            (tmp_path / "CASE.DATA").write_text(source)
            source = tmp_path / "CASE.DATA"
        output = tmp_path / "out.npz"
        status, text, errors = command(
            "simulate", f"--input={source}", f"--output={output}", *flags
        )
        assert status == 0, errors
        return json.loads(text), errors, dict(np.load(output))

    return run


@pytest.mark.parametrize(
    ("name", "flow", "warning"),
    [
        ("deck_uniform.DATA", 3.85298562, ""),
        ("deck_uniform.DATA --config=cglow_kle100:paper", 3.85298562, ""),
        ("deck_dxv.DATA", 3.85298562, ""),
        ("deck_corner_point.GRDECL", 3.85298562, ""),
        ("deck_ntg_one.DATA", 3.85298562, ""),
        ("deck_tranx.DATA --simplify", 3.85298562, "TRANX"),
        ("deck_32_long.DATA", 0.14881574, ""),
        ("deck_layers_dz.DATA", 1.87, ""),
        ("sibling/model/CASE.DATA --include_root={}", 3.85298562, ""),
        ("perm.prop --shape=4,6 --size=300,40", 3.85298562, ""),
        ("perm.prop --shape=4,6 --simplify", 28.897392, "--size"),
    ],
)
def test_decks_give_their_known_flows(simulate, fixtures, name, flow, warning):
    name, *flags = name.split()
    flags = [flag.format(fixtures / "decks") for flag in flags]
    summary, errors, _ = simulate(fixtures / "decks" / name, "--flow=x", "--refinement=1", *flags)
    assert warning in errors and bool(warning) == bool(errors)
    assert summary["total_flow"] == [pytest.approx(flow, rel=1e-2 if "size" in warning else 1e-6)]


def test_an_inactive_cell_has_no_pressure(simulate, fixtures):
    summary, errors, arrays = simulate(fixtures / "decks/deck_zero_inactive.DATA")
    assert np.flatnonzero(np.isnan(arrays["pressure"])).tolist() == [0] and not errors
    assert summary["grid"]["active_cells"] == 23


@pytest.mark.slow
def test_uneven_anisotropic_layers_give_their_means(simulate):
    deck = GRID.format(3, 2, 2) + "DZ\n6*1 6*3 /\nPERMY\n6*8 6*4 /\nPERMZ\n6*1 6*3 /\n"
    for flow, mean in {"x": 100, "y": 5, "z": 2}.items():
        summary, errors, arrays = simulate(deck, f"--flow={flow}")
        assert summary["effective_permeability"] == [pytest.approx(mean)] and not errors
        assert arrays["pressure"].shape == (1, 2, 2, 3)
    summary, _, arrays = simulate(deck, "--flow=y", "--layer=1")
    assert summary["effective_permeability"] == [pytest.approx(4)]
    assert arrays["pressure"].shape == (1, 2, 3)


def test_a_section_takes_permz_down_its_rows(simulate):
    summary, _, arrays = simulate(GRID.format(4, 1, 3), "--flow=z")
    assert summary["effective_permeability"] == [pytest.approx(10)]
    assert arrays["pressure"].shape == (1, 3, 4)


@pytest.mark.parametrize(("layers", "shape"), [(1, (1, 1, 4)), (2, (1, 2, 1, 4))])
@pytest.mark.slow
def test_wells_count_the_thickness(simulate, layers, shape):
    grid, rate = GRID.format(4, 1, layers), layers * 10 / RESISTANCE
    summary, errors, arrays = simulate(grid + WELLS.format(layers, "BHP 2* 110"))
    assert summary["well_rates"] == {"IN": [pytest.approx(rate)], "OUT": [pytest.approx(-rate)]}
    assert summary["water_rates"]["IN"] == [pytest.approx(rate * PER_DAY)]
    assert arrays["pressure"].shape == shape and not errors
    summary, errors, _ = simulate(grid + WELLS.format(layers, f"RATE {rate * PER_DAY} 1* 105"))
    assert summary["well_pressures"]["IN"] == [pytest.approx(105)] and "IN is held" in errors


@pytest.mark.slow
def test_a_flow_across_the_sides_takes_the_place_of_the_wells(simulate):
    summary, errors, _ = simulate(GRID.format(4, 2, 2) + WELLS.format(2, "BHP 2* 110"), "--flow=x")
    assert summary["effective_permeability"] == [pytest.approx(100)] and not errors


def test_three_sizes_make_an_array_a_volume(simulate, tmp_path):
    kz = np.broadcast_to([[[1.0]], [[3.0]]], (2, 3, 4))
    np.savez(tmp_path / "k.npz", kx=7 * kz, kz=kz)
    flags = "--centring=cell", "--size=4,3,8", "--flow=z"
    summary, _, _ = simulate(tmp_path / "k.npz", *flags)
    assert summary["total_flow"] == [pytest.approx(1.5 * 12 / 8, rel=1e-5)]


def test_inspect_leaves_out_inactive_cells(command, fixtures):
    path = fixtures / "decks/deck_zero_inactive.DATA"
    summary = json.loads(command("inspect", f"--input={path}")[1])
    assert (summary["min"], summary["active_cells"]) == ([12.5], 23)
    assert summary["size"] == {"x": 300, "y": 40, "z": 1}


@pytest.mark.slow
def test_the_egg_deck_gives_the_rates_of_opm_flow(simulate, shared):
    summary, errors, arrays = simulate(shared / "egg/EGG_WATER.DATA")
    expected = np.load(shared / "egg/test.npz")
    rates = np.ravel(list(summary["water_rates"].values()))
    np.testing.assert_allclose(rates, expected["well_rates"][0], rtol=2e-4)
    np.testing.assert_allclose(arrays["pressure"][0], expected["pressure"][0], atol=2e-3)
    assert not errors and "left_out" not in arrays


K = 10 * np.arange(1, 5)[:, None] + np.arange(1, 7) + 0.5
ACROSS = "--flow=x", "--refinement=1"


@pytest.mark.parametrize(
    ("name", "flow", "warning"),
    [
        ("esri_dx_dy.asc", 3.85298562, ""),
        ("geotiff_bigendian_lzw.tif --config=cglow_kle100", 3.85298562, ""),
        ("xyk_y_fastest.csv", 19.26163837, ""),
        ("xy_labelled.csv --size=300,40", 3.85298562, ""),
        ("barrier_1e-15.txt --centring=cell", 6e-15, "contrast"),
        ("contrast_1e20.txt --centring=cell", 33.0270686, "contrast"),
    ],
)
def test_other_files_give_their_known_flows(simulate, fixtures, name, flow, warning):
    name, *flags = name.split()
    summary, errors, _ = simulate(fixtures / "files" / name, *ACROSS, *flags)
    assert warning in errors and bool(warning) == bool(errors)
    tolerance = 1e-2 if "size" in warning else 1e-6
    assert summary["total_flow"] == [pytest.approx(flow, rel=tolerance, abs=0)]


def test_cell_centres_reproduce_pdebench(simulate, fixtures):
    path = fixtures / "files/pdebench_cell_centres.h5"
    _, errors, arrays = simulate(path, "--config=darcy_benchmark", "--refinement=1")
    with h5py.File(path) as file:
        np.testing.assert_allclose(arrays["pressure"], file["tensor"][:, 0], rtol=1e-4)
    assert not errors


def test_coordinates_of_nodes_span_the_domain_and_doubt_is_settled_by_a_flag(
    simulate, command, tmp_path
):
    path = tmp_path / "k.npz"
    for start, flags, centring, width in [
        (0, (), "node", 250),
        (0, ("--centring=cell",), "cell", 300),
        (7, ("--centring=node",), "node", 250),
        (7, ("--centring=cell",), "cell", 300),
    ]:
        np.savez(path, K=K, x=start + 50 * np.arange(6), y=start + 10 * np.arange(4))
        summary, errors, _ = simulate(path, *ACROSS, *flags)
        assert (summary["grid"]["centring"], summary["grid"]["width"]) == (centring, width)
        assert not errors
    status, _, errors = command("simulate", f"--input={path}", f"--output={tmp_path / 'o.npz'}")
    assert status == 1 and "--centring" in errors


def test_no_data_is_the_same_from_a_file_a_record_and_a_masked_array(simulate, fixtures):
    path = fixtures / "files/geotiff_nodata.tif"
    summary, errors, arrays = simulate(path, *ACROSS)
    assert summary["grid"]["active_cells"] == 22 and not errors
    config = pcdl.get_config(None, {"reference.refinement": 1})
    np.testing.assert_allclose(
        pcdl.simulate(pcdl.read_record(path), config)["pressure"], arrays["pressure"]
    )
    config.grid.update(width=300.0, height=40.0)
    masked = np.ma.masked_less(1e-15 * K, 13e-15)
    for given in (masked[None], [masked]):
        found = pcdl.simulate(given, config)
        np.testing.assert_allclose(found["pressure"], arrays["pressure"])
        np.testing.assert_allclose(found["total_flow"], 1e-15 * arrays["total_flow"])


def test_a_model_refuses_no_data_in_its_active_cells(pretrained, command, tmp_path):
    k = np.ones((32, 32))
    with pytest.raises(pcdl.PcdlError, match="masked where the grid is active"):
        pretrained.predict(np.ma.array(k, mask=np.eye(32)))
    header = "ncols 32\nnrows 32\ncellsize 1\nNODATA_value 2"
    np.savetxt(tmp_path / "k.asc", k + np.eye(32), header=header, comments="")
    files = f"--input={tmp_path / 'k.asc'}", f"--output={tmp_path / 'o.npz'}"
    status, _, errors = command("predict", "--workdir=cglow_kle100", "--simplify", *files)
    assert status == 1 and "NODATA_value" in errors


def test_training_fills_in_the_grid_that_its_inputs_give(tiny, tmp_path):
    path, active = tmp_path / "k.h5", np.arange(64).reshape(8, 8) > 2
    with h5py.File(path, "w") as file:
        file["K"] = np.where(active, 1e-15, 1e30) * np.ones((40, 1, 1))
        file["K"].attrs["_FillValue"] = 1e30
        file["x"], file["y"] = 25 + 50 * np.arange(8), 5 + 10 * np.arange(8)

    def fitted(changes, inputs=None, kept=()):
        return Experiment(resolve(launch.fitted(tiny(changes), tmp_path, False, inputs, kept)))

    for experiment in (fitted({"inputs.file": path}), fitted({}, pcdl.read_record(path))):
        grid = experiment.grid
        assert (grid.width, grid.height, grid.centring) == (400, 80, "cell")
        np.testing.assert_array_equal(grid.active, active)
    np.testing.assert_array_equal(unwrap(fitted({"inputs.file": path}).data.batches(0)), 1e-15)
    masked = np.ma.array(np.ones((2, 8, 8)), mask=[~active] * 2)
    np.testing.assert_array_equal(fitted({}, masked).grid.active, active)
    with pytest.raises(pcdl.PcdlError, match="400 x 80, but the model's is 5 x 1"):
        fitted({"inputs.file": path, "grid.width": 5.0}, kept=["grid.height"]).data.validation()


def test_text_in_the_log_begins_no_formula(tmp_path):
    log = Log(tmp_path, 0)
    log.append({"step": 1, "=1+1": -2.0, "error_a;=A1\r@B": 3.0})
    log.save()
    log.close()
    header, values = (tmp_path / "log.csv").read_text().splitlines()
    assert not any(cell[0] in "=+-@" for cell in re.split("[,;]", header)) and values == "1,-2,3"
