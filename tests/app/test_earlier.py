"""Stored runs keep the inputs that they had before defaults and angles changed."""

import json

import numpy as np
import pytest

import pcdl
from pcdl.app.config.configs import provenance, updated
from pcdl.app.config.functions import as_json
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.folder import read_config
from pcdl.app.resuming import as_begun

FORMER = {"inputs.length_scale": 0.2, "inputs.length": 1.0, "inputs.augment": "mirror"}
WIDE = {"grid.rows": 8, "grid.columns": 8, "grid.width": 3.0, "inputs.terms": 32}


def store(folder, config, version, without=None):
    settings = as_json(resolve(config))
    settings["inputs"].pop(without, None)
    (folder / "config.json").write_text(json.dumps({"format_version": version} | settings))


def draws(config):
    return Experiment(resolve(config)).prior().draw(np.random.default_rng(0), 2)


@pytest.mark.parametrize(("layers", "angle"), [(None, 0.5), (3, (0.4, 0.9, -0.6))])
def test_an_angle_of_format_3_is_in_the_grids_own_axes(tmp_path, layers, angle):
    scales = (1.0, 0.4, 0.7)[: 3 if layers else 2]
    prior = {"inputs.kind": "gaussian", "inputs.angle": angle, "inputs.length_scale": scales}
    unplaced = pcdl.get_config(None, WIDE | prior | {"grid.layers": layers})
    placed = updated(unplaced, {"grid.georeference": [5e5, 6e6]})
    store(tmp_path, placed, 3)
    assert not np.allclose(draws(placed), draws(unplaced), rtol=0.01)
    for config in read_config(tmp_path), as_begun(tmp_path, resolve(placed), *provenance(placed)):
        np.testing.assert_allclose(draws(config), draws(unplaced), rtol=1e-5)
    store(tmp_path, placed, 4)
    np.testing.assert_array_equal(draws(read_config(tmp_path)), draws(placed))


def test_a_run_resumes_with_the_former_defaults(tmp_path):
    config = pcdl.get_config(None, WIDE)
    store(tmp_path, updated(config, FORMER), 1, without="length")
    resumed = as_begun(tmp_path, resolve(config), *provenance(config))
    assert {key: resumed[key] for key in FORMER} == FORMER
    store(tmp_path, updated(config, {"inputs.length_scale": 0.5}), 3)
    with pytest.raises(pcdl.PcdlError, match="length_scale"):
        as_begun(tmp_path, resolve(config), *provenance(config))
