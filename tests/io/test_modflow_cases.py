"""Ordinary MODFLOW models, as users save them, against MODFLOW's heads."""

import json

import numpy as np
import pytest

import pcdl

pytestmark = pytest.mark.slow

CASES = """backslash_paths comment_only_list converted_layers converted_model empty_list_file
empty_period file_name_case fortran_arrays low_first_guess nan_top pass_through recharge_factor_zero
time_series well_multiplier zero_length_period"""


@pytest.fixture
def cases(shared):
    return shared.parent / "cases" / "aquifers"


def assert_right(heads, folder):
    right = json.loads((folder / "right.json").read_text())
    np.testing.assert_allclose(heads, np.array(right["values"], float), rtol=0, atol=1e-3)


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
