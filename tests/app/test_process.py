"""Joining a cluster: real processes on loopback, and a stand-in for JAX's service otherwise."""

import os
import signal
import socket
import subprocess
import sys

import jax
import pytest

import pcdl
from pcdl.app.cli import process
from pcdl.app.studies import sweeps

SCRIPT = """
import time, jax
from pcdl.app.cli import process

process.join_cluster()
process.configure()
print("cache:", jax.config.jax_compilation_cache_dir, "processes:", jax.process_count(), flush=True)
time.sleep(60)
"""
FILL = """
import jax
from pcdl.app.cli import process

process.CACHE_BYTES = 10_000
process.configure()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for i in range(12):
    jax.jit(lambda x: x + i)(1.0)
"""


@pytest.fixture
def bound_to(monkeypatch):
    """Return the address that the coordinator would listen on. No socket is opened."""
    options = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **given: options.update(given))
    monkeypatch.setenv("JAX_NUM_PROCESSES", "2")
    monkeypatch.setenv("JAX_PROCESS_ID", "0")
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)

    def join(address):
        monkeypatch.setenv("JAX_COORDINATOR_ADDRESS", address)
        process.join_cluster()
        return options["coordinator_bind_address"]

    return join


def test_the_coordinator_listens_only_on_its_own_address(bound_to, monkeypatch):
    for address in ("first.invalid:1234", "127.0.0.1:1234", "localhost:1234", "[::1]:1234"):
        assert bound_to(address) == address
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "127.0.0.2:1234")
    assert bound_to("first.invalid:1234") == bound_to("localhost:1234") == "127.0.0.2:1234"


@pytest.mark.parametrize("nodes", ["gpu07", "gpu07,gpu09", "gpu[07-09,12],big1", "gpu[07,12]"])
def test_under_slurm_that_is_the_first_node(bound_to, monkeypatch, nodes):
    monkeypatch.delenv("JAX_NUM_PROCESSES")
    for name, value in {"STEP_NUM_TASKS": "2", "STEP_NODELIST": nodes, "JOB_ID": "4097"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert bound_to("") == "gpu07:61441"


def test_an_old_cache_becomes_private_and_keeps_to_its_cap(tmp_path):
    (cache := tmp_path / "pcdl").mkdir(0o755)
    (cache / "old-cache").write_bytes(bytes(10**5))
    env = {n: x for n, x in os.environ.items() if not n.startswith("JAX_COMPILATION_CACHE")}
    env["XDG_CACHE_HOME"] = str(tmp_path)
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", FILL], env=env, check=True)
    assert cache.stat().st_mode & 0o777 == 0o700
    assert 0 < sum(path.stat().st_size for path in cache.glob("*-cache")) <= 10_000


@pytest.mark.parametrize("address", ["localhost", "localhost:", ":1234", "localhost:70000"])
def test_an_address_needs_a_host_and_a_port(bound_to, address):
    with pytest.raises(pcdl.PcdlError, match="must be host:port"):
        bound_to(address)


@pytest.mark.slow
def test_two_processes_use_no_default_cache_and_stop_on_sigterm(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = {n: x for n, x in os.environ.items() if n != "JAX_COMPILATION_CACHE_DIR"} | {
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_NUM_PROCESSES": "2",
        "JAX_LOCAL_DEVICE_IDS": "0",  # with nothing left to find out, JAX detects no cluster
        "JAX_PLATFORMS": "cpu",
        "XDG_CACHE_HOME": str(tmp_path),
    }
    options = {"args": [sys.executable, "-c", SCRIPT], "stdout": subprocess.PIPE, "text": True}
    ranks = [subprocess.Popen(**options, env=env | {"JAX_PROCESS_ID": rank}) for rank in "01"]
    try:
        for rank in ranks:
            assert next(x for x in rank.stdout if "cache:" in x) == "cache: None processes: 2\n"
        for rank in reversed(ranks):
            rank.terminate()
            assert rank.wait(10) == -signal.SIGTERM
    finally:
        for rank in ranks:
            rank.kill()
            rank.communicate()


def test_in_a_study_the_other_processes_train_but_touch_no_file(tiny, tmp_path, monkeypatch):
    trained = []
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    monkeypatch.setattr(sweeps, "train", lambda _, workdir: trained.append(workdir))
    config = tiny({"model.flow": True})
    assert sweeps.beta_study(config, tmp_path, [1.0, 2.0], 2) == {}
    assert sweeps.data_study(config, tmp_path, [8], 1) == {}
    assert len(trained) == 6 and not any(tmp_path.iterdir())
