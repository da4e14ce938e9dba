"""Whole jobs with a GPU's choices, run on the CPU, beside the same jobs with the CPU's own."""

import itertools
from collections import Counter
from dataclasses import replace

import jax
import numpy as np
import pytest
from examples import paper_document, paper_scenario, random_state

import jaxtomo as jt
from jaxtomo.algebra import hermitian
from jaxtomo.batching import chunks, programs
from jaxtomo.device import Device, using
from jaxtomo.models.simulation.scenario import draw_experiment
from jaxtomo.uncertainty import fused

# One size of batch keeps the compilation short.
GPU = replace(Device.gpu("NVIDIA H100", 80 * 10**9, platform="cpu"), batch_sizes=(64,), large_batch_sizes=(64,))
FEW = {"replicates": 64, "calibration_replicates": 39, "chunk": 64}


@pytest.fixture
def kernels(monkeypatch):
    """How often each kernel ran with the GPU's choices."""
    counted, on = Counter(), programs.Program.on

    def watched(program, place):
        counted[program.recipe.kernel.__name__] += program.recipe.device.fuses
        return on(program, place)

    monkeypatch.setattr(programs.Program, "on", watched)
    return counted


def both(job, choices=GPU):
    with using(choices):
        ours = job()
    return ours, job()


def assert_same_analysis(ours, theirs, within):
    assert ours.converged and theirs.converged
    np.testing.assert_allclose(ours.arrays["bounds"], theirs.arrays["bounds"], atol=within, equal_nan=False)
    for one, other in zip(*(each.to_dict()["observables"] for each in (ours, theirs)), strict=True):
        np.testing.assert_allclose(one["interval"], other["interval"], atol=within)


@pytest.mark.parametrize("side", ["both", "lower"])
def test_the_main_job_is_two_fused_programs_with_the_same_answers(side, kernels):
    experiment = draw_experiment(paper_scenario())
    ours, theirs = both(lambda: jt.analyze(experiment, side=side, **FEW))
    assert_same_analysis(ours, theirs, 1e-6)
    np.testing.assert_allclose(ours.arrays["statistic"], theirs.arrays["statistic"], atol=1e-6)
    errors = (np.array(each.to_dict()["state_errors"]["bell"]["real"], float) for each in (ours, theirs))
    np.testing.assert_allclose(*errors, atol=1e-6)
    assert kernels["replicate_kernel"] and kernels["ratio_kernel"]
    assert not kernels["draw_kernel"]
    assert kernels["bounds_kernel"] <= 2  # for the data, and its rehearsal


def test_replicates_that_fail_in_the_fused_program_are_repeated_in_stages(monkeypatch, kernels):
    run = fused.run

    def failing(*arguments, **settings):
        found = run(*arguments, **settings)
        for values in found.values():
            values[::3] = np.nan
        return found

    monkeypatch.setattr(fused, "run", failing)
    experiment = draw_experiment(paper_scenario())
    assert_same_analysis(*both(lambda: jt.analyze(experiment, **FEW)), 1e-6)
    assert kernels["draw_kernel"]


def test_a_study_gives_the_same_rows_from_blocks_that_are_computed_together(kernels):
    study = {"scenario": paper_document(), "experiments": 70, "interval_experiments": 2, **FEW, "replicates": 20}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxtomo.policy.STUDY_BLOCK", 32)
        ours, theirs = both(lambda: jt.study(study))
    assert kernels["replicate_kernel"] == -(-70 * 20 // 64)
    for one, other in zip(ours.rows, theirs.rows, strict=True):
        assert one == pytest.approx(other, abs=1e-6, nan_ok=True)


def ghz(qubits, readout, runs, observable="ghz"):
    truth = {"states": {"s": {"state": "|" + "0" * qubits + "> + 1j|" + "1" * qubits + ">", "white_noise": 0.1}}}
    runs = [{"state": "s", "shots": 500} | run for run in runs]
    return draw_experiment(
        jt.experiment(qubits=qubits, readout=readout, observables={"f": observable}, runs=runs, truth=truth)
    )


def parity_scan(ions):
    runs = [{}, *({"pulses": f"R(pi/2, {k}pi/{ions + 1})"} for k in range(2 * ions + 2))]
    return ghz(ions, {"kind": "collective", "noise": "none"}, runs, "ghz(phase=free)")


def test_a_ghz_state_of_any_phase_is_evaluated_on_the_device(kernels):
    experiment = parity_scan(2)
    assert_same_analysis(*both(lambda: jt.analyze(experiment, **FEW)), 1e-6)
    assert kernels["replicate_kernel"] and not kernels["draw_kernel"]


@pytest.mark.parametrize("kind", ["pauli", "blocks"])
def test_large_states_run_as_a_batch(kind, monkeypatch):
    bases = [{"basis": "".join(axes)} for axes in itertools.product("XYZ", repeat=4)]
    experiment = parity_scan(7) if kind == "blocks" else ghz(4, {"kind": "individual", "noise": "none"}, bases)
    sizes, run = set(), chunks._run_batch
    monkeypatch.setattr(chunks, "_run_batch", lambda *given: sizes.add(given[-1].size) or run(*given))
    options = {"replicates": 8, "interval": "basic", "tolerance": 1e-4, "chunk": 8}
    # Replicates of many ions stop at a gap of 0.01, which is 0.14 standard deviations of at most 0.02.
    assert_same_analysis(*both(lambda: jt.analyze(experiment, **options)), 3e-3)
    assert 8 in sizes


@pytest.mark.parametrize(("white_noise", "shots"), [(0.01, 5000), (0.0, 200), (0.01, 10**8)])
def test_steps_in_single_precision_end_with_a_certificate_in_double(white_noise, shots, monkeypatch):
    model, counts = jt.simulate(paper_scenario(white_noise, shots), jax.random.key(0), 6)
    types, step = set(), jt.Newton.step
    monkeypatch.setattr(jt.Newton, "step", lambda *given: types.add(given[1].counts.dtype.name) or step(*given))
    slow_in_double = replace(Device.cpu(), steps_in_single=True)
    ours, theirs = both(lambda: [jt.fit(model, each) for each in counts], slow_in_double)
    assert shots != 5000 or types == {"float32", "float64"}
    for one, other in zip(ours, theirs, strict=True):
        assert one.converged and one.states.dtype == np.complex128
        assert abs(one.statistic - other.statistic) < 1e-3
        assert one.iterations <= other.iterations + 4


@pytest.mark.parametrize("size", [1, 4, 8, 12])
def test_the_factorisation_without_a_loop(size):
    states = np.array([random_state(np.random.default_rng(seed), size) for seed in range(5)])
    with using(GPU):
        assert "while" not in hermitian.cholesky.lower(states).as_text()
        lower, inverse = hermitian.cholesky(states)
        shifted = states - np.linalg.eigvalsh(states)[:, :1, None] * np.eye(size)
        assert hermitian.is_positive(shifted + 1e-9 * np.eye(size)).all()
        assert not hermitian.is_positive(shifted - 1e-9 * np.eye(size)).any()
    np.testing.assert_allclose(lower, np.linalg.cholesky(states), atol=1e-11)
    np.testing.assert_allclose(inverse, np.linalg.inv(lower), atol=1e-8)
