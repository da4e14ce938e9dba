"""An experiment as its user describes it: validated, but not yet binned."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np

from jaxtomo.algebra.space import Space
from jaxtomo.description.detectors import Detector
from jaxtomo.description.tally import tally
from jaxtomo.description.truth import Truth
from jaxtomo.errors import InputError
from jaxtomo.limits import MAX_SHOTS
from jaxtomo.notation import Observable, Setting, State
from jaxtomo.notation.formulas import Formula
from jaxtomo.notation.matrices import numeric, read_only


def are_counts(values: np.ndarray) -> bool:
    """Whether all are whole and not negative."""
    return bool(((values >= 0) & (values == np.floor(values))).all())


@dataclass(frozen=True, eq=False)
class Shots:
    """The data of a run: distinct rows of ``values``, (n, detectors), in sorted order, each seen ``counts`` times.

    Where the shots came one by one, ``order`` has the row of each in turn, and ``lines`` its line in a table.
    """

    values: np.ndarray
    counts: np.ndarray
    order: np.ndarray | None = None
    lines: np.ndarray | None = None

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    @property
    def detectors(self) -> int:
        return self.values.shape[1]

    @property
    def whole(self) -> bool:
        """Whether all values could be photon counts."""
        return are_counts(self.values)

    @classmethod
    def of(cls, values: Any, counts: Any = None) -> "Shots":
        """Merge repeated rows of ``values``, (shots,) or (shots, detectors). Rows seen 0 times are left out."""
        return replace(cls._tallied(values, counts), order=None)

    @classmethod
    def _tallied(cls, values: Any, counts: Any) -> "Shots":
        rows = numeric(values, "the array of shots", real=True)
        if rows.ndim == 1:
            rows = rows[:, None]
        if rows.ndim != 2 or rows.shape[1] == 0:
            raise InputError(f"the shots have shape {rows.shape}. Give one shot a row and one column a detector.")
        weights = None if counts is None else _whole_counts(counts)
        if weights is not None and weights.shape != (len(rows),):
            raise InputError(f"there are {len(rows)} rows but {weights.size} counts. Give one count a row.")
        return cls(*map(read_only, tally(rows, weights)))

    @classmethod
    def in_order(cls, values: np.ndarray, counts: np.ndarray | None = None, lines: np.ndarray | None = None) -> "Shots":
        """As ``of``, with the order of single shots kept. Shots that were sorted or grouped by value have none."""
        shots = cls._tallied(values, counts)
        assert shots.order is not None
        steps = np.diff(shots.order)
        is_grouped = np.count_nonzero(steps) == len(shots.counts) - 1 and 2 * len(shots.counts) <= len(shots.order)
        if counts is not None or is_grouped or (steps >= 0).all() or (steps <= 0).all():
            return replace(shots, order=None)
        return replace(shots, lines=lines)

    def mapped(self, values: np.ndarray) -> "Shots":
        """The same shots, with these rows in place of ``values``."""
        shots = self._tallied(values, self.counts)
        assert shots.order is not None
        return replace(shots, order=None if self.order is None else shots.order[self.order], lines=self.lines)

    @classmethod
    def from_histogram(cls, histogram: Any) -> "Shots":
        """From how many shots saw 0, 1, 2, … photons, with one axis a detector."""
        counts = _whole_counts(histogram)
        if counts.ndim == 0:
            raise InputError("the histogram is one number. List how many shots saw 0, 1, 2, … photons.")
        return cls.of(np.argwhere(counts), counts[counts > 0])


def _whole_counts(value: Any) -> np.ndarray:
    counts = numeric(value, "the histogram", real=True)
    for wrong, problem in ((counts < 0, "is negative"), (counts != np.floor(counts), "is not a whole number")):
        if wrong.any():
            raise InputError(
                f"the count {counts[wrong][0]:g} at index {np.argwhere(wrong)[0].tolist()} {problem}. "
                "Give numbers of shots, not frequencies or differences."
            )
    if counts.max(initial=0) > MAX_SHOTS or counts.sum() > MAX_SHOTS:
        raise InputError(f"the counts add up to more than {MAX_SHOTS:.1e} shots. Check them.")
    return counts.astype(np.int64)


@dataclass(frozen=True, eq=False)
class Run:
    """``shots`` repetitions of one state and setting. ``data`` is None in a scenario. ``place`` is for messages.

    A run with a ``detector`` of its own does not use the experiment's readout.
    """

    state: str
    setting: Setting
    data: Shots | None
    shots: int
    place: str
    detector: Detector | None = None

    @property
    def text(self) -> str:
        """The setting and the detector, for people."""
        return ", ".join(filter(None, [self.setting.text, self.detector.text if self.detector else ""]))


@dataclass(frozen=True, eq=False)
class ReadoutSpec:
    """What the detectors would ideally see, how their noise is modelled, and how their values are binned.

    ``bins`` and ``edges`` have one entry a detector, and at most one of them is given. A bin is
    (previous edge, edge]. ``transition`` is (underlying outcomes, columns), and is given when ``noise`` is
    "fixed". Where it is a product over the ions, ``ion_transitions`` has its factors, and may stand alone.
    With ``kind`` None, the kind follows from the number of detectors.
    """

    kind: Literal["collective", "individual", "groups", "projectors"] | None = None
    groups: tuple[tuple[int, ...], ...] | None = None
    projectors: np.ndarray | None = None
    noise: str = "free"  # a kind in the registry, or "custom"
    transition: np.ndarray | None = None
    bins: tuple[int, ...] | None = None
    edges: tuple[tuple[float, ...], ...] | None = None
    binning: Literal["best", "greedy"] = "best"
    leaked: Literal["dark", "bright"] = "dark"
    crosstalk: bool = False  # whether a product readout depends on an ion's neighbours
    shared: bool = False  # whether a product readout is the same for all ions
    ion_transitions: np.ndarray | None = None  # (ions, contexts, bins), with the contexts of ``ProductReadout``
    custom: Any = None  # a readout that the user gives as an object


@dataclass(frozen=True, eq=False)
class Experiment:
    """Runs on known and unknown states, with their data or, in a scenario, with the truth to draw data from.

    ``document`` is the mapping that it was built from, if any, and ``folder`` is where that mapping's paths start.
    ``inputs`` are the files that were read, and ``input_hash`` is a SHA-256 over them or over the arrays given.
    """

    space: Space
    readout: ReadoutSpec
    known: dict[str, State]
    observables: dict[str, Observable]
    runs: tuple[Run, ...] = field(repr=False)
    truth: Truth | None = None
    source: str = "experiment"
    input_hash: str = ""
    warnings: tuple[str, ...] = ()
    document: Mapping[str, Any] | None = field(default=None, repr=False)
    folder: Path = Path()
    inputs: tuple[Path, ...] = field(default=(), repr=False)
    variables: Path | None = None  # the MATLAB file whose variables bare names stand for
    cutoff_rule: str | None = None  # how the cutoff of a mode was chosen, if it was not given
    # How far each trusted quantity may be off, or None for one that is fitted.
    systematics: Mapping[str, float | None] = field(default_factory=dict)
    derived: Mapping[str, Formula] = field(default_factory=dict)  # figures that follow from the observables
    named_references: tuple[str, ...] = ()  # "bright" and "dark", where only the readout's need makes them known

    estimates_states: ClassVar[bool] = True  # whether any name that is not known is a state to estimate

    def __repr__(self) -> str:
        kind = "scenario" if self.is_scenario else "experiment"
        shots = sum(run.shots for run in self.runs)
        return (
            f"<{kind} {self.source!r}: dimension {self.space.dimension:,}, {len(self.runs):,} runs, "
            f"{shots:,.0f} shots, unknown states {list(self.unknown)}, observables {list(self.observables)}>"
        )

    @property
    def subject(self) -> str:
        """What it estimates, as the registry names it."""
        return "detector" if self.has_unknown_detector else "states"

    @property
    def state_space(self) -> Space:
        """That of what is fitted as a state."""
        return self.space

    @property
    def outputs(self) -> "Experiment":
        """The same runs as state tomography."""
        return self

    @property
    def has_random_truth(self) -> bool:
        """Whether each experiment of a scenario draws its own truth."""
        return self.truth is not None and bool(self.truth.random)

    def drawn_truths(self, seed: int, numbers: np.ndarray) -> np.ndarray:
        """The truths of these experiments as the model holds them, (n, states, d, d)."""
        assert self.truth is not None
        states = self.truth.states
        return np.stack([states[name].drawn(seed, numbers, place) for place, name in enumerate(self.unknown)], 1)

    @cached_property
    def has_run_detectors(self) -> bool:
        """Whether the runs have detectors of their own."""
        return any(run.detector is not None for run in self.runs)

    @property
    def has_unknown_rate(self) -> bool:
        detector = self.runs[0].detector
        return detector is not None and detector.has_unknown_rate

    @property
    def has_unknown_detector(self) -> bool:
        detector = self.runs[0].detector
        return detector is not None and detector.is_unknown

    @property
    def is_unbinned(self) -> bool:
        return any(run.detector is not None and run.detector.is_unbinned for run in self.runs)

    @property
    def unknown(self) -> tuple[str, ...]:
        """The names of the unknown states, in order of first appearance."""
        return tuple(dict.fromkeys(run.state for run in self.runs if run.state not in self.known))

    @property
    def is_scenario(self) -> bool:
        return any(run.data is None for run in self.runs)

    @property
    def detectors(self) -> int:
        """How many values a shot has."""
        if self.has_run_detectors:
            return 1
        for run in self.runs:
            if run.data is not None:
                return run.data.detectors
        readout = self.readout
        if readout.groups is not None:
            return len(readout.groups)
        if readout.ion_transitions is not None:
            return self.space.sites
        if readout.kind in ("collective", "individual"):
            return self.space.sites if readout.kind == "individual" else 1
        if self.truth is not None and self.truth.readout.detectors is not None:
            return self.truth.readout.detectors
        return len(readout.edges or readout.bins or (1,))
