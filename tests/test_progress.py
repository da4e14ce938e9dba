"""Long work has one total, says early how long it will take, and grows linearly with the states that it calibrates."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from examples import one_qubit

import jaxtomo as jt
from jaxtomo.cli.progress import Lines
from jaxtomo.schedule import TOTAL, Schedule, duration
from jaxtomo.uncertainty.engine import Engine

TEN_STATES = Path(__file__).parent / "fixtures" / "answers" / "ten-states.toml"


def assert_one_total(calls):
    _, done, totals = zip(*calls, strict=True)
    assert set(totals) == {TOTAL} and list(done) == sorted(done)
    assert done[0] == 0 and done[-1] == TOTAL and len(set(done)) > 2


def test_the_expected_time_comes_before_any_fit_also_through_a_pipe(here, monkeypatch):
    def stop(*_, **__):
        raise jt.InputError("the first fit")

    monkeypatch.setattr(Engine, "fit", stop)
    _, _, err = here("analyze", TEN_STATES)
    assert err.startswith("Expected time: roughly") and "the first fit" in err
    _, _, err = here("analyze", TEN_STATES, "--replicates", 10**7, "--interval", "nonparametric")
    assert " h on two CPU cores" in err
    _, _, err = here("analyze", TEN_STATES.with_name("near-pulses.toml"))
    assert "Expected" not in err
    assert not logging.getLogger("jaxtomo").handlers


def test_each_of_many_states_is_calibrated_as_if_it_were_alone(monkeypatch):
    experiment, options = jt.load(TEN_STATES), {"replicates": 20, "calibration_replicates": 39}
    profiled, profile, calls = set(), Engine.profile, []

    def watched(engine, *arguments, **keywords):
        profiled.add(engine.model.space.count)
        return profile(engine, *arguments, **keywords)

    monkeypatch.setattr(Engine, "profile", watched)
    together = jt.analyze(experiment, progress=lambda *call: calls.append(call), **options).to_dict()
    assert together["converged"] and profiled == {1}
    assert_one_total(calls)
    alone = jt.analyze(replace(experiment, runs=experiment.runs[:4] + experiment.runs[-4:]), **options).to_dict()
    np.testing.assert_allclose(together["observables"][-1]["interval"], alone["observables"][0]["interval"], atol=1e-9)


def test_states_that_are_analysed_apart_share_the_total():
    single, calls = one_qubit({"X": [60, 40], "Z": [90, 10]}), []
    runs = single.runs + tuple(replace(run, state="phi") for run in single.runs)
    jt.analyze(replace(single, runs=runs), replicates=50, progress=lambda *call: calls.append(call))
    assert_one_total(calls)


def test_a_schedule_weighs_its_tasks_and_never_goes_back():
    calls = []
    schedule = Schedule(lambda task, done, total: calls.append(done), {"short": 1, "long": 3})
    for call in (("short", 5, 5), ("unplanned", 1, 2), ("long", 1, 3), ("long", 1, 6), ("long", 6, 6)):
        schedule(*call)
    assert calls == [250, 250, 500, 500, 1000]


def test_lines_tell_the_time_left_without_the_compilation(capsys):
    now = [0.0]
    lines = Lines(lambda: now[0])
    for now[0], done in ((0, 0), (25, 1), (50, 2), (53, 3), (56, 4), (59, 5)):
        lines("bootstrap", done, 100)
    assert capsys.readouterr().err == "bootstrap: 4% done, about 5 min left\n"


@pytest.mark.parametrize(("seconds", "text"), [(1, "5 s"), (42, "40 s"), (70, "1 min"), (7200, "2 h")])
def test_durations_are_rounded(seconds, text):
    assert duration(seconds) == text
