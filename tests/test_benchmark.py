"""``jaxtomo benchmark``. No test here judges a time."""

import json

import pytest

from jaxtomo.benchmark import comparison
from jaxtomo.benchmark.comparison import Comparison, Side

# A worker that takes a GPU's choices and says that it is one, unless it is the CPU's side.
AS_A_GPU = """
import dataclasses, json, os, sys
from jaxtomo.cli.cache import configure_jax
configure_jax()
from jaxtomo import device
from jaxtomo.benchmark import jobs, worker
jobs._LEAST_SECONDS = 0
if os.environ.get("JAX_PLATFORMS") != "cpu":
    choices = dataclasses.replace(device.Device.gpu("H100", 10**7, "cpu"), batch_sizes=(256,))
    device._detected = lambda platform: choices
    worker.current = lambda: dataclasses.replace(choices, platform="gpu")
    device.Device.local = [__import__("jax").devices("cpu")[0]]
worker.main()
"""


def test_two_devices_are_compared(here, monkeypatch):
    monkeypatch.setattr(comparison, "WORKER", AS_A_GPU)
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    status, out, err = here(
        "benchmark", "--job", "two-ions", "--job", "large-fit", "--qubits", 4, "--json", "--seconds", 900
    )
    found = json.loads(out)
    assert (status, err) == (0, "")
    assert [device["platform"] for device in found["devices"]] == ["gpu", "cpu"]
    for job in found["jobs"]:
        assert job["agree"] is True and job["failed"] == [0, 0]
        assert job["ratio"] == pytest.approx(job["seconds"][1] / job["seconds"][0])


def measured(fidelity, failed=0):
    answers = {"answers": {"fidelity": [0.9, fidelity]}, "allowed": {"fidelity": 1e-3}}
    return {"two-ions": {"count": 1000, "seconds": 0.05, "first_seconds": 1, "failed": failed, **answers}}


@pytest.mark.parametrize(
    ("other", "word", "warning"),
    [
        (measured(0.9005), "agree", None),
        (measured(0.902), "DIFFER", "answers for two ions, with bounds differ"),
        (measured(float("nan"), 1), "DIFFER", "1 replicate did not converge"),
        ({"two-ions": {"problem": "out of memory"}}, "–", "failed on A card: out of memory"),
    ],
)
def test_answers_that_differ_or_fail_are_reported(other, word, warning):
    found = Comparison([Side("A card", "gpu", other), Side("2 CPU cores", "cpu", measured(0.9))], 8)
    assert str(found).splitlines()[1].endswith(word) and "50 µs" in str(found)
    assert found.converged == (warning is None) == (not found.warnings)
    assert warning is None or warning in " ".join(found.warnings)


def test_it_stops_in_time_and_shows_what_it_has(here, monkeypatch):
    lines = [{"name": "a CPU", "platform": "cpu"}, measured(0.9)["two-ions"]]
    script = f"import json, time\nfor line in {lines}: print(json.dumps(line), flush=True)\ntime.sleep(600)"
    monkeypatch.setattr(comparison, "WORKER", script)
    status, out, err = here("benchmark", "--job", "two-ions", "--job", "cell", "--seconds", 5)
    assert status == 0 and "50 µs" in out and "nothing to compare" in out
    assert "The time ran out. For the rest, give --job cell" in err


def test_a_side_that_crashes_is_reported(here, monkeypatch):
    monkeypatch.setattr(comparison, "WORKER", "raise SystemExit('no driver')")
    status, _, err = here("benchmark", "--job", "cell")
    assert status == 3 and "no driver" in err


@pytest.mark.parametrize("flags", [["--job", "all"], ["--qubits", 11], ["--seconds", 0], ["--seconds", "nan"]])
def test_bad_flags_are_refused(flags, here):
    status, out, err = here("benchmark", *flags)
    assert (status, out) == (2, "") and flags[0] in err
