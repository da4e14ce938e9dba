"""Checks a table of Gram-matrix tomography."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxtomo.cli.checking.findings import Findings, listed
from jaxtomo.errors import InputError
from jaxtomo.gram_tomography.choices import Choices
from jaxtomo.gram_tomography.pipeline import linear_estimate
from jaxtomo.gram_tomography.problem import pose
from jaxtomo.gram_tomography.read_knowledge import read_known, read_ranks
from jaxtomo.gram_tomography.read_table import read_gram_table
from jaxtomo.io.inputs import Inputs
from jaxtomo.report.text import UNDETERMINED


def check_gram(file: str | os.PathLike[str], flags: dict[str, Any], guessed: bool = False) -> Findings:
    """``flags`` are those of ``jaxtomo gram`` that describe the table. ``guessed``: it may not be one at all."""
    choices = Choices(flags["dimension"], flags["shots"], flags["outcomes"], flags["threshold"])
    inputs = Inputs(Path())
    table = read_gram_table(file, inputs, choices.shots, choices.outcomes, flags["before"], flags["after"])
    found = Findings(table.name, "Gram-matrix tomography", "gram")
    if guessed:
        if len(table.sizes) == 1 or not (table.frequencies % 1).any():
            raise InputError(f"{table.name} looks like a histogram, or like single shots.")
        found.warnings.append(
            f"{table.name} names no columns, so it was read as a bare matrix with a row for each state. "
            "If it is something else, add a header or name it in an experiment file."
        )
    found.read["states"] = f"{len(table.states):,}: {listed(table.states)}"
    found.read["measurements"] = f"{len(table.sizes):,}: {listed(list(table.outcomes))}"
    found.read["effects"] = f"{sum(table.sizes):,}"
    fewest = np.min(table.shots)
    most = np.max(table.shots)
    shots = f"{fewest:,.0f} to {most:,.0f}" if most > fewest else f"{fewest:,.0f}"
    found.read["shots"] = "none: the frequencies count as exact" if table.exact else f"{shots} for each pair"
    with found.attempt():
        ranks = read_ranks(flags["ranks"], table)
        known = read_known(flags["known"], table, inputs)
        problem = pose(table, choices.dimension, ranks, known, choices.threshold)
        estimate = linear_estimate(problem, inputs)
        full = problem.dimension**2
        found.representation = "gram"
        found.span = {"rank": problem.rank, "of": full}
        found.determines = {
            "representation": f"a {len(table.labels):,} × {len(table.labels):,} Gram matrix",
            "dimension": str(problem.dimension),
            "span": f"the table has rank {problem.rank} of {full}",
            "Gram matrix": "unique" if estimate.entries["unique"] else UNDETERMINED,
        }
        found.warnings += estimate.warnings
        if "needed" in estimate.entries:
            found.missing.append(estimate.entries["needed"]["text"])
    return found
