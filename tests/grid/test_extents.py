"""An extent along an axis that a grid lacks is refused, but stored models that hold one open."""

import json
import shutil
from pathlib import Path

import pytest

import pcdl

RUNS = Path(__file__).parents[1] / "fixtures" / "runs"


@pytest.mark.parametrize(
    ("shape", "extent", "remedy"),
    [((4, 4), "depth", "layers=1"), ((4,), "depth", "layers=1"), ((4,), "height", "rows=1")],
)
def test_the_extent_of_a_missing_axis_is_refused(shape, extent, remedy):
    with pytest.raises(pcdl.PcdlError, match=remedy):
        pcdl.Grid(*shape, **{extent: 20.0})


def test_a_stored_plane_with_a_depth_opens(tmp_path):
    path = shutil.copytree(RUNS / "format2", tmp_path / "run") / "config.json"
    config = json.loads(path.read_text())
    config["grid"]["depth"] = 20.0
    path.write_text(json.dumps(config))
    assert pcdl.load(path.parent).model.problem.physical_grid.depth == 1
