import re
from types import SimpleNamespace

import numpy as np
from PIL import Image

from pcdl.grid.grid import Grid
from pcdl.report.example import Example
from pcdl.report.run import write_report


def test_a_transient_volume_reports_its_section_its_history_and_what_each_well_leaves_free(
    tmp_path,
):
    grid = Grid(4, 6, 60.0, 40.0, "cell", layers=3, depth=15.0)
    times = (1.0, 2.0, 4.0)
    head = np.multiply.outer(times, grid.x + 3 * grid.z)
    mean = {
        "head": head,
        "well_rates": np.outer(times, [1.25, -2.0]),
        "well_pressures": np.outer(times, [7.0, 3.5]),
    }
    reference = {name: 1.1 * x for name, x in mean.items()}
    std = {"head": 0.1 * head, "well_rates": np.ones((3, 2))}
    traits = SimpleNamespace(wells=("lake", "pump"), wells_with_rates=("pump",))
    example = Example(grid, times, traits, {"K": grid.y}, reference, mean, std, {}, {})
    assert list(example.snapshots(mean)) == ["head at 1", "head at 2", "head at 4"]
    np.testing.assert_array_equal(example.snapshots(mean)["head at 2"], head[1])
    scores = {name: {"head": 0.5} for name in ("centred_l2", "relative_l2", "r2")}
    write_report(tmp_path, {}, [], scores | {"inputs": 1, "distributions": {}}, [], example)

    figures = {"prediction", "section", "curves", "animation", "wells", "well_pressures"}
    assert {path.stem for path in tmp_path.glob("*.png")} == figures
    assert Image.open(tmp_path / "animation.png").n_frames == 3
    page = (tmp_path / "report.html").read_text()
    cells = re.findall("<td[^>]*>(.*?)</td>", page)
    assert cells[-8:] == ["lake", "5.00", "5.50", "3.36", "6.64", "pump", "14.0", "15.4"]
