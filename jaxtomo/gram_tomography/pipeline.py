"""The steps of ``gram``, in order."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.gram_tomography.bounds import entry_bounds
from jaxtomo.gram_tomography.check import DOUBT, model_check
from jaxtomo.gram_tomography.choices import Choices
from jaxtomo.gram_tomography.linear import Completion, complete
from jaxtomo.gram_tomography.problem import Problem, needed, pose
from jaxtomo.gram_tomography.read_knowledge import read_known, read_ranks
from jaxtomo.gram_tomography.read_table import read_gram_table
from jaxtomo.gram_tomography.realisation import realise
from jaxtomo.gram_tomography.table import Entries
from jaxtomo.gram_tomography.trace import RANK_THRESHOLD, grow, least_trace
from jaxtomo.gram_tomography.uncertainty import fidelity_bound, resample, state_intervals
from jaxtomo.io.inputs import Inputs
from jaxtomo.limits import MAX_GRAM_LABELS
from jaxtomo.notation.numbers import whole_number
from jaxtomo.results.plain import jsonable
from jaxtomo.results.provenance import provenance
from jaxtomo.results.result import FORMAT, Result
from jaxtomo.schedule import Progress, Schedule

_LARGEST_SDP = 1000  # states and effects
_OPTIONAL = "needed", "bounds", "rank_test", "purities", "overlaps", "fidelity_bounds", "bootstrap", "model_check"


class _Attempt(NamedTuple):
    """The linear method on the known entries of one diagonal block."""

    completion: Completion
    used: Entries
    transposed: bool  # whether the block is that of the states


@dataclass
class _Estimate:
    problem: Problem
    inputs: Inputs
    linear: Completion
    used: Entries  # the known entries that the linear method solved for
    transposed: bool  # whether those are among the states
    entries: dict[str, Any]  # of the result's document
    warnings: list[str] = field(default_factory=list)


def gram(
    source: Any,
    dimension: int | None = None,
    *,
    shots: int | None = None,
    outcomes: int | None = None,
    before: Sequence[str] | None = None,
    after: Sequence[str] | None = None,
    ranks: Any = None,
    known: Any = None,
    threshold: float | None = None,
    method: str = "linear",
    slack: float | None = None,
    bounds: int | None = None,
    explicit: bool = True,
    replicates: int = 500,
    confidence: float = 0.95,
    seed: int = 0,
    start: tuple[int, int] = (5, 5),
    additions: int = 100,
    progress: Progress | None = None,
) -> Result:
    """Estimate the Gram matrix Tr(A B) of unknown states and effects from the table of their outcomes.

    ``source`` is a file, or an array (states, measurements, outcomes) of counts or frequencies. It may also be a
    function ``source(states, measurements)`` that returns one. That is called with ``start``, and then with one more
    state or measurement in turn, up to ``additions`` times, until the Gram matrix is unique.

    Measurements are taken to be projective and not degenerate, unless ``ranks`` says otherwise: ``{"m": [2, 1]}``, or
    ``{"m": "free"}`` for no assumption, where the name ``"*"`` means all. ``known`` maps pairs of labels to their
    entries. The other keywords are the flags of ``jaxtomo gram``.
    """
    choices = Choices(
        dimension, shots, outcomes, threshold, method, slack, bounds, explicit, replicates, confidence, seed
    )

    def estimate(data: Any) -> _Estimate:
        inputs = Inputs(Path())
        table = read_gram_table(data, inputs, choices.shots, choices.outcomes, before, after)
        given_ranks = read_ranks(ranks, table)
        given_entries = read_known(known, table, inputs)
        problem = pose(table, choices.dimension, given_ranks, given_entries, threshold)
        found = linear_estimate(problem, inputs)
        return _by_trace(found, slack) if method == "sdp" else found

    with jax.enable_x64():
        if callable(source):
            if not isinstance(start, Sequence) or len(start) != 2:
                raise InputError(f"start is {start!r}. Give the numbers of states and measurements, such as (5, 5).")
            states = whole_number("start", start[0], 1, MAX_GRAM_LABELS)
            measurements = whole_number("start", start[1], 1, MAX_GRAM_LABELS)
            additions = whole_number("additions", additions, 0, MAX_GRAM_LABELS)
            found = grow(
                attempt=lambda *size: estimate(source(*size)),
                passed=lambda attempt: attempt.entries["unique"],
                start=(states, measurements),
                additions=additions,
            )
        else:
            found = estimate(source)
        arrays = _conclude(found, choices, Schedule(progress, {"bounds": 1, "bootstrap": 1}))

    problem = found.problem
    table = found.problem.table
    options = asdict(choices) | {"before": before, "after": after, "ranks": read_ranks(ranks, table) or None}
    record = provenance(table.name, input_hash=found.inputs.digest, seed=choices.seed, options=options)
    if not isinstance(source, str | os.PathLike):
        record["source"] = None
    document = {
        "format": FORMAT,
        "kind": "gram",
        "method": method,
        "dimension": problem.dimension,
        "labels": table.labels,
        "size": {"states": len(table.states), "measurements": len(table.sizes), "exact": table.exact},
        "spectrum": {"singular_values": problem.singular_values, "threshold": problem.noise.edge, "rank": problem.rank},
        **dict.fromkeys((*_OPTIONAL, "explicit", "log_likelihood")),
        "states": {},
        "effects": {},
        **found.entries,
        "confidence": choices.confidence,
        "provenance": record,
        "warnings": found.warnings,
    }
    return Result(jsonable(document), arrays, found.inputs.paths)


def linear_estimate(problem: Problem, inputs: Inputs) -> _Estimate:
    """From the known entries among the effects or, if those fix less, among the states."""
    matrix = problem.table.matrix
    states = len(problem.table.states)
    among_effects = problem.known.within(states, sum(matrix.shape))
    among_states = problem.known.within(0, states)
    attempts = []
    if len(among_effects.values) or not len(among_states.values):
        found = complete(matrix, among_effects, problem.noise, problem.dimension**2)
        attempts.append(_Attempt(found, among_effects, transposed=False))
    if len(among_states.values) and not any(attempt.completion.unique for attempt in attempts):
        found = complete(matrix.T, among_states, problem.noise, problem.dimension**2)
        found = found._replace(gram=np.roll(found.gram, states, (0, 1)))  # puts the states first again
        attempts.append(_Attempt(found, among_states, transposed=True))
    best = max(attempts, key=lambda attempt: (bool(attempt.completion.unique), int(attempt.completion.equation_rank)))
    found = best.completion
    fixed = int(found.equation_rank)
    entries = {
        "converged": True,
        "unique": bool(found.unique),
        "equations": {"rank": fixed if problem.spans else None, "of": problem.unknowns},
        "gram": found.gram,
    }
    estimate = _Estimate(problem, inputs, found, best.used, best.transposed, entries, warnings=inputs.warnings)
    if not problem.spans or fixed < problem.unknowns:
        entries["needed"] = needed(problem, fixed)
    elif not found.unique:
        entries["converged"] = False
        estimate.warnings.append(DOUBT.format("no positive semidefinite matrix has the assumed entries"))
    return estimate


def _by_trace(estimate: _Estimate, slack: float | None) -> _Estimate:
    """The paper's estimate. It is unique if the equations fix the matrix of rank d², and the SDP found that rank."""
    problem = estimate.problem
    table = estimate.problem.table
    entries = estimate.entries
    if len(table.labels) > _LARGEST_SDP:
        raise InputError(f"{table.name} has over {_LARGEST_SDP:,} states and effects. Use the method linear.")
    if slack is None and table.exact:
        slack = problem.noise.entry if problem.noise.entry > 1e-9 else 0.0
    elif slack is None:  # wide enough to hold every true probability in 19 of 20 experiments
        variance = (table.frequencies * (1 - table.frequencies) / table.shots[..., None]).max()
        slack = NormalDist().inv_cdf(1 - 0.025 / table.matrix.size) * float(variance) ** 0.5
    norm = len(table.states) + len(table.sizes) * problem.dimension
    found = least_trace(table.matrix, problem.known, norm, problem.rank, slack)
    # Within the slack, a tail as small as the table's own noise says nothing.
    limit = max(RANK_THRESHOLD, slack)
    solved = found.status == "optimal"
    passed = found.tail <= limit
    entries["rank_test"] = {"tail": found.tail, "threshold": limit, "passed": passed, "slack": slack}
    entries |= {"gram": found.gram, "converged": entries["converged"] and solved}
    entries["unique"] = entries["unique"] and solved and passed
    if not solved:
        remedy = "A larger slack may help." if "infeasible" in found.status else "Try the method linear."
        estimate.warnings.append(f"The SDP ended with the status {found.status}. {remedy}")
    elif not passed and "needed" not in entries:
        text = (
            f"The matrix of least trace has a rank above {problem.rank}. Add states and measurements in turn until it "
            "has not, or use the method linear, for which these data are enough."
        )
        entries["needed"] = {"states": 1, "measurements": 1, "text": text}
    return estimate


def _conclude(estimate: _Estimate, choices: Choices, progress: Progress) -> dict[str, np.ndarray]:
    """Add to the entries all that follows from the Gram matrix, and return the replicates."""
    problem = estimate.problem
    table = estimate.problem.table
    entries = estimate.entries
    warnings = estimate.warnings
    if entries.get("needed"):
        warnings.append(f"The Gram matrix is not determined. {entries['needed']['text']}")
    if entries["equations"]["rank"] != problem.unknowns:
        progress("bounds", 0, 1)
        _bound(estimate, choices)
    if not entries["unique"]:
        return {}

    replicates = None
    if choices.replicates and not table.exact:
        replicates = resample(
            table, estimate.linear, estimate.used, estimate.transposed, choices.replicates, choices.seed, progress
        )
        failed = int((~replicates.succeeded).sum())
        entries["bootstrap"] = {"replicates": choices.replicates, "failed": failed}
        if failed:
            warnings.append(
                f"{failed} of {choices.replicates} replicates gave no Gram matrix and were left out, so the intervals "
                "are too narrow. Add measurements or shots."
            )
    entries["model_check"], doubts = model_check(problem, estimate.linear, replicates)
    warnings += doubts
    # The replicates are the linear method's, so they say nothing of the SDP's estimate.
    vectors = replicates.vectors if replicates is not None and choices.method == "linear" else None
    entries |= _state_entries(problem, entries["gram"], vectors, choices.confidence)
    if choices.explicit:
        progress("states and effects", 0, 1)
        explicit, doubts = realise(problem, estimate.linear.gram, projective=not doubts)
        entries |= explicit | {"converged": explicit["explicit"]["converged"]}
        warnings += doubts
    return {} if replicates is None else {"state_vectors": replicates.vectors, "misfits": replicates.misfits}


def _bound(estimate: _Estimate, choices: Choices) -> None:
    problem = estimate.problem
    entries = estimate.entries
    found = entry_bounds(problem.table, problem.ranks, problem.known, problem.dimension, problem.spans, choices.bounds)
    entries["bounds"] = {name: getattr(found, name) for name in ("lower", "upper", "solved", "left", "slack")}
    if choices.method == "linear":
        entries["gram"] = found.gram
    if found.left:
        remedy = "The SDP is too large or has no solution." if np.isnan(found.slack) else "--bounds N solves for more."
        estimate.warnings.append(f"{found.left:,} open entries have only the bounds of any quantum model. {remedy}")
    if found.slack > 1e-3 + 10 * problem.noise.entry:
        estimate.warnings.append(DOUBT.format(f"no completion comes closer to them than {found.slack:.2g}"))


def _state_entries(problem: Problem, gram: np.ndarray, vectors: np.ndarray | None, level: float) -> dict[str, Any]:
    """Purities, overlaps and fidelity bounds, each cut to the range that it can have."""
    names = problem.table.states
    block = gram[: len(names), : len(names)]
    floor = np.eye(len(names)) / problem.dimension
    overlaps = np.clip(block, floor, 1)
    diagonal = np.diag(block)
    ends = None
    fidelity_ends = None
    if vectors is not None:
        ends, fidelity_ends = state_intervals(block, vectors, level)
        ends = np.clip(ends, floor[..., None], 1)
    return {
        "purities": [
            {"state": name, "estimate": overlaps[w, w], "interval": None if ends is None else ends[w, w]}
            for w, name in enumerate(names)
        ],
        "overlaps": {"estimate": overlaps, "interval": ends},
        "fidelity_bounds": {"estimate": fidelity_bound(block, diagonal[:, None], diagonal), "interval": fidelity_ends},
    }
