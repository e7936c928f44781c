import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import pcdl
from pcdl.app import cli
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.stages import Stages

ROOT = Path(__file__).parents[1]
# The suite's time goes on tracing and compiling. Fusion emitters would make that three times slower
# for every plain `jax.jit`; later releases abort on their flag.
FLAGS = ["--xla_cpu_parallel_codegen_split_count=1"]
FLAGS += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])
gc.set_threshold(100_000)

# Each worker keeps to its own cores, or its idle threads would spin on another's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, count = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % count :: count] or cores)

SHARED = ROOT.parent / "shared" / "data"

# The smallest run that goes through every stage.
TINY = {
    "grid.rows": 8,
    "grid.columns": 8,
    "inputs.terms": 16,
    "model.unet.widths": (16,),
    "training.steps": 200,
    "training.log_every": 10,
    "uncertainty.validation_count": 40,
    "evaluation.count": 8,
    "evaluation.distributions": (),
    "reference.refinement": 2,
}


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One for all the tests and their subprocesses, and not the user's own."""
    base = tmp_path_factory.getbasetemp()
    settings = {
        "jax_compilation_cache_dir": str((base.parent if "popen" in base.name else base) / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0.02,
        "jax_disable_most_optimizations": True,  # tiny problems spend their time compiling
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            jax.config.update(name, value)
            patch.setenv(name.upper(), str(value))
        yield


@pytest.fixture(scope="module")
def optimised():
    """For a module whose programs run for longer than they compile."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def shared():
    """Other people's data files, which are not part of the repository."""
    if not SHARED.is_dir():
        pytest.skip("needs the data in ../shared, which is not part of the repository")
    return SHARED


@pytest.fixture(scope="session")
def fixtures():
    return ROOT / "tests" / "fixtures"


@pytest.fixture(scope="session")
def pretrained():
    return pcdl.load("cglow_kle100")


@pytest.fixture(scope="session")
def tiny():
    """A tiny config, with further overrides."""
    return lambda changes=(), name=None: pcdl.get_config(name, TINY | dict(changes))


@pytest.fixture(scope="session")
def staged(tiny):
    """The same, ready to train with no calibration or report."""
    return lambda *arguments: Stages(Experiment(resolve(tiny(*arguments))))


@pytest.fixture(scope="session")
def tiny_flags():
    """The same deterministic run, as flags."""
    flags = [f"--config.{key}={value}" for key, value in TINY.items()]
    return ["--config=cglow_kle100:coarse", "--config.model.flow=False", *flags]


@pytest.fixture
def command(capsys):
    """Run a command in this process. Returns its status, stdout and stderr."""

    def run(*words):
        status = cli.main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def spawn():
    """Start run.py in a process of its own."""

    def start(*words, env=(), **options):
        return subprocess.Popen(
            [sys.executable, ROOT / "run.py", *map(str, words)],
            env=os.environ | dict(env),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )

    return start
