"""A GPU's choices lower for CUDA and give the CPU's answers, and batches suit the work and the memory."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from examples import paper_scenario

import jaxtomo as jt
from jaxtomo import device
from jaxtomo.algebra.pytree import in_precision
from jaxtomo.batching import chunks, programs
from jaxtomo.batching.programs import batched
from jaxtomo.device import Device, using
from jaxtomo.memory import host_memory
from jaxtomo.models.simulation.scenario import prepare_scenario
from jaxtomo.models.spaces import blocks
from jaxtomo.solvers.loop import Effort
from jaxtomo.uncertainty import fused, kernels
from jaxtomo.uncertainty.profile import Search
from jaxtomo.uncertainty.quantities.of_states import quantities_of


@pytest.mark.parametrize("real_type", [np.float32, np.float64])
def test_the_hot_path_lowers_for_cuda(real_type):
    prepared = prepare_scenario(paper_scenario())
    model, counts, number = prepared.model, prepared.counts, np.float64(0.5)
    start, tolerance, cap = jax.tree.map(np.asarray, model.start(counts)), np.full(2, 0.1), np.int32(9)
    fitting = kernels.FitInputs(model, tolerance, Effort(cap, True, False), True, None), (counts, start)
    drawing = kernels.DrawJob(np.zeros(2, np.uint32), counts[:, :1], counts)
    figures = tuple(quantity.figure(1) for quantity in quantities_of(prepared.experiment, prepared.bases))
    whole = fused.Inputs(model, tolerance, np.zeros(2, np.uint32), None, figures)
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
            {"solver": jt.Newton(), "widen": True},
        ),
        (fused.replicate_kernel, whole, fused.Job(drawing, start), {"solver": jt.Newton()}),
        (
            fused.ratio_kernel,
            whole._replace(figures=figures[1:]),
            fused.Job(drawing, start, number),
            {"solver": jt.Newton(), "widen": True},
        ),
    ]
    with jax.enable_x64(real_type is np.float64), device._chosen(Device.gpu("NVIDIA H100", 2**36)):
        for kernel, shared, job, settings in cases:
            shared, jobs = in_precision((shared, jax.tree.map(lambda leaf: np.stack([leaf] * 8), job)), real_type)
            chunk = jax.jit(lambda a, b, k=kernel, s=settings: batched(k, k is not kernels.draw_kernel, a, b, **s))
            text = chunk.trace(shared, jobs).lower(lowering_platforms=("cuda",)).as_text()
            assert "callback" not in text
            assert "precision = [DEFAULT" not in text
            assert real_type is np.float64 or "xf64>" not in text


_SCRIPT = """
import hashlib, sys, jax, numpy as np
from jaxtomo.models.sampling.multinomial import Multinomial
from jaxtomo.batching import chunks, programs
from jaxtomo.uncertainty.kernels import DrawJob, draw_kernel

used, on = set(), programs.Program.on
def watched(program, place):
    def call(*leaves):
        results = on(program, place)(*leaves)
        used.update(results["counts"].devices())
        return results
    return call
programs.Program.on = watched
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
            "JAX_PLATFORMS": "cpu",
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        }
        command = [sys.executable, "-c", _SCRIPT, str(chunk), mode]
        return subprocess.run(
            command, env=environment, cwd=Path(__file__).parents[1], check=True, capture_output=True, text=True
        ).stdout.split()

    one, three, cached = run(1, 64), run(3, 7), run(1, 64, "no tracing")
    assert (one[0], three[0]) == ("1", "3")
    assert int(one[1]) > 90
    assert one[1:] == three[1:] == cached[1:] == run(3, 7, "no tracing")[1:]


H100 = Device.gpu("NVIDIA H100 80GB HBM3", 80 * 10**9, platform="cpu")


@pytest.mark.parametrize("count", [1, 2, 100, 1999, 2000, 40_000, 10**6])
def test_batches_hold_each_job_once_and_are_mostly_full(count):
    for each in (H100, Device.cpu()):
        found = chunks.batches(range(count), 32768 if each is H100 else 256, True, each)
        assert [row for batch in found for row in batch.rows] == list(range(count))
        assert all(0 < len(batch.rows) <= batch.size for batch in found)
    slots = sum(batch.size for batch in chunks.batches(range(count), 32768, True, H100))
    assert slots <= (32 if count <= 32 else count / 0.6 + 2048)
    large = sum(batch.size for batch in chunks.batches(range(count), 512, False, H100))
    assert large <= (count if count <= 2 else count / 0.6 + 128)


def test_the_usual_numbers_of_replicates_share_one_program_on_a_gpu():
    def sizes(counts, chunk, lanes):
        return {batch.size for count in counts for batch in chunks.batches(range(count), chunk, lanes, H100)}

    assert sizes([39, 99, 999, 2000, 2050, 10_000], 32768, True) == {2048}
    assert sizes([3, 39, 99, 130, 999, 2000], 8192, False) == {128}
    assert sizes([3, 39, 99], 16, False) == {16}


def test_spin_blocks_are_unpacked_without_a_scatter():
    """A GPU would run that as a loop over the entries."""
    rng = np.random.default_rng(0)
    states = blocks.joined([rng.normal(size=(2, size, size)) * (1 + 2j) for size in (7, 5, 3, 1)])
    packed = blocks.pack(states, 6)
    np.testing.assert_array_equal(blocks.unpack(packed, 6), states)
    assert "scatter" not in str(jax.make_jaxpr(lambda each: blocks.unpack(each, 6))(packed))


def test_every_gpu_gets_a_share(monkeypatch):
    monkeypatch.setattr(Device, "local", [None] * 4)
    assert len(chunks.batches(range(32768), 32768, True, H100)) >= 4


def test_a_batch_follows_the_memory_and_the_work():
    small = Device.gpu("NVIDIA GeForce RTX 3050", 4 * 10**9)
    assert (small.steps_in_single, H100.steps_in_single) == (True, False)
    assert H100.batch(1e4, 1e4) == 32768
    assert (H100.batch(1e8, 2e7), small.batch(1e8, 2e7), small.batch(1e8, 1e12)) == (512, 32, 1)
    assert H100.batch(1e11, 1e4) == 8


def doubling(shared, job):
    return {"twice": 2 * job}


@pytest.fixture
def room(monkeypatch):
    """Batches above ``room[0]`` fail as in XLA when memory runs out. After it come the sizes that were tried."""
    sizes, run = [0], chunks._run_batch

    def limited(executable, common, varying, batch):
        sizes.append(batch.size)
        if batch.size > sizes[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        return run(executable, common, varying, batch)

    monkeypatch.setattr(chunks, "_run_batch", limited)
    monkeypatch.setattr(chunks, "_largest_that_fits", {})
    return sizes


@pytest.mark.parametrize("choices", [H100, Device.cpu()], ids=["gpu", "cpu"])
def test_a_batch_is_halved_until_it_fits_and_stays_so(choices, room):
    room[0] = 20
    jobs = np.arange(200.0)
    with using(choices):
        np.testing.assert_array_equal(chunks.run_jobs(doubling, None, jobs, 64, False)["twice"], 2 * jobs)
        assert {64, 32, 16} <= set(room[1:])
        del room[1:]
        chunks.run_jobs(doubling, None, jobs, 64, False)
    assert max(room[1:]) == 16


def test_where_nothing_fits_the_command_ends_with_a_remedy(room, here, tmp_path, monkeypatch):
    monkeypatch.setattr(programs.Program, "on", lambda *_: None)
    (tmp_path / "qubit.csv").write_text("basis,outcome,count\nZ,0,90\nZ,1,10\n")
    status, out, err = here("analyze", "qubit.csv", "--out", "report")
    assert (status, out) == (2, "")
    assert "one data set does not fit" in err and "JAX_PLATFORMS=cpu" in err
    assert not (tmp_path / "report").exists()


@pytest.mark.parametrize(
    ("group", "files"),
    [
        ("0::/slurm/job", {"slurm/job/memory.max": "max", "slurm/memory.max": "3000000"}),
        ("0::/", {"memory.max": "3000000"}),
        ("4:memory:/docker/a\n3:cpu:/b", {"memory/docker/a/memory.limit_in_bytes": "3000000", "b/memory.max": "1"}),
    ],
)
def test_the_limit_of_a_control_group_counts(group, files, tmp_path):
    assert host_memory(tmp_path) > 10**8
    for name, text in {"proc/self/cgroup": group, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert host_memory(tmp_path) == 3_000_000


def test_a_refusal_heeds_a_small_gpu():
    with device._chosen(Device.gpu("Tesla T4", 10**9)):
        device.check_memory(9e8, "these runs", "Use fewer.")
        with pytest.raises(jt.InputError, match=r"need about 2 GB, and the Tesla T4 offers 1 GB.*JAX_PLATFORMS=cpu"):
            device.check_memory(2e9, "these runs", "Use fewer.")
