import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtomo import io
from jaxtomo.description.outcomes import detector_groups, outcome_labels, underlying_povm
from jaxtomo.errors import InputError
from jaxtomo.notation import parse_state


def build(detectors=1, **keys):
    return io.experiment(runs=[{"state": "psi", "data": np.ones((1, detectors))}], **keys)


def populations(experiment, ket):
    povm = underlying_povm(experiment)
    assert_allclose(povm.sum(axis=0), np.eye(experiment.space.dimension), atol=1e-14)
    return np.einsum("kab,ba->k", povm, parse_state(ket, experiment.space).density()).real


def test_the_kind_follows_from_the_detectors():
    assert_allclose(populations(build(qubits=2), "|1R>"), [0, 0.5, 0.5])
    assert outcome_labels(build(qubits=2)) == ["0 bright", "1 bright", "2 bright"]
    assert_allclose(populations(build(2, qubits=2), "|1R>"), [0, 0, 0.5, 0.5])
    assert outcome_labels(build(2, qubits=2)) == ["00", "01", "10", "11"]
    with pytest.raises(InputError, match="groups"):
        build(2, qubits=3)


def test_the_first_group_varies_slowest():
    experiment = build(2, qubits=3, readout={"groups": [[2], [0, 1]]})
    assert detector_groups(experiment) == ((2,), (0, 1))
    assert populations(experiment, "|101>").argmax() == 4
    assert outcome_labels(experiment)[4] == "1,1 bright"


@pytest.mark.parametrize(("leaked", "bright"), [("dark", 1), ("bright", 2)])
def test_a_leaked_ion(leaked, bright):
    named = build(qubits=2, levels=3, readout={"leaked": leaked})
    assert populations(named, "|12>")[bright] == 1
    given = build(qubits=2, levels=3, readout={"leaked": leaked, "projectors": underlying_povm(build(qubits=2))})
    assert_allclose(underlying_povm(given), underlying_povm(named))


def test_given_projectors_and_qudits():
    circular = np.array([[[1, -1j], [1j, 1]], [[1, 1j], [-1j, 1]]]) / 2
    experiment = build(2, qubits=1, readout={"projectors": circular})
    assert detector_groups(experiment) is None
    assert_allclose(populations(experiment, "|R>"), [1, 0], atol=1e-15)
    assert_allclose(populations(build(dimension=3), "|0> + 2|2>"), [0.2, 0, 0.8])
