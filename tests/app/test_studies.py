import csv
import json

import numpy as np
import pytest

from pcdl.app import folder as run_folder
from pcdl.app.log import Log


def test_compare_writes_a_parent_folder_as_csv_and_latex(fixtures, tmp_path, command, monkeypatch):
    config = (fixtures / "runs" / "deterministic" / "config.json").read_text()
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["=a_&b", "c", "stopped"]):
        (tmp_path / name).mkdir()
        (tmp_path / name / "config.json").write_text(
            json.dumps(json.loads(config) | {"seed": seed})
        )
    for name, error in [("=a_&b", 0.1), ("c", 0.3)]:
        run_folder.finish(tmp_path / name, {"relative_l2": {"pressure": error}})
        log = Log(tmp_path / name, 0)
        for step in (10, 20, 30):
            with monkeypatch.context() as patch:
                patch.setattr("time.time", lambda step=step: 1000 + step / 2)
                log.append({"step": step, "loss": 1.0})
        log.close()
    status, _, errors = command("compare", ".", "--output=t.csv")
    assert status == 0 and "not a finished run: stopped" in errors
    (row,) = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    assert row["runs"] == "'=a_&b, c" and float(row["training, s"]) == 15
    assert float(row["pressure: relative L2, std"]) == pytest.approx(0.02**0.5)
    assert command("compare", ".", "--output=t.tex")[0] == 0
    assert r"=a\_\&b, c & 2 & 0.2 $\pm$ 0.14 & 15" in (tmp_path / "t.tex").read_text()
    assert "belongs to the run" in command("compare", ".", "--output=c/log.csv")[2]


@pytest.mark.slow
def test_propagate_removes_the_bias_of_a_poor_surrogate(command, fixtures, tmp_path):
    run, output = f"--workdir={fixtures / 'runs' / 'deterministic'}", tmp_path / "o.npz"
    np.save(tmp_path / "k.npy", np.exp(np.random.default_rng(0).normal(size=(100, 8, 8))))
    flags = run, f"--output={output}", "--compare"
    status, printed, _ = command("propagate", *flags, f"--input={tmp_path / 'k.npy'}")
    assert status == 0 and json.loads(printed)["mean"]["flux_x"] > 0.01
    with np.load(output) as found:
        for key in ("flux_x_mean", "flux_x_variance"):
            assert (abs(found[key] - found[f"solver_{key}"]) <= found[f"{key}_error"]).mean() > 0.8
    assert command("propagate", *flags, "--count=1024")[0] == 0
    with np.load(output) as found:
        difference = abs(found["flux_x_mean"] - found["solver_flux_x_mean"])
        assert (difference <= 2 * found["flux_x_mean_error"]).mean() > 0.8
