"""`pcdl invert --simulator`, with MODFLOW 6 and with a stand-in that fails and hangs."""

import json
import os
import shutil
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import pcdl
from benchmarks.groundwater import simulator_models as models

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a shell script")

# Every observation is 28 plus the mean of ln(K / 6). The file `plan` may give a call another fate.
STAND_IN = r"""#!/bin/sh
here=$(dirname "$0")
call=1
while ! mkdir "$here/calls/$call" 2>/dev/null; do call=$((call + 1)); done
case $(sed -n "s/^$call //p" "$here/plan") in
    crash) echo "ERROR REPORT: no good"; exit 2;;
    diverge) echo "Simulation convergence failure"; exit 1;;
    mute) exit 0;;
    hang) sleep 600 & echo $! >"$here/pid"; mv "$here/pid" "$here/hung"; wait;;
esac
awk '
    FILENAME == "model.npf" && $1 ~ /^[0-9]/ {
        for (i = 1; i <= NF; i++) { sum += log($i / 6); cells++ }
    }
    /fileout/ { table = $4 }
    /^end continuous/ {
        print "time" >table
        for (time = 1; time < 362; time += 60) {
            printf "%d", time >table
            for (i = 0; i < 8; i++) printf ",%.9f", 28 + (cells ? sum / cells : 0) >table
            print "" >table
        }
    }' model.npf *.obs
"""


class Site:
    def __init__(self, folder, model):
        self.folder, self.program = folder, folder / "stand-in"
        self.program.write_text(STAND_IN)
        self.program.chmod(0o755)
        self.plan()
        self.table, self.output = folder / "heads.csv", folder / "posterior.npz"
        self.table.write_text("name,date,value,noise\nP1,2020-03-15,28.3,0.1\n")
        settings = {"physics.aquifer": model, "inputs.length_scale": 2000, "inference.rounds": 1}
        self.words = [
            *("invert", f"--simulator={self.program}", "--method=ensemble", "--samples=12"),
            *(f"--input={self.table}", f"--output={self.output}"),
            *(f"--config.{key}={value}" for key, value in settings.items()),
        ]

    def plan(self, **fates):
        shutil.rmtree(self.folder / "calls", ignore_errors=True)
        (self.folder / "calls").mkdir()
        (self.folder / "plan").write_text("".join(f"{x} {fate}\n" for fate, x in fates.items()))

    @property
    def calls(self):
        return len(list((self.folder / "calls").iterdir()))

    def hung_one_ends(self):
        pid = int((self.folder / "hung").read_text())
        for _ in range(100):
            try:
                os.kill(pid, 0)
                if ") Z" in Path(f"/proc/{pid}/stat").read_text():
                    return True
            except ProcessLookupError:
                return True
            except FileNotFoundError:
                pass
            time.sleep(0.05)
        return False


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    return models.lake(tmp_path_factory.mktemp("lake"))


@pytest.fixture
def site(tmp_path, lake):
    return Site(tmp_path, lake)


def test_runs_that_fail_or_hang_are_counted_and_the_rest_are_kept(site, command, monkeypatch):
    monkeypatch.setattr("pcdl.report.inversion.Report.write", lambda *_: None)
    site.plan(crash=8, diverge=10, mute=12, hang=14)
    status, out, err = command(*site.words, "--time_limit=1", "--workers=2")
    summary, arrays = json.loads(out), np.load(site.output)
    lost = {"failed": 2, "not_converged": 1, "timed_out": 1}
    assert summary["runs"] == {"finished": site.calls - 4, **lost}
    assert site.calls == 6 + 12 + 8  # the forecasts repeat no run
    assert (status, summary["converged"], summary["diagnostics"]["failed_solves"]) == (1, False, 4)
    assert "1 took too long" in err
    assert site.hung_one_ends()
    expected = 28 + np.log(arrays["K"] / 6).mean((1, 2))
    np.testing.assert_allclose(arrays["readings"][:, 0], expected, atol=1e-5)
    np.testing.assert_allclose(arrays["lake_stage"], np.tile(expected[:, None], 7), atol=1e-5)


@pytest.mark.slow
def test_ctrl_c_leaves_no_child_and_the_same_command_resumes(site, spawn, command):
    site.plan(crash=9, hang=22)
    # A background job ignores Ctrl-C, and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = spawn(*site.words, "--workers=1", start_new_session=True)
    signal.signal(signal.SIGINT, before)
    while process.poll() is None and not (site.folder / "hung").exists():
        time.sleep(0.05)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    assert "run the same command again" in process.communicate(timeout=15)[1]
    assert process.returncode == 130
    assert site.hung_one_ends()

    site.plan()  # the run that crashed would now finish, which is no change of the model
    assert "resuming" in command(*site.words, "--workers=1")[2]
    resumed, calls = dict(np.load(site.output)), site.calls
    site.plan(crash=9)
    command(*site.words, "--workers=1")
    np.testing.assert_array_equal(resumed["K"], np.load(site.output)["K"])
    assert calls < site.calls


@pytest.mark.parametrize(
    ("table", "flag", "cause"),
    [
        (None, "--simulator=no-such-mf6", "no-such-mf6 is not on the PATH"),
        (None, "--config.inputs.nugget=0.1", "does not use inputs.nugget"),
        (None, "--config.inputs.kind=channels", "needs inputs.kind=gaussian"),
        (None, "--workers=0", "--workers must be"),
        ("name,time,value\np9,1,28", "", "line 2: the OBS files do not name 'p9'"),
        ("name,time,value\np1,362,28", "", "line 2: the time 362 is outside"),
        ("name,value\np1,28", "", "line 2: the model changes in time"),
        ("x,y,time,value\n5,5,1,28", "", "needs a column name"),
        ("name,time (h),value\np1,1,28", "", "in h, but the model is in days"),
        ("name,time,transmissivity\np1,1,28", "", "p1 is of head, not transmissivity"),
        ("name,layer,time,value\np1,2,1,28", "", "put p1 in layer 1"),
    ],
)
def test_bad_input_is_refused_before_any_run(table, flag, cause, site, command):
    if table:
        site.table.write_text(table + "\n")
    status, _, err = command(*site.words, "--noise=0.1", *flag.split())
    assert (status, site.calls) == (1, 0)
    assert cause in err


def test_a_model_that_fails_as_it_is_gives_the_message_of_modflow(site, lake):
    site.plan(crash=1)
    with pytest.raises(pcdl.PcdlError, match=r"with its own values: .* status 2: no good"):
        pcdl.ModflowSimulator(lake, site.program).forward(["p1"], 1)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mf6"), reason="mf6 is not on the PATH")
def test_modflow_calibrates_a_disv_model(tmp_path, command):
    path = models.hexagons(tmp_path / "model")
    with pcdl.ModflowSimulator(path) as model:
        truth = model.series({"K_factor": 1.5})
    rows = "".join(f"{name},61,{truth[name][1]}\n" for name in models.NAMES)
    (tmp_path / "heads.csv").write_text("name,time,value\n" + rows)
    status, out, _ = command(
        *("invert", "--simulator=mf6", "--method=ensemble", "--samples=20", "--noise=0.005"),
        *(f"--input={tmp_path}/heads.csv", f"--output={tmp_path}/posterior.npz"),
        *(f"--config.physics.aquifer={path}", "--config.inference.rounds=4"),
        '--config.inference.unknowns={"K": {"std": 0.5, "by": "model"}}',
    )
    arrays = np.load(tmp_path / "posterior.npz")
    assert (status, json.loads(out)["runs"]["failed"]) == (0, 0)
    np.testing.assert_allclose(arrays["K_mean"], np.repeat([[6], [12]], 100, 1), rtol=0.05)
    np.testing.assert_allclose(arrays["spring_flow_p50"], truth["spring_flow"], rtol=0.05)
    assert "passed every check" in (tmp_path / "posterior.html").read_text()


@pytest.mark.slow
def test_a_model_that_goes_dry_in_pcdl_names_this_route(tmp_path, command):
    grid = pcdl.Grid(1, 3, 300.0, 100.0, "cell")
    period = pcdl.StressPeriod(steady=True, fixed_heads=[(0, 0, 5.0)], wells=[(0, 2, -120.0)])
    aquifer = pcdl.Aquifer(grid, 10, 0, 1, [period], unconfined=True)
    pcdl.write_modflow(aquifer, np.ones((1, 3)), tmp_path / "model")
    (tmp_path / "heads.csv").write_text("x,y,value,noise\n150,50,4,0.1\n")
    (tmp_path / "dry.py").write_text("import pcdl\nget_config = lambda: pcdl.get_config()\n")
    status, _, err = command(
        *("invert", f"--config={tmp_path}/dry.py", "--config.inputs.kind=gaussian"),
        *(f"--config.physics.aquifer={tmp_path}/model/mfsim.nam", "--method=ensemble"),
        *(f"--input={tmp_path}/heads.csv", f"--output={tmp_path}/posterior.npz"),
    )
    assert status == 1
    assert "--simulator=mf6" in err
