"""The hot path lowers for a GPU, spreads over devices, and is traced only once across starts."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from examples import paper_scenario

import jaxtomo as jt
from jaxtomo.algebra.pytree import in_precision
from jaxtomo.batching.programs import batched
from jaxtomo.models.simulation.scenario import prepare_scenario
from jaxtomo.solvers.loop import Effort
from jaxtomo.uncertainty import kernels
from jaxtomo.uncertainty.profile import Search


@pytest.mark.parametrize("real_type", [np.float32, np.float64])
def test_the_hot_path_lowers_for_cuda(real_type):
    prepared = prepare_scenario(paper_scenario())
    model, counts, number = prepared.model, prepared.counts, np.float64(0.5)
    start, tolerance, cap = jax.tree.map(np.asarray, model.start(counts)), np.full(2, 0.1), np.int32(9)
    fitting = kernels.FitInputs(model, tolerance, Effort(cap, True, False), True, None), (counts, start)
    cases = [
        (
            kernels.draw_kernel,
            (model.sampling, np.zeros(2, np.uint32)),
            kernels.DrawJob(np.zeros(2, np.uint32), counts[:, :1], counts),
            {},
        ),
        (kernels.fit_kernel, *fitting, {"solver": jt.Newton()}),
        (kernels.fit_kernel, *fitting, {"solver": jt.RhoR()}),
        (kernels.bounds_kernel, prepared.bases[0].matrices(), (start.states[0], start.states[0]), {}),
        (
            kernels.profile_kernel,
            kernels.ProfileInputs(model, tolerance, cap, True),
            (counts, Search(start.states, start, *[number] * 4)),
            {"solver": jt.Newton()},
        ),
    ]
    with jax.enable_x64(real_type is np.float64):
        for kernel, shared, job, settings in cases:
            shared, jobs = in_precision((shared, jax.tree.map(lambda leaf: np.stack([leaf] * 8), job)), real_type)
            chunk = jax.jit(lambda a, b, k=kernel, s=settings: batched(k, k is not kernels.draw_kernel, a, b, **s))
            text = jax.export.export(chunk, platforms=["cuda"])(shared, jobs).mlir_module()
            assert "callback" not in text
            assert "precision = [DEFAULT" not in text
            assert real_type is np.float64 or "xf64>" not in text


_SCRIPT = """
import hashlib, sys, jax, numpy as np
from jaxtomo.models.sampling.multinomial import Multinomial
from jaxtomo.batching import chunks
from jaxtomo.uncertainty.kernels import DrawJob, draw_kernel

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
counts = chunks.run_jobs(draw_kernel, shared, DrawJob(*jobs), int(sys.argv[1]), False)["counts"]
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
