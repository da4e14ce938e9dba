"""The dimension of a table, all that is known of its Gram matrix, and what is lacking to fix the rest."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.gram_tomography.table import Entries, GramTable, Noise, Ranks, projective_entries
from jaxtomo.notation.tokens import quoted

MAX_DIMENSION = 10  # The equations have d⁴/2 unknowns: 5,050 here.


@dataclass(frozen=True, eq=False)
class Problem:
    table: GramTable
    noise: Noise
    singular_values: np.ndarray
    rank: int  # of the table: its singular values above the noise
    dimension: int
    ranks: list[Ranks]
    known: Entries

    @property
    def spans(self) -> bool:
        """Whether both the states and the effects span all Hermitian matrices."""
        return self.rank == self.dimension**2

    @property
    def unknowns(self) -> int:
        """The independent entries of the symmetric d² × d² metric."""
        return math.comb(self.dimension**2 + 1, 2)


def _smallest_dimension(rank: int) -> int:
    return math.isqrt(rank - 1) + 1


def pose(
    table: GramTable,
    dimension: int | None,
    ranks: dict[str, Ranks],
    known: dict[tuple[int, int], float],
    threshold: float | None,
) -> Problem:
    """A measurement that ``ranks`` leaves out is projective and not degenerate."""
    table = _pinned(table, known)
    values = np.linalg.svd(table.matrix, compute_uv=False)
    noise = table.noise()
    noise = noise._replace(edge=threshold or max(noise.edge, 2e-8 * values[0]))
    rank = max(int((values > noise.edge).sum()), 1)
    least = _smallest_dimension(rank)
    found = f"{table.name} has rank {rank} (singular values above {noise.edge:.2g})"
    remedy = "If these are measured frequencies, give --shots N." if table.exact else "For drift, raise --threshold."
    if dimension is not None and dimension < least:
        raise InputError(
            f"{found}, which rules out dimension {dimension}: that allows {dimension**2} at most. "
            f"Use a dimension of {least} or more. {remedy}"
        )
    by_measurement = [ranks.get(name, (1,) * len(outcomes)) for name, outcomes in table.outcomes.items()]
    dimension = dimension or max(2, least, *(sum(projectors or ()) for projectors in by_measurement))
    if dimension > MAX_DIMENSION:
        raise InputError(f"{found} and needs dimension {dimension}, above the limit of {MAX_DIMENSION}. {remedy}")
    for name, projectors in zip(table.outcomes, by_measurement, strict=True):
        if projectors is not None and sum(projectors) != dimension:
            if table.exact and least > sum(projectors) and rank >= min(len(table.states), len(table.sizes)):
                raise InputError(f"{found}, too high for these measurements. {remedy} Otherwise check --ranks.")
            has = f"ranks that sum to {sum(projectors)}" if name in ranks else f"{len(projectors)} outcomes"
            raise InputError(
                f"{found}, which points to dimension {least}. In dimension {dimension} the measurement {quoted(name)} "
                f"cannot have {has}, unless --ranks gives its projectors' ranks or `free`. Check the dimension, and "
                f"list outcomes never seen with the count 0.{f' {remedy}' if least > sum(projectors) else ''}"
            )
    entries = projective_entries(by_measurement, table.sizes, len(table.states))
    for pair, value in known.items():
        if entries.setdefault(pair, value) != value:
            first, second = (quoted(table.labels[index]) for index in pair)
            raise InputError(
                f"the known entry ({first}, {second}) is {value:g}, but projectors have {entries[pair]:g}. "
                "Correct it, or set that measurement's ranks to `free`."
            )
    return Problem(table, noise, values, rank, dimension, by_measurement, Entries.of(entries))


def _pinned(table: GramTable, known: dict[tuple[int, int], float]) -> GramTable:
    """Known probabilities replace their frequencies, and the other outcomes share the rest."""
    states = len(table.states)
    places = np.argwhere(table.present)
    pinned = np.full(table.frequencies.shape, np.nan)
    for (row, column), value in known.items():
        if row < states <= column:
            pinned[row, *places[column - states]] = value
    free = np.isnan(pinned)
    if free.all():
        return table
    rest = 1 - np.nansum(pinned, 2)
    weights = (table.frequencies + 1e-100) * (free & table.present)
    too_much = rest < -1e-9
    too_little = (rest > 1e-9) & ~weights.any(2)  # and no free outcome can take the rest
    wrong = too_much | too_little
    if wrong.any():
        state, measurement = np.argwhere(wrong)[0]
        raise InputError(
            f"the known probabilities of {quoted(table.states[state])} in {quoted(list(table.outcomes)[measurement])} "
            "cannot sum to 1. Correct them."
        )
    shares = weights * (np.maximum(rest, 0) / np.maximum(weights.sum(2), 1e-200))[..., None]
    return replace(table, frequencies=np.where(free, shares, pinned))


def needed(problem: Problem, fixed: int) -> dict[str, Any]:
    """The fewest states and non-degenerate projective measurements to add, when ``fixed`` equations are independent."""
    table = problem.table
    dimension = problem.dimension
    full = problem.dimension**2
    equations_per_basis = math.comb(dimension, 2)  # once the effects span all matrices
    if problem.spans:
        states = 0
        measurements = math.ceil((problem.unknowns - fixed) / equations_per_basis)
        reason = f"The known entries fix {fixed:,} of the {problem.unknowns:,} unknowns"
    else:
        given = len(problem.known.within(len(table.states), len(table.labels)).values)
        given -= sum(len(ranks) for ranks in problem.ranks if ranks)
        columns = 1 + sum(table.sizes) - len(table.sizes)
        states = max(full - len(table.states), 0)
        lacking = math.ceil(max(full - columns, 0) / (dimension - 1))
        if problem.rank < min(len(table.states), columns):  # The table cannot tell which side is degenerate.
            states = full - problem.rank
            lacking = math.ceil(states / (dimension - 1))
        measurements = max(lacking, math.ceil((math.comb(full, 2) - given) / equations_per_basis), 0)
        reason = f"The table has rank {problem.rank}, and {full} is needed"
    parts = [
        f"{count} more {noun}{'s' * (count > 1)}"
        for count, noun in ((states, "state"), (measurements, "non-degenerate projective measurement"))
        if count
    ]
    text = f"{reason}. Add at least {' and '.join(parts)}, unlike those that you have."
    if not table.exact:
        text += " More shots help if the present ones differ by little."
    return {"states": states, "measurements": measurements, "text": text}
