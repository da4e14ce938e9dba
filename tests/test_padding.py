"""Experiments of one design, and of similar ones, share their programs, and the padding changes no answer."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxtomo as jt
from jaxtomo.batching import programs
from jaxtomo.core.padding import Padding, usual_size
from jaxtomo.models.preparation import prepare_data
from jaxtomo.models.simulation.scenario import draw_experiment
from jaxtomo.uncertainty.engine import Engine


def day(noise="poisson", bright=25, shots=2000, phases=12, offset=0.0, kind="collective", **readout):
    scan = [{"pulses": f"R(pi/2, {offset + k * np.pi / phases})"} for k in range(phases)]
    runs = [{"state": state, "shots": 5 * shots} for state in ("|00>", "|11>")]
    runs += [{"state": "bell", "shots": shots} | run for run in [{}, *scan]]
    truth = {
        "states": {"bell": {"state": "|00> + |11>", "white_noise": 0.004}},
        "readout": {"background": 1, "bright": bright, "depump": 0.01},
    }
    readout |= {"kind": kind, "noise": noise}
    observables = {"fidelity": "ghz(phase=free)"}
    return draw_experiment(jt.experiment(qubits=2, readout=readout, observables=observables, runs=runs, truth=truth))


def test_the_usual_sizes_waste_less_than_half():
    assert sorted({usual_size(size) for size in range(1, 50)}) == [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64]
    assert all(size <= usual_size(size) < 1.5 * size for size in range(1, 5000))


def test_other_days_and_a_similar_design_need_no_new_program(monkeypatch):
    assert jt.analyze(day(), replicates=50, calibration_replicates=39).converged
    monkeypatch.setattr(programs.Program, "_loaded_or_compiled", lambda *_: pytest.fail("it compiles again"))
    others = [
        day(bright=19, shots=700),
        day(bright=36, offset=0.1),
        day(phases=13),
        day(edges=list(range(2, 70, 3))),
    ]
    assert len({prepare_data(experiment).counts.shape for experiment in others}) == len(others)
    for replicates, experiment in enumerate(others, 40):  # A GPU has a smaller batch for up to 32.
        assert jt.analyze(experiment, replicates=replicates, calibration_replicates=replicates).converged


def test_a_convolution_keeps_its_shapes_when_the_light_changes():
    models = [Padding.of(prepare_data(day("convolution", bright)).model).model for bright in (22, 23, 24)]
    shapes = {(jax.tree.structure(model), tuple(map(np.shape, jax.tree.leaves(model)))) for model in models}
    assert len(shapes) == 1


@pytest.mark.parametrize("kind", ["collective", "individual"])
def test_a_padded_fit_is_the_fit_of_the_model_itself(kind):
    prepared = prepare_data(day(kind=kind, bins=5 if kind == "individual" else 15))
    engine = Engine.of(prepared.model, prepared.counts)
    assert all(np.greater(engine.padding.model.shape, prepared.counts.shape))
    fits = engine.fit(prepared.counts[None], polish=True)
    assessed = engine.assess(prepared.counts[None], fits)
    plain = jt.fit(prepared.model, prepared.counts)
    assert fits["converged"][0] and plain.converged
    np.testing.assert_allclose(assessed["log_likelihood"][0], plain.log_likelihood, rtol=0, atol=1e-4)
    np.testing.assert_allclose(assessed["transition"][0], plain.transition, atol=1e-5)
    np.testing.assert_allclose(fits["probabilities"][0], plain.probabilities, atol=1e-5)
    drawn = engine.draw(np.zeros((1, 2), int), prepared.counts[None], fits["probabilities"])
    np.testing.assert_array_equal(drawn[0].sum(1), prepared.counts.sum(1))
    if kind == "collective":
        unpadded = replace(engine, padding=Padding(engine.model, len(prepared.counts), slice(None)))
        np.testing.assert_array_equal(
            drawn, unpadded.draw(np.zeros((1, 2), int), prepared.counts[None], fits["probabilities"])
        )
