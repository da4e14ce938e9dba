"""What a study returns, and its tables as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax

from jaxtomo import __version__
from jaxtomo.report import rendering
from jaxtomo.solvers.batching import Arrays
from jaxtomo.studies.summary import Row

_NAMES = ("state", "observable", "estimator", "method")
_MOST_FAILURES = 0.05


@dataclass(frozen=True, eq=False)
class StudyResult:
    """``rows`` are those of ``results.csv``, with None where a figure does not apply.

    ``estimates[i]`` holds the arrays behind ``rows[i]``, with one entry an experiment. ``computed`` and
    ``reused`` count the pieces of work that this run did, and those that it found in its folder.
    """

    source: str
    keys: tuple[str, ...]  # of the sweep
    rows: list[Row] = field(repr=False)
    estimates: list[Arrays] = field(repr=False)
    warnings: list[str]
    computed: int
    reused: int

    @property
    def converged(self) -> bool:
        """False if more than one experiment in twenty failed in some row."""
        return all(row["failed"] <= _MOST_FAILURES * row["experiments"] for row in self.rows)

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": 1,
            "kind": "study",
            "provenance": {"source": self.source, "versions": {"jaxtomo": __version__, "jax": jax.__version__}},
            "converged": self.converged,
            "sweep": list(self.keys),
            "rows": self.rows,
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        return rendering.summary(self.to_dict())

    def _repr_html_(self) -> str:
        return rendering.fragment(self.to_dict(), {})


def results_csv(result: StudyResult) -> bytes:
    return _csv(list(result.rows[0]), (row.values() for row in result.rows))


def estimates_csv(result: StudyResult) -> bytes:
    names = (*result.keys, *_NAMES)

    def lines() -> Iterator[list]:
        for row, singles in zip(result.rows, result.estimates, strict=True):
            head = [row[name] for name in names]
            for number, values in enumerate(zip(*(own.tolist() for own in singles.values()), strict=True)):
                yield [*head, number, *values]

    return _csv([*names, "experiment", *result.estimates[0]], lines())


def _csv(header: Sequence[str], lines: Iterable[Iterable]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_entry, header))
    writer.writerows(map(_entry, line) for line in lines)
    return text.getvalue().encode(errors="replace")


def _entry(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return "'" + value
    return str(value).lower() if isinstance(value, bool) else value
