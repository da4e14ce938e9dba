"""Damaged entries of the compilation cache are replaced, so that the run after is warm again."""

import os
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import jaxtomo as jt
from jaxtomo.batching import cache_folder, source
from jaxtomo.batching.cache_entries import write_entry

# Each pass stands for a new start. It prints the traces, the compilations and the answer.
SCRIPT = """
import sys
from pathlib import Path
from jaxtomo.cli.cache import configure_jax
configure_jax()
import jax, numpy as np
from jaxtomo.models.sampling.multinomial import Multinomial
from jaxtomo.batching import chunks, programs
from jaxtomo.uncertainty.kernels import DrawJob, draw_kernel

events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event.split("/")[-1]))
Multinomial.draw = lambda self, key, exposure, probabilities: events.append("trace") or exposure * probabilities

def start():
    events.clear()
    jax.clear_caches()
    programs._known.cache_clear()
    jobs = np.zeros((2, 1), np.uint32), np.full((2, 1, 1), 3.0, np.float32), np.ones((2, 1, 2), np.float32)
    counts = chunks.run_jobs(draw_kernel, (Multinomial(), np.zeros(2, np.uint32)), DrawJob(*jobs), 2, False)["counts"]
    print(events.count("trace"), events.count("backend_compile_duration"), counts.sum())

def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]

start()
for damage in (lambda content: b"", lambda content: content[: len(content) // 2], flipped):
    for path in Path(sys.argv[1]).iterdir():
        path.write_bytes(damage(path.read_bytes()))
    start()
    start()
"""


def test_empty_short_and_altered_entries_are_replaced(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    cold = "1 1 12.0"
    warm = "0 0 12.0"
    assert done.stdout.splitlines() == [cold, *[cold, warm] * 3]
    assert len(list(tmp_path.iterdir())) == 1


def test_a_failed_write_leaves_the_entry_as_it_was(tmp_path, monkeypatch):
    def half_written(path, content):
        path.write_text("ne")
        raise OSError("No space left on device")

    entry = tmp_path / "program-cache"
    write_entry(entry, b"old")
    monkeypatch.setattr(type(entry), "write_bytes", half_written)
    with pytest.raises(OSError, match="No space"):
        write_entry(entry, b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_the_hash_of_the_code_covers_every_file_and_the_libraries(tmp_path, monkeypatch):
    package = shutil.copytree(Path(jt.__file__).parent, tmp_path / "jaxtomo", ignore=shutil.ignore_patterns("*.pyc"))
    monkeypatch.setattr(source, "__file__", str(package / "batching" / "source.py"))
    digest = source.source_digest.__wrapped__
    seen = [digest()]
    assert seen == [source.source_digest()]
    for folder in sorted({path.parent for path in package.rglob("*.py")}):
        changed = max(folder.glob("*.py"))
        changed.write_bytes(changed.read_bytes() + b"\n")
        seen.append(digest())
    for newer in ("jax", "jaxlib", "numpy", "scipy", "optax", "cvxpy"):
        monkeypatch.setattr(source, "version", lambda name, newer=newer: "99" if name == newer else version(name))
        seen.append(digest())
    assert len(set(seen)) == len(seen)


ANALYSIS = """
import sys
import jax, jaxtomo as jt
print(jt.use_cache(sys.argv[1]))
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event.split("/")[-1]))
shots = int(sys.argv[2])
runs = [{"state": "s", "basis": basis, "histogram": [shots, shots // 3]} for basis in "XYZ"]
experiment = jt.experiment(qubits=1, readout={"noise": "none"}, observables={"f": "|0>"}, runs=runs)
(found,) = jt.analyze(experiment, replicates=shots, calibration_replicates=shots).to_dict()["observables"]
slow = {"cvxpy", "scipy", "optax", "chex", "jinja2", "h5py", "openpyxl"} & set(sys.modules)
print(events.count("backend_compile_duration"), round(found["estimate"], 3), *slow)
"""


def test_with_one_call_new_data_compile_nothing_and_import_little(tmp_path):
    def run(shots):
        command = [sys.executable, "-c", ANALYSIS, tmp_path / "programs", str(shots)]
        folder, found = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
        assert Path(folder) == tmp_path / "programs"
        return found.split()

    assert int(run(90)[0]) > 0
    assert run(1200) == ["0", "0.75"]


def test_a_folder_of_the_users_loses_only_our_oldest_programs(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folder, "turn_on", lambda folder: None)
    names = [f"{'a' * 64}.program", f"{'b' * 64}.program", "jit_theirs-cache", "thesis.program"]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    jt.use_cache(tmp_path, largest=150)
    assert {path.name for path in tmp_path.iterdir()} == {names[0], *names[2:]}
    with pytest.raises(jt.InputError, match="writable folder"):
        jt.use_cache(tmp_path / "thesis.program")


JAX_ENTRIES = """
import sys
from pathlib import Path
from jaxtomo.cli.cache import configure_jax
configure_jax()
import jax, numpy as np

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
for damaged in (False, True, False):
    for path in Path(sys.argv[1]).iterdir() if damaged else ():
        path.write_bytes(path.read_bytes()[:100])
    events.clear()
    jax.clear_caches()
    print(jax.jit(lambda x: 2 * x)(np.float32(2)), events.count("cache_misses"))
"""


def test_a_damaged_entry_of_jaxs_own_is_replaced_too(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", JAX_ENTRIES, tmp_path], env=environment, capture_output=True, text=True
    )
    assert (done.stdout.splitlines(), done.stderr) == (["4.0 1", "4.0 1", "4.0 0"], "")
