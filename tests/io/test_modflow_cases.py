"""Ordinary MODFLOW models, as users save them, against MODFLOW's heads."""

import json

import numpy as np
import pytest

import pcdl

pytestmark = pytest.mark.slow

CASES = """backslash_paths comment_only_list converted_layers converted_model empty_list_file
empty_period file_name_case fortran_arrays low_first_guess nan_top pass_through recharge_factor_zero
time_series well_multiplier zero_length_period"""
CALIBRATED = """east_north layer_column missing_code rotated_site_grid rotated_utm
screen_elevation zero_weight"""


@pytest.fixture
def cases(shared):
    return shared.parent / "cases" / "aquifers"


def assert_right(heads, folder, atol=1e-3):
    right = json.loads((folder / "right.json").read_text())
    np.testing.assert_allclose(heads, np.array(right["values"], float), rtol=0, atol=atol)


@pytest.mark.parametrize("name", CASES.split())
def test_the_command_gives_modflows_heads(name, cases, command, tmp_path):
    output = tmp_path / "heads.npz"
    status, _, error = command(
        "simulate", f"--input={cases / name}/mfsim.nam", f"--output={output}"
    )
    assert status == 0, error
    assert_right(np.load(output)["head"], cases / name)


def test_a_stack_of_layered_fields_is_solved(cases):
    aquifer = pcdl.read_modflow(cases / "layered_stack")
    config = pcdl.get_config(None, {"physics.aquifer": aquifer})
    heads = pcdl.simulate(np.stack([2 * aquifer.k, aquifer.k]), config)["head"]
    assert len(heads) == 2
    assert_right(heads[1:], cases / "layered_stack")


@pytest.fixture
def invert(cases, command, tmp_path):
    def run(name):
        files = f"--input={cases / name}/heads.csv", f"--output={tmp_path}/posterior.npz"
        return command("invert", f"--config={cases / name}/calibrate.py", *files, "--noise=0.5")

    return run


@pytest.mark.parametrize("name", CALIBRATED.split())
def test_a_narrow_prior_reads_modflows_heads_at_the_wells(name, cases, invert, tmp_path):
    status, _, error = invert(name)
    assert status == 0, error
    assert_right(np.load(tmp_path / "posterior.npz")["readings"].mean(0), cases / name, 0.05)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("longitude_latitude", "degrees"),
        ("map_x_y", "easting"),
        ("transmissivity_column", "transmissivity"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(name, cause, invert):
    status, _, error = invert(name)
    assert status == 1 and cause in error.split("heads.csv")[-1]


def test_dates_count_from_the_models_start(cases, invert, tmp_path, optimised):
    test_a_narrow_prior_reads_modflows_heads_at_the_wells("dates", cases, invert, tmp_path)
