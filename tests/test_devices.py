"""The hot path lowers for a GPU, spreads over devices, and is traced only once across starts."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from examples import paper_scenario

from jaxtomo.algebra.pytree import in_precision
from jaxtomo.batching.chunks import batched
from jaxtomo.models.simulation.scenario import prepare_scenario
from jaxtomo.uncertainty import engine
from jaxtomo.uncertainty.profile import Search


@pytest.mark.parametrize("real_type", [np.float32, np.float64])
def test_the_hot_path_lowers_for_cuda(real_type):
    prepared = prepare_scenario(paper_scenario())
    model, counts, number = prepared.model, prepared.counts, np.float64(0.5)
    start, tolerance, cap = jax.tree.map(np.asarray, model.start(counts)), np.full(2, 0.1), np.int32(9)
    fitting = (model, tolerance, cap, True, True, False, None), (counts, start)
    cases = [
        (
            engine.draw_kernel,
            (model.sampling, np.zeros(2, np.uint32)),
            (np.zeros(2, np.uint32), counts[:, :1], counts),
            {},
        ),
        (engine.fit_kernel, *fitting, {"solver": "newton"}),
        (engine.fit_kernel, *fitting, {"solver": "rhor"}),
        (engine.bounds_kernel, prepared.bases[0], (start.states[0], start.states[0]), {}),
        (
            engine.profile_kernel,
            (model, tolerance, cap, True),
            (counts, Search(start.states, start, *[number] * 4)),
            {},
        ),
    ]
    with jax.enable_x64(real_type is np.float64):
        for kernel, shared, job, settings in cases:
            shared, jobs = in_precision((shared, jax.tree.map(lambda leaf: np.stack([leaf] * 8), job)), real_type)
            chunk = jax.jit(lambda a, b, k=kernel, s=settings: batched(k, k is not engine.draw_kernel, a, b, **s))
            text = jax.export.export(chunk, platforms=["cuda"])(shared, jobs).mlir_module()
            assert "callback" not in text
            assert "precision = [DEFAULT" not in text
            assert real_type is np.float64 or "xf64>" not in text


_SCRIPT = """
import hashlib, sys, jax, numpy as np
from jaxtomo.models.sampling.multinomial import Multinomial
from jaxtomo.batching import chunks
from jaxtomo.uncertainty.engine import draw_kernel

used, program = set(), chunks._program
def watched(*arguments):
    def call(*leaves):
        results = program(*arguments)(*leaves)
        used.update(results["counts"].devices())
        return results
    return call
chunks._program = watched
if sys.argv[2] == "no tracing":
    Multinomial.draw = None
shared, ones = (Multinomial(), np.zeros(2, np.uint32)), np.ones((100, 2, 3), np.float32)
jobs = np.arange(200, dtype=np.uint32).reshape(100, 2), 99 * ones[..., :1], ones
counts = chunks.run_jobs(draw_kernel, shared, jobs, int(sys.argv[1]), False)["counts"]
print(len(used), len(np.unique(counts, axis=0)), hashlib.sha256(counts.tobytes()).hexdigest())
"""


def test_draws_do_not_depend_on_devices_chunks_or_the_cache(tmp_path):
    def run(devices, chunk, mode=""):
        environment = os.environ | {
            "XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}",
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        }
        command = [sys.executable, "-c", _SCRIPT, str(chunk), mode]
        return subprocess.run(
            command, env=environment, cwd=Path(__file__).parents[1], check=True, capture_output=True, text=True
        ).stdout.split()

    one, three, cached = run(1, 64), run(3, 7), run(1, 64, "no tracing")
    assert (one[0], three[0]) == ("1", "3")
    assert int(one[1]) > 90
    assert one[1:] == three[1:] == cached[1:]
