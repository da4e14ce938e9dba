"""Rounded and nearly equal angles measure what the exact ones do, in every kind of design."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jaxtomo as jt
from jaxtomo.algebra.space import Space
from jaxtomo.io.process_document import from_process_document
from jaxtomo.models.designs.resolution import is_resolved
from jaxtomo.models.process import prepare_process
from jaxtomo.models.simulation.scenario import draw_experiment, prepare_scenario
from jaxtomo.notation import parse_pulses
from jaxtomo.uncertainty.quantities.channels import channel_quantities
from jaxtomo.uncertainty.quantities.of_states import quantities_of

CASES = Path(__file__).parent / "fixtures" / "answers"


def analysed(experiment, **options):
    return jt.analyze(experiment, replicates=0, **options).to_dict()


def with_long_pulses(share):
    """The exact experiment, with every pulse described as a little longer than it was."""
    exact = jt.load(CASES / "typed-angles/exact.toml")
    return replace(exact, runs=tuple(replace(run, setting=run.setting.over_rotated(share)) for run in exact.runs))


@pytest.fixture(scope="module")
def exact():
    return analysed(CASES / "typed-angles/exact.toml")


def test_typed_angles_give_what_exact_ones_give(exact):
    typed = analysed(CASES / "typed-angles/typed.toml")
    for key in ("observables", "span", "design", "states", "warnings"):
        assert typed[key] == exact[key]
    assert [entry["identifiable"] for entry in typed["observables"]] == [True, False, False, True]
    assert typed["observables"][2]["bounds"] == pytest.approx([0.447, 0.557], abs=1e-3)


@pytest.mark.parametrize(
    ("text", "angle"),
    [
        ("1.5708", np.pi / 2),
        ("-3.142", -np.pi),
        ("0.261799", np.pi / 12),
        *((text, float(text)) for text in ("1.57", "1.5707", "1.57081", "0.262", "0.0004", "1.5707963267", "1.5708e0")),
        ("1 * 1.5708", 1.5708),
    ],
)
def test_only_a_rounded_share_of_pi_is_read_as_that_share(text, angle):
    (pulse,) = parse_pulses(f"R({text}, {text} )", Space(1)).pulses
    assert (pulse.theta, pulse.phi) == pytest.approx((angle, angle), abs=1e-15)


@pytest.mark.parametrize("share", [3e-6, -2e-5])
def test_angles_that_are_slightly_off_measure_what_exact_ones_do(exact, share):
    found = analysed(with_long_pulses(share))
    assert found["span"] == exact["span"] and found["warnings"] == exact["warnings"]
    assert "too faintly" in found["design"]["bell"]["note"] and "faint" not in exact["design"]["bell"]["note"]
    for ours, theirs in zip(found["observables"], exact["observables"], strict=True):
        assert ours["identifiable"] == theirs["identifiable"]
        assert ours["interval"] == pytest.approx(theirs["interval"], abs=2e-4)
        # One shot in 20,000 beside a population of 0.005 allows a coherence of their geometric mean.
        assert ours["bounds"] == pytest.approx(theirs["bounds"], abs=2 * (0.005 / 20_000) ** 0.5)


@pytest.mark.parametrize("estimator", ["linear", "projected", "mlme"])
def test_other_estimators_leave_faint_directions_mixed(estimator):
    state = jt.estimate(*jt.prepare(CASES / "near-pulses.toml"), estimator).states[0]
    np.testing.assert_allclose(state, np.diag([0.5025, 0.4975]), atol=1e-4)


def test_the_pure_bounds_ignore_faint_directions():
    found = jt.bounds(*jt.prepare(CASES / "near-pulses.toml"), np.array([[0, -1j], [1j, 0]]))
    assert found.converged and [found.lower, found.upper] == pytest.approx([-1, 1], abs=1e-3)


def test_nearly_equal_pulses_say_nothing_of_the_other_axes():
    for entry in jt.analyze(CASES / "near-pulses.toml", replicates=0).to_dict()["observables"]:
        assert not entry["identifiable"]
        assert entry["bounds"] == pytest.approx([-1, 1], abs=1e-3)


@pytest.mark.parametrize(("shots", "rank"), [(10**3, 2), (10**5, 2), (10**8, 3)])
def test_enough_shots_resolve_any_angle(shots, rank):
    """The error of Y is √(2 / shots) / 0.001."""
    runs = [{"state": "psi", "pulses": pulses, "shots": shots} for pulses in ("", "R(0.001, 0)")]
    truth = {"states": {"psi": {"state": "|+>"}}}
    prepared = prepare_scenario(jt.experiment(qubits=1, readout={"noise": "none"}, runs=runs, truth=truth))
    assert len(prepared.bases[0]) == rank


def test_a_smooth_fall_of_sensitivity_is_kept():
    assert is_resolved(1e4 * 0.2 ** np.arange(12)).all()
    assert is_resolved(np.array([1e4, 1e3, 1e-3, 1e-4])).tolist() == [True, True, False, False]


def parity_scan(ions, kind, digits):
    def angle(value):
        return f"1 * {value:.{digits}f}"  # A bare 1.5708 would be read as π/2.

    phases = 2 * np.pi * np.arange(2 * ions + 2) / (2 * ions + 2)
    pulses = ["", *(f"R({angle(np.pi / 2)}, {angle(phase)})" for phase in phases)]
    return jt.experiment(
        qubits=ions,
        readout={"kind": kind, "noise": "none"},
        observables={"fidelity": "ghz", "free": "ghz(phase=free)", "w": "w"},
        runs=[{"state": "cat", "pulses": text, "shots": 1000} for text in pulses],
        truth={"states": {"cat": {"state": "ghz", "white_noise": 0.1}}},
    )


@pytest.mark.parametrize(
    ("ions", "kind"), [(3, "collective"), (6, "collective"), (14, "collective"), (6, "individual")]
)
def test_a_typed_parity_scan_in_dense_block_and_local_designs(ions, kind):
    seen = []
    for digits in (4, 15):
        experiment = parity_scan(ions, kind, digits)
        prepared = prepare_scenario(experiment)
        identifiable = [quantity.identifiable for quantity in quantities_of(experiment, prepared.bases)]
        seen.append((len(prepared.bases[0]), identifiable))
        assert (prepared.design.faint()[0] > 0) == (digits == 4)
    assert seen[0] == seen[1] and seen[0][1] == [True, True, False]


@pytest.mark.parametrize(("ions", "kind"), [(2, "individual"), (8, "collective")])
def test_the_unbiased_estimate_of_a_typed_scan(ions, kind):
    exact = draw_experiment(parity_scan(ions, kind, 15))
    settings = zip(exact.runs, parity_scan(ions, kind, 4).runs, strict=True)
    typed = replace(exact, runs=tuple(replace(run, setting=other.setting) for run, other in settings))
    options = {"observable": {"fidelity": "ghz"}, "replicates": 0, "interval": "linear"}
    ours, theirs = (jt.analyze(each, **options).to_dict()["observables"][0] for each in (typed, exact))
    assert ours["linear_estimate"] == pytest.approx(theirs["linear_estimate"], abs=1e-4)
    assert ours["interval"] == pytest.approx(theirs["interval"], abs=1e-4)


@pytest.mark.parametrize("qubits", [1, 3])
def test_a_process_with_a_typed_pulse(qubits):
    seen = []
    for pulse in ("R(pi + 1e-5, 0)", "R(pi, 0)"):
        runs = [
            {"prepare": label * qubits, "pulses": pulses, "data": np.zeros((1000, qubits), int)}
            for label in "01+R"
            for pulses in ("", pulse)
        ]
        readout = {"kind": "individual", "noise": "none"}
        document = {"qubits": qubits, "readout": readout, "process": {"target": "identity"}, "run": runs}
        prepared = prepare_process(from_process_document(document, ".", "gate"))
        seen.append((len(prepared.bases[0]), channel_quantities(prepared, prepared.bases[0])[0].identifiable))
    assert seen[0] == seen[1] and not seen[0][1]
