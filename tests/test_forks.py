"""A worker that was forked after JAX started gets an error in place of a hang, and the error's remedy works."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxtomo as jt

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")

SCRIPT = """
import json, multiprocessing, sys
import numpy as np
import jaxtomo as jt

TABLE = jt.simulate_gram(2, 5, 5).table

def refuses(name):
    try:
        getattr(jt, name)()
    except RuntimeError as error:
        return str(error)
    except (TypeError, jt.InputError):
        return None

def read():
    jt.experiment(qubits=1, runs=[{"state": "s", "basis": "Z", "histogram": [6, 4]}])
    jt.load(jt.__path__[0] + "/examples/two-ions.toml")
    jt.convert_channel(np.eye(2)[None], "kraus", "ptm")
    jt.simulate_gram(2, 5, 5, 100)
    repr(jt.load_result(sys.argv[1]))
    from jax._src.xla_bridge import backends_are_initialized
    return backends_are_initialized()

def compute(function):
    return int(function(TABLE).rank)

def in_worker(method, function, *arguments):
    with multiprocessing.get_context(method).Pool(1) as pool:
        return pool.apply_async(function, arguments).get(120)

def refusals():
    return {name: refuses(name) for name in jt.__all__ if name.islower()}

if __name__ == "__main__":
    functions = [getattr(jt, name) for name in jt.__all__]
    found = {"reading starts JAX": read(), "early fork": in_worker("fork", compute, jt.linear_gram)}
    found["parent"] = compute(jt.linear_gram)
    found["late fork"] = in_worker("fork", refusals)
    found["parent after"] = refusals()
    for method in ("spawn", "forkserver"):
        found[method] = in_worker(method, compute, jt.linear_gram)
    print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    script = tmp_path_factory.mktemp("forks") / "script.py"
    script.write_text(SCRIPT)
    stored = Path(__file__).parent / "fixtures" / "result-format-1"
    environment = os.environ | {"PYTHONPATH": str(Path(jt.__file__).parents[1])}
    done = subprocess.run([sys.executable, script, stored], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_every_function_that_computes_refuses_a_late_fork(found):
    allowed = {name for name, message in found["late fork"].items() if message is None}
    assert allowed == {"convert_channel", "experiment", "load", "load_result", "simulate_gram", "use_cache"}
    assert not found["reading starts JAX"]
    assert 'get_context("spawn") or "forkserver"' in found["late fork"]["analyze"]
    assert not any(found["parent after"].values())


@pytest.mark.parametrize("worker", ["early fork", "spawn", "forkserver"])
def test_other_workers_compute(found, worker):
    assert found[worker] == found["parent"]
