import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtomo import io
from jaxtomo.algebra.space import Space
from jaxtomo.description.truth import TrueState
from jaxtomo.errors import InputError
from jaxtomo.notation import parse_observable, parse_state


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize(
    ("state", "noise", "observable", "expected"),
    [
        ("ghz", {"white_noise": 0.1}, "ghz", 0.925),
        ("|1R>", {"depolarising": 0.1}, "ZY", -0.81),
        ("|1R>", {"dephasing": 0.1}, "ZY", -0.8),
        ("|1R>", {"damping": 0.19}, "ZI", -0.62),
        ("|1R>", {"damping": 0.19}, "IY", 0.9),
        ("ghz", {"collective_dephasing": 0.3}, "XX", np.exp(-0.5 * 0.6**2)),
        ("w", {"collective_dephasing": 0.3}, "w", 1),
        ("|1R>", {"damping": 1, "depolarising": 1, "white_noise": 0.2}, "ZI", 0.8),
    ],
)
def test_noise(levels, state, noise, observable, expected):
    space = Space(2, levels)
    density = TrueState(parse_state(state, space), **noise).density()
    assert np.trace(density) == pytest.approx(1)
    assert np.trace(density @ parse_observable(observable, space).matrix()) == pytest.approx(expected)


def test_other_noise_leaves_leaked_ions_leaked():
    state = parse_state("|R>", Space(1, 3))
    density = TrueState(state, leakage=0.1, depolarising=0.5, dephasing=0.5, damping=1).density()
    assert_allclose(density, np.diag([0.9, 0, 0.1]), atol=1e-15)


def scenario(true_readout=None, states=None, **keys):
    truth = {"states": {"psi": {"state": "ghz"}} if states is None else states, "readout": true_readout}
    runs = [{"state": "|11>", "shots": 10}, {"state": "psi", "shots": 10}]
    return io.experiment(qubits=2, runs=runs, truth=truth, **keys)


def test_the_true_readout():
    assert scenario().is_scenario
    assert scenario().truth.readout.perfect
    assert scenario({"poisson": [2, 20, 40]}).truth.readout.poisson.tolist() == [[2], [20], [40]]
    assert scenario({"bright": [20, 25], "crosstalk": 0.1}).detectors == 2
    assert scenario({"transition": np.full((4, 2, 3), 1 / 6)}).truth.readout.values[3].tolist() == [1, 0]


def test_a_calibrated_transition_is_the_default_truth():
    readout = scenario(readout={"transition": np.eye(4), "edges": [[6.5], [7]]}).truth.readout
    assert_allclose(readout.transition, np.eye(4))
    assert readout.values.tolist() == [[6, 7], [6, 8], [7, 7], [7, 8]]


def test_a_known_state_may_be_impure():
    experiment = scenario(states={"psi": {"state": "w"}, "|11>": {"white_noise": 0.4}})
    assert experiment.truth.states["|11>"].density()[3, 3] == pytest.approx(0.7)
    assert experiment.known["|11>"].density()[3, 3] == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"states": {"psy": {"state": "w"}}}, "Did you mean 'psi'"),
        ({"states": {"psi": {}}}, "`state` is missing"),
        ({"states": {"psi": {"state": "w", "depolarizing": 0.1}}}, "truth.states.psi: .* 'depolarising'"),
        ({"states": {"psi": {"state": "w", "damping": 2}}}, "truth.states.psi.damping"),
        ({"true_readout": {"poisson": [2, 20]}}, "3 underlying outcomes"),
        ({"true_readout": {"poisson": [2, 20, -1]}}, "negative"),
        ({"true_readout": {"poisson": [2, 20, 40], "depump": 0.1}}, "goes with `bright`"),
        ({"true_readout": {"bright": 20, "crosstalk": 0.1}}, "a detector an ion"),
        ({"true_readout": {"bright": [20, 20]}, "readout": {"kind": "collective"}}, "2 detector"),
    ],
)
def test_bad_truth(keys, message):
    with pytest.raises(InputError, match=message):
        scenario(**keys)
