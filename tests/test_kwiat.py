"""The Kwiat lab's files mean here what they mean to Quantum-Tomography 1.2."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import jaxtomo as jt

ANSWERS = Path(__file__).parent / "fixtures" / "answers"
KETS = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
COUNTS = np.array([880, 120, 640, 360, 500, 500])
STATE = np.array([[0.88, 0.14], [0.14, 0.12]])


def inverted(experiment):
    """The state that the loaded runs describe, by linear inversion, which is exact for counts with no noise."""
    effects = np.array([run.detector.weight * run.detector.effect.conj().ravel() for run in experiment.runs])
    signal = [run.shots - run.detector.accidentals for run in experiment.runs]
    state = np.linalg.lstsq(effects, signal, rcond=None)[0].reshape(experiment.space.dimension, -1)
    return state / np.trace(state)


def purity(experiment):
    return np.linalg.norm(inverted(experiment)) ** 2


def loaded(folder, rows, *lines):
    (folder / "data.txt").write_text("\n".join([f"tomo_input = np.array({rows})", *lines]))
    return jt.load(folder / "data.txt")


def one_qubit(times, counts):
    return [[time, 0, int(count), *ket.tolist()] for time, count, ket in zip(times, counts, KETS, strict=False)]


def test_accidentals_stay_unless_the_file_asks(tmp_path):
    experiment = jt.load(ANSWERS / "kwiat-window.json")
    assert purity(experiment) == pytest.approx(0.870, abs=5e-4)
    (warning,) = experiment.warnings
    (tmp_path / "conf.toml").write_text(warning.partition("a file with ")[2].rstrip("."))
    corrected = jt.load(ANSWERS / "kwiat-window.json", config=tmp_path / "conf.toml")
    assert purity(corrected) == pytest.approx(1)
    assert not corrected.warnings


@pytest.mark.parametrize(("switch", "accidentals"), [("'yes'", 50), ("yes", 50), ("1", 50), ("'no'", 0), ("False", 0)])
def test_the_switch_of_a_text_file(tmp_path, switch, accidentals):
    lines = ["conf['Window'] = 5", f"conf['DoAccidentalCorrection'] = {switch}"]
    (run,) = loaded(tmp_path, [[2, 1e5, 2e5, 70, 0, 1, 1, 1j]], *lines).runs
    assert run.detector.accidentals == pytest.approx(accidentals)


def test_spaces_in_a_setting_and_an_identity_of_another_size():
    assert inverted(jt.load(ANSWERS / "kwiat-spelling.txt")) == pytest.approx(STATE)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("conf['Crostalk'] = [[0.9, 0.1], [0.1, 0.9]]", "Did you mean 'Crosstalk'"),
        ("conf['DoAccidentalCorrection'] = 'maybe'", "true or false"),
        (f"conf['Crosstalk'] = {np.full((4, 4), 0.25).tolist()}", "2 × 2"),
    ],
)
def test_settings_that_would_be_misread_are_refused(tmp_path, line, cause):
    with pytest.raises(jt.InputError, match=cause):
        loaded(tmp_path, one_qubit([1] * 6, COUNTS), line)


TIMES = [1, 2, 1, 4, 3, 1]
POWERS = [2, 1, 1, 1, 1, 3]


@pytest.mark.parametrize(
    ("growth", "intensities", "reading"),
    [
        (1, [1] * 6, "only for accidentals, as in"),
        (TIMES, TIMES, "only for accidentals, as in"),
        (TIMES, [1] * 6, "taken to grow"),
        (np.multiply(TIMES, POWERS), POWERS, "taken to grow"),
    ],
    ids=["counts a second", "times in the intensities", "raw counts", "raw counts with drift"],
)
def test_unequal_times_count_once(tmp_path, growth, intensities, reading):
    experiment = loaded(tmp_path, one_qubit(TIMES, COUNTS * growth), f"intensity = {intensities}")
    assert inverted(experiment) == pytest.approx(STATE)
    assert reading in experiment.warnings[0]


@pytest.mark.parametrize("intensities", [[1, 1, 1], TIMES[:3]])
def test_unequal_times_with_too_few_settings_to_tell(tmp_path, intensities):
    experiment = loaded(tmp_path, one_qubit(TIMES[:3], COUNTS * TIMES), f"intensity = {intensities}")
    assert [run.detector.weight for run in experiment.runs] == TIMES[:3]


def test_times_of_zero_do_not_matter_without_accidentals(tmp_path):
    assert inverted(loaded(tmp_path, one_qubit([0] * 6, COUNTS))) == pytest.approx(STATE)


def test_each_row_of_the_crosstalk_sums_to_one(tmp_path):
    experiment = loaded(tmp_path, [[1, 0, 0, 5, 5, 1, 0]], "conf['Crosstalk'] = [[0.6, 0.2], [0.1, 0.9]]")
    diagonals = np.array([run.detector.effect.diagonal() for run in experiment.runs])
    assert diagonals == pytest.approx(np.array([[0.75, 0.25], [0.1, 0.9]]))


@pytest.mark.parametrize("ports", [[(2, 5), (3, 7)], [(11, 13), (2, 5), (3, 7)], [(17, 19), (11, 13), (2, 5), (3, 7)]])
def test_the_order_of_the_singles(tmp_path, ports):
    qubits = len(ports)
    row = [1, *[2, 3, 5, 7, 11, 13, 17, 19][: 2 * qubits], *[9] * 2**qubits, *[1, 0] * qubits]
    experiment = loaded(tmp_path, [row], "conf['Window'] = 1e9", "conf['DoAccidentalCorrection'] = 'yes'")
    assert [run.detector.accidentals for run in experiment.runs] == pytest.approx(list(map(np.prod, product(*ports))))


def test_one_detector_a_qubit_has_no_efficiencies(tmp_path):
    data = json.loads((ANSWERS / "kwiat-window.json").read_text())
    data["relative_efficiency"] = (1 + np.arange(16).reshape(4, 4)).tolist()
    data["data"][0]["detectors_used"] = [2, 3]
    (tmp_path / "data.json").write_text(json.dumps(data))
    assert purity(jt.load(tmp_path / "data.json")) == pytest.approx(0.870, abs=5e-4)
