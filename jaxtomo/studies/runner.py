"""``study``: does the pieces that are not done yet, and gathers all of them into the results."""

import os
from collections.abc import Mapping
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from jaxtomo.batching.chunks import Arrays
from jaxtomo.core.parts import Parts
from jaxtomo.core.readout import Readout
from jaxtomo.core.sampling import Sampling
from jaxtomo.core.space import StateSpace
from jaxtomo.device import current
from jaxtomo.estimators.choice import Function
from jaxtomo.schedule import Progress, announce
from jaxtomo.solvers.choice import Asked
from jaxtomo.studies.cluster import on_cluster
from jaxtomo.studies.folder import Folder, opened
from jaxtomo.studies.pieces import Piece, computed_together, pieces_of
from jaxtomo.studies.plan import Plan, StudySource, read_plan
from jaxtomo.studies.result import StudyResult
from jaxtomo.studies.summary import Row, rows_of


def study(
    study: StudySource,
    out: str | os.PathLike[str] | None = None,
    *,
    estimators: Mapping[str, Function] | None = None,
    scheduler: Any = None,
    seed: int | None = None,
    progress: Progress | None = None,
    space: StateSpace | None = None,
    readout: Readout | None = None,
    sampling: Sampling | None = None,
    solver: Asked | None = None,
) -> StudyResult:
    """Simulate experiments in every cell of a sweep, and measure the bias of estimators and the coverage of intervals.

    Args:
        study: the path of a study file, or a mapping with its keys.
        out: a folder for ``results.csv``, ``estimates.csv``, plots and a report. Work is saved there as it
            finishes, and is reused by the next call. Without it nothing is written.
        estimators: your own by name, beside the study's. Each is a JAX function ``f(model, counts)`` that
            returns the states, (unknown states, d, d), with NaN where it fails.
        scheduler: the address of a Dask scheduler, its scheduler file (``.json``), or a ``distributed.Client``. By
            default this machine works.
        seed: takes the place of the study's ``seed``.
        progress: called as ``progress(task, done, total)``. The total is the estimated work of the whole study, and
            the first call counts what was found in ``out`` as done.
        space, readout, sampling, solver: objects of your own, built on ``jaxtomo.core``. Every cell uses them.
    """
    plan = read_plan(study, estimators, seed, Parts(space, readout, sampling), solver)
    with nullcontext() if out is None else opened(Path(out), plan.inputs) as folder:
        result = _run(plan, folder, scheduler, progress or (lambda *_: None))
        if folder is not None:
            result.write_into(folder)
    return result


def _run(plan: Plan, folder: Folder | None, scheduler: Any, progress: Progress) -> StudyResult:
    work = [(cell, task, list(pieces_of(cell, task))) for cell in plan.cells for task in cell.tasks]
    pieces = {piece.key: piece for _, _, blocks in work for piece in blocks}
    found = {key: arrays for key in pieces if folder is not None and (arrays := folder.load(key)) is not None}
    missing = [piece for key, piece in pieces.items() if key not in found]
    efforts = _efforts(pieces)
    announce(sum(piece.effort * piece.cell.seconds_a_fit for piece in missing))
    done = sum(efforts[key] for key in found)
    total = sum(efforts.values())
    progress("study", done, total)
    local = computed_together(missing, current().study_blocks)
    with closing(on_cluster(missing, scheduler) if scheduler is not None and missing else local) as finished:
        for piece, arrays in finished:
            if folder is not None:
                folder.save(piece.key, arrays)
            found[piece.key] = arrays
            done += efforts[piece.key]
            progress("study", done, total)
    table = [entry for cell, task, blocks in work for entry in rows_of(cell, task, _joined(blocks, found))]
    rows = [row for row, _ in table]
    estimates = [singles for _, singles in table]
    warnings = [*plan.warnings, *_failures(rows)]
    work_done = len(missing), len(pieces) - len(missing)
    return StudyResult(
        plan.source, plan.keys, rows, estimates, warnings, *work_done, inputs=plan.inputs, seed=plan.seed
    )


def _efforts(pieces: Mapping[str, Piece]) -> dict[str, int]:
    """The work in each piece, in fits of the study's cheapest model. A sweep's models may differ widely in cost."""
    least = min(piece.cell.seconds_a_fit for piece in pieces.values())
    return {key: round(piece.effort * piece.cell.seconds_a_fit / least) for key, piece in pieces.items()}


def _joined(pieces: list[Piece], found: Mapping[str, Arrays]) -> Arrays:
    parts = [found[piece.key] for piece in pieces]
    names = {name for part in parts for name in part}
    return {name: np.concatenate([part[name] for part in parts if name in part], dtype=float) for name in names}


def _failures(rows: list[Row]) -> list[str]:
    warnings = []
    if failing := [row for row in rows if row["failed"]]:
        worst = max(failing, key=lambda row: row["failed"] / row["experiments"])
        warnings.append(
            f"Experiments failed in {len(failing)} of {len(rows)} rows, at worst {worst['failed']} of "
            f"{worst['experiments']} ({worst['observable']} by {worst['estimator']}). They count as not covered, "
            "and are left out of the other figures."
        )
    if most := max(row["failed_replicates"] for row in rows):
        warnings.append(f"Up to {most} replicates in a cell did not converge. See the column failed_replicates.")
    return warnings
