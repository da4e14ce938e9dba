"""The jobs that are timed. Each gives its rate, and answers that another device must reproduce."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxtomo import io
from jaxtomo.analysis.subjects.subject import subject_of
from jaxtomo.description.experiment import Experiment
from jaxtomo.device import current
from jaxtomo.studies.runner import study
from jaxtomo.uncertainty.bootstrap import Fitted, Replicates, Stream, identities, replicate
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.large import for_replicates

_TWO_IONS = Path(__file__).parents[1] / "examples" / "two-ions.toml"
_LEAST_SECONDS = 2.0  # of a timed run, which grows until it takes so long
_COMPARED = 64  # replicates, at most
_CELL = 256  # experiments


@dataclass(frozen=True)
class Measured:
    count: int  # of the job's units in the timed run
    seconds: float
    first_seconds: float  # of the run before it, which compiles or loads
    failed: int
    answers: dict[str, list[float]]
    allowed: dict[str, float]  # how far two correct answers may differ


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _pauli(qubits: int) -> Experiment:
    runs = [{"state": "ghz", "shots": 1000, "basis": "".join(axes)} for axes in itertools.product("XYZ", repeat=qubits)]
    return _ghz(qubits, {"kind": "individual", "noise": "none"}, runs, {"white_noise": 0.1})


def _parity_scan(ions: int) -> Experiment:
    phases = [f"R(pi/2, {step}pi/{ions + 1})" for step in range(2 * ions + 2)]
    runs = [{"state": "ghz", "shots": 10_000}, *({"state": "ghz", "shots": 1000, "pulses": text} for text in phases)]
    return _ghz(ions, {"kind": "collective", "noise": "none"}, runs, {"depolarising": 0.005})


def _ghz(qubits: int, readout: dict[str, str], runs: list[dict[str, Any]], noise: dict[str, float]) -> Experiment:
    truth = {"states": {"ghz": {"state": "ghz", **noise}}}
    return io.experiment(qubits=qubits, readout=readout, observables={"fidelity": "ghz"}, runs=runs, truth=truth)


def _allowed(engine: Engine, deviation: float) -> dict[str, float]:
    """Two fits within a gap g of the maximum differ by at most g in likelihood, and by 2√(2g) standard deviations."""
    gap = float(engine.tolerance.sum())
    return {"likelihood": gap, "fidelity": 2 * math.sqrt(2 * gap) * deviation}


def replicates(scenario: Callable[[], Experiment]) -> Measured:
    """They are drawn from the truth, which is the same on every device to the last bit."""
    subject = subject_of(scenario())
    prepared = subject.prepared
    quantities = subject.quantities(prepared.bases)
    engine = for_replicates(Engine.of(prepared.model, prepared.counts).for_quantities(quantities))
    expected = prepared.counts[None]

    def drawn(parent: Fitted, count: int) -> Replicates:
        return replicate(engine, quantities, parent, count, label=None)

    start = time.perf_counter()
    fits = engine.fit(expected) | {"probabilities": prepared.model.sampling.frequencies(expected)}
    parent = Fitted(expected, fits, np.zeros(1, int))
    count = max(engine.chunk * current().workers, 8)
    drawn(parent, count)
    first_seconds = time.perf_counter() - start
    found, seconds = _timed(partial(drawn, parent, count))
    if seconds < _LEAST_SECONDS / 2:
        count *= math.ceil(_LEAST_SECONDS / seconds)
        found, seconds = _timed(partial(drawn, parent, count))
    fidelities = found.bounds[0, :, 0, 0]
    answers = {"likelihood": found.statistic[0, :_COMPARED].tolist(), "fidelity": fidelities[:_COMPARED].tolist()}
    allowed = _allowed(engine, float(np.nanstd(fidelities)))
    return Measured(count, seconds, first_seconds, int(found.failed[0]), answers, allowed)


def coverage_cell() -> Measured:
    """A default study of the two-ion example, without the ends of its calibrated intervals."""
    run = partial(study, {"scenario": str(_TWO_IONS), "experiments": _CELL, "interval_experiments": 0})
    _, first_seconds = _timed(run)
    result, seconds = _timed(run)
    rows = [row for row in result.rows if row["observable"] == "fidelity"]
    answers = {"bias": [rows[0]["bias"]], "coverage": [row["coverage"] for row in rows]}
    # A fit may stop a step sooner or later, which changes its replicates. So only the Monte Carlo errors hold.
    allowed = {"bias": rows[0]["sd"] / math.sqrt(_CELL), "coverage": 1 / math.sqrt(_CELL)}
    return Measured(_CELL, seconds, first_seconds, max(row["failed"] for row in rows), answers, allowed)


def large_fit(qubits: int) -> Measured:
    """One fit in all Pauli bases, to a gap of 1."""
    subject = subject_of(_pauli(qubits))
    prepared = subject.prepared
    (fidelity,) = subject.quantities(prepared.bases)
    engine = replace(Engine.of(prepared.model, prepared.counts, tolerance=1.0, chunk=1), fallback=None)
    expected = prepared.counts[None]
    zero = np.zeros(1, int)
    counts = engine.draw(
        identities(Stream.EXPERIMENT, zero, zero), expected, prepared.model.sampling.frequencies(expected)
    )
    _, first_seconds = _timed(partial(engine.fit, counts))
    fits, seconds = _timed(partial(engine.fit, counts))
    answers = {"likelihood": fits["statistic"].tolist(), "fidelity": fidelity.values(fits["states"]).tolist()}
    # About 2^(qubits − 1) settings with 1,000 shots each measure the fidelity.
    allowed = _allowed(engine, 1 / math.sqrt(1000 * 2 ** (qubits - 1)))
    return Measured(1, seconds, first_seconds, int(not fits["converged"][0]), answers, allowed)


def measure(job: str, qubits: int) -> Measured:
    """For a name in ``catalogue.JOBS``. JAX's 64-bit mode must be on."""
    scenarios = {
        "two-ions": partial(io.load, _TWO_IONS),
        "four-qubits": partial(_pauli, 4),
        "six-qubits": partial(_pauli, 6),
        "twenty-ions": partial(_parity_scan, 20),
    }
    if job in scenarios:
        return replicates(scenarios[job])
    return coverage_cell() if job == "cell" else large_fit(qubits)
