"""The structured Pauli design against dense matrices, and the large-state solver against cvxpy."""

from itertools import product

import cvxpy as cp
import jax
import numpy as np
import pytest
from examples import expectation, random_state

import jaxtomo as jt
from jaxtomo.models.designs.dense import Design
from jaxtomo.models.designs.pauli import PauliDesign
from jaxtomo.models.measurements.local import local_populations
from jaxtomo.models.simulation.scenario import draw_experiment, true_populations
from jaxtomo.notation import parse_pulses

ALL = ["".join(basis) for basis in product("XYZ", repeat=4)]
TARGET = "|1R+0> + 0.5|0L-1>"


def scenario(runs, states, **more):
    readout = {"kind": "individual", "noise": "none"} | more.pop("readout", {})
    return jt.experiment(qubits=4, readout=readout, runs=runs, truth={"states": states}, **more)


def test_the_structured_design_is_the_dense_one():
    rng = np.random.default_rng(0)
    states = np.array([random_state(rng, 16), random_state(rng, 16)])
    runs = [{"state": "ab"[i % 2], "basis": basis, "shots": 10 + i} for i, basis in enumerate(["ZZZZ", *ALL[3::7]])]
    runs.insert(2, {"state": "|1R0+>", "pulses": "R(0.3, 1)@1", "shots": 5})
    built = scenario(runs, {"a": {"state": states[0]}, "b": {"state": states[1]}})
    structured, dense = PauliDesign.of(built), Design.of(built)
    ours, theirs = (jax.tree.map(jax.numpy.asarray, design.measurement()) for design in (structured, dense))
    np.testing.assert_allclose(ours.apply(jax.numpy.asarray(states)), theirs.apply(states), atol=1e-14)
    np.testing.assert_allclose(true_populations(built), theirs.apply(states), atol=1e-14)
    weights = rng.normal(size=(len(runs), 16))
    np.testing.assert_allclose(ours.adjoint(weights), theirs.adjoint(weights), atol=1e-13)
    for index, (from_structure, written_out) in enumerate(zip(structured.bases(), dense.bases(), strict=True)):
        assert len(from_structure) == len(written_out) < 256
        np.testing.assert_allclose(
            from_structure.unmeasured_part(states), written_out.unmeasured_part(states), atol=1e-13
        )
        np.testing.assert_allclose(written_out.unmeasured_part(from_structure.matrices()), 0, atol=1e-13)
        np.testing.assert_array_equal(from_structure.measured_entries(), written_out.measured_entries())
        np.testing.assert_allclose(structured.gram_spectrum(index, np.eye(16)), dense.gram_spectrum(index, np.eye(16)))


def test_other_pulses_are_not_taken_for_pauli_bases():
    built = scenario([{"state": "a", "pulses": "R(pi, 0)@2 R(0.4, 1)", "shots": 9}], {"a": {"state": "w"}})
    assert PauliDesign.of(built) is None
    # They begin alike on no qubit, on some, and on all.
    texts = ["R(pi, 0)@2 R(0.4, 1)", "R(1, 2)@3", "R(0.4, 1)", "R(1, 2)@0", "R(1, 2)@3", "R(1, 0)@1 R(0.4, 1)"]
    settings = [parse_pulses(text, built.space) for text in texts]
    state = random_state(np.random.default_rng(1), 16)
    rotated = [np.diag(setting.unitary() @ state @ setting.unitary().conj().T).real for setting in settings]
    np.testing.assert_allclose(local_populations(settings, state), rotated, atol=1e-14)


def test_four_qubits_fit_and_profile_as_cvxpy_does():
    pytest.importorskip("scs")
    runs = [{"state": "a", "basis": basis, "shots": 200} for basis in ALL]
    built = scenario(runs, {"a": {"state": TARGET, "white_noise": 0.1}}, observables={"f": TARGET})
    result = jt.analyze(draw_experiment(built), replicates=0, interval="profile").to_dict()
    entry, operator = result["observables"][0], built.observables["f"].matrix()
    assert (result["fit"]["solver"], result["span"]["rank"], result["converged"]) == ("gradient", 256, True)
    assert any("bare χ² threshold" in warning for warning in result["warnings"])
    assert entry["linear_estimate"] == pytest.approx(0.9 + 0.1 / 16, abs=0.03)

    counts, effects = np.ravel([run["counts"] for run in result["runs"]]), Design.of(built).effects.reshape(-1, 256)
    state = cp.Variable((16, 16), hermitian=True)
    likelihood = counts / 200 @ cp.log(cp.real(effects.conj() @ cp.vec(state, order="C")))

    def best(*more):
        problem = cp.Problem(cp.Maximize(likelihood), [state >> 0, cp.real(cp.trace(state)) == 1, *more])
        return 200 * problem.solve(cp.SCS, eps=1e-7)

    assert result["log_likelihood"] == pytest.approx(best(), abs=0.02)
    assert entry["estimate"] == pytest.approx(expectation(operator, state.value), abs=1e-4)
    at_end = best(cp.real(cp.trace(operator @ state)) == entry["interval"][1])
    assert 2 * (result["log_likelihood"] - at_end) == pytest.approx(3.84, abs=0.1)
