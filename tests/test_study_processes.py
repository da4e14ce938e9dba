"""The command in real processes: killed and resumed, on several devices, and on a Dask cluster on loopback."""

import csv
import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

STUDY = """
experiments = 40
replicates = 99
methods = ["basic"]
[sweep]
shots = [100, 150, 200, 250, 300, 350, 400, 450, 500, 550, 600, 650]
[scenario]
qubits = 1
readout = {noise = "none"}
observables = {bright = "|1>"}
run = [{state = "psi", shots = 1}]
truth.states.psi = {state = "|0>", white_noise = 0.5}
"""
COMMAND = ["-c", "from jaxtomo.cli import main; main()", "study"]
PATIENCE = 300


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")
    (folder / "study.toml").write_text(STUDY)
    return folder


@contextmanager
def started(home, *arguments, **variables):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(home / "cache")} | variables
    with subprocess.Popen([sys.executable, *map(str, arguments)], env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(home, name, **variables):
    with started(home, *COMMAND, home / "study.toml", "--out", home / name, **variables) as process:
        assert process.wait(PATIENCE) == 0
    return (home / name / "estimates.csv").read_text()


def wait_for(condition, process):
    for _ in range(200 * PATIENCE):
        if condition():
            return
        assert process.poll() is None
        time.sleep(0.005)
    raise TimeoutError


@pytest.fixture(scope="module")
def local(home):
    return finished(home, "local")


def test_a_killed_study_resumes_with_the_same_numbers(home, local):
    with started(home, *COMMAND, home / "study.toml", "--out", home / "killed") as process:
        wait_for(lambda: any(home.glob("killed/pieces/*.piece")), process)
    saved = {path: path.stat().st_ino for path in home.glob("killed/pieces/*.piece")}
    assert 0 < len(saved) < 12
    assert finished(home, "killed") == local
    assert saved == {path: path.stat().st_ino for path in saved}


def test_several_devices_give_the_same_numbers(home, local):
    assert finished(home, "devices", XLA_FLAGS="--xla_force_host_platform_device_count=2") == local


def test_the_chunk_changes_only_rounding(home, local):
    (home / "chunked.toml").write_text("chunk = 16\n" + STUDY)
    with started(home, *COMMAND, home / "chunked.toml", "--out", home / "chunked") as process:
        assert process.wait(PATIENCE) == 0
    ours, theirs = (
        [float(row[name]) for row in csv.DictReader(text.splitlines()) for name in ("estimate", "lower", "upper")]
        for text in (local, (home / "chunked" / "estimates.csv").read_text())
    )
    assert theirs == pytest.approx(ours, abs=1e-9)


def test_a_cluster_that_loses_a_worker_gives_the_same_numbers(home, local):
    distributed = pytest.importorskip("distributed")
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", home / "scheduler.json"]
    worker = ["-m", "distributed.cli.dask_worker", *shared, "--nthreads", 1, "--no-nanny", "--local-directory", home]
    with ExitStack() as stack:
        stack.enter_context(started(home, "-m", "distributed.cli.dask_scheduler", *shared, "--port", 0))
        workers = {name: stack.enter_context(started(home, *worker, "--name", name)) for name in ("lost", "kept")}
        client = stack.enter_context(distributed.Client(scheduler_file=home / "scheduler.json", timeout=PATIENCE))
        client.wait_for_workers(2, PATIENCE)
        (lost,) = [
            address for address, worker in client.scheduler_info()["workers"].items() if worker["name"] == "lost"
        ]
        arguments = [home / "study.toml", "--out", home / "cluster", "--scheduler", home / "scheduler.json"]
        process = stack.enter_context(started(home, *COMMAND, *arguments))
        wait_for(lambda: client.processing()[lost], process)
        workers["lost"].kill()
        assert process.wait(PATIENCE) == 0
        assert len(client.nthreads()) == 1
    assert (home / "cluster" / "estimates.csv").read_text() == local


def test_the_manuals_workers_listen_on_loopback_and_have_no_memory_limit(home):
    distributed = pytest.importorskip("distributed")
    psutil = pytest.importorskip("psutil")
    manual = (Path(__file__).parents[1] / "docs/gpus-and-clusters.md").read_text().replace("\\\n", "")
    recipes = re.findall(r"(?m)^(?:srun .*)?dask ((?:scheduler|worker) .*) &$", manual)
    assert len(recipes) == 4
    for recipe in recipes:
        assert "--dashboard-address 127.0.0.1:0" in recipe
        assert ("--port 0" if recipe.startswith("scheduler") else "--memory-limit 0") in recipe
    file = home / "recipe.json"
    with ExitStack() as stack:
        processes = []
        for recipe in recipes[:2]:
            assert "--host 127.0.0.1" in recipe
            arguments = [file if word == "scheduler.json" else word for word in recipe.split()]
            process = stack.enter_context(started(home, "-m", "dask", *arguments))
            stack.callback(process.wait, PATIENCE)
            stack.callback(process.terminate)  # A nanny that is killed leaves its worker behind.
            processes.append(psutil.Process(process.pid))
        client = stack.enter_context(distributed.Client(scheduler_file=file, timeout=PATIENCE))
        client.wait_for_workers(1, PATIENCE)
        (worker,) = client.scheduler_info()["workers"].values()
        assert not worker["memory_limit"]
        processes += processes[1].children(recursive=True)
        sockets = [each for process in processes for each in process.net_connections() if each.status == "LISTEN"]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}


def test_a_missing_scheduler_file_is_refused(home, here):
    pytest.importorskip("distributed")
    status, _, messages = here("study", home / "study.toml", "--out", "out", "--scheduler", "absent.json")
    assert status == 2 and "--scheduler-file absent.json" in messages
