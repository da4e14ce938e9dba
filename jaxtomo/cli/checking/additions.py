"""Runs that would bring operators into the span of what is measured. They are enough, though fewer may do."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxtomo.cli.checking.findings import listed
from jaxtomo.models import pauli
from jaxtomo.models.block_design import harmonics_of
from jaxtomo.models.block_span import BlockSpan
from jaxtomo.models.experiment import Experiment
from jaxtomo.models.local import reads_each_qubit
from jaxtomo.models.outcomes import underlying_povm
from jaxtomo.models.span import Basis, as_matrices, as_vectors, extend_basis, in_span, unmeasured_part
from jaxtomo.notation import parse_pulses
from jaxtomo.report.text import counted

_LARGEST_SEARCH, _MOST_ADDRESSED, _MOST_BASES = 32, 4, 729  # a dimension, ions, and bases that are listed
_PARITY_SCAN = {"pulses": "R(pi/2, phi)", "points": "auto"}
_COMPLETE_SCAN = {"pulses": "R(theta, phi)", "points": "complete"}


class Addition(NamedTuple):
    """``text`` follows the word "add". ``runs`` has the keys of each [[run]], where those can be named."""

    text: str
    runs: Sequence[dict[str, Any]] = ()

    @classmethod
    def of(cls, key: str, values: Sequence[str]) -> "Addition":
        runs = [{key: value} for value in values]
        return cls(f"{counted(len(values), 'run')} with {key} = {quoted_list(values)}", runs)


def quoted_list(values: Sequence[str]) -> str:
    return listed([f'"{value}"' for value in values], 6) + " (--json lists them)" * (len(values) > 6)


def generic_operator(size: int) -> np.ndarray:
    """A span that holds it holds everything."""
    matrix = np.random.default_rng(0).normal(size=(size, size, 2)) @ [1, 1j]
    return matrix + matrix.conj().T


def chosen_from(candidates: Mapping[str, np.ndarray], basis: np.ndarray, operator: np.ndarray) -> list[str] | None:
    """Candidates, each with operators (n, d, d), that together with ``basis`` span ``operator``. None if none do."""
    names, vectors, chosen = list(candidates), as_vectors(np.array(list(candidates.values()))), list[int]()
    while not in_span(basis, operator):
        gains = np.linalg.norm(vectors @ as_vectors(unmeasured_part(basis, operator)), axis=1)
        best = int(np.argmax(gains >= (1 - 1e-9) * gains.max()))
        if gains[best] < 1e-9 or len(wider := extend_basis(basis, candidates[names[best]])) == len(basis):
            return None
        basis, chosen = wider, [*chosen, best]
    return [names[index] for index in sorted(chosen)]


def runs_to_add(experiment: Experiment, basis: Basis, operator: np.ndarray | None) -> Addition:
    """What to add so that ``operator`` is measured or, for None, the whole state."""
    if isinstance(basis, BlockSpan):
        return _scans(experiment, basis, operator)
    space, lacking = experiment.space, basis.shape[-1] ** 2 - len(basis)
    if space.mode:
        return Addition(f"homodyne samples at {space.levels} or more phases over half a turn, or lower the cutoff")
    if experiment.is_direct or not space.qubits:
        return Addition(f"measurements unlike the present ones, for up to {counted(lacking, 'more dimension')}")
    operator = generic_operator(space.dimension) if operator is None else operator
    if reads_each_qubit(experiment):
        return _pauli_bases(unmeasured_part(basis, operator), space.sites)
    if space.dimension <= _LARGEST_SEARCH:
        povm = underlying_povm(experiment)
        for pool in _pulse_pools(space.sites):
            unitaries = {text: parse_pulses(text, space).unitary() for text in pool}
            effects = {text: own.conj().T @ povm @ own for text, own in unitaries.items()}
            if pulses := chosen_from(effects, as_matrices(basis), operator):
                return Addition.of("pulses", pulses)
    if space.levels > 2:
        return Addition("pulses that couple the leaked level, given as a `unitary`")
    return Addition("pulses on single ions, or a detector for each")


def _scans(experiment: Experiment, basis: BlockSpan, operator: np.ndarray | None) -> Addition:
    def scan(keys: dict[str, str]) -> Addition:
        return Addition('scan = {{pulses = "{pulses}", points = "{points}"}}'.format(**keys), [{"scan": keys}])

    plain, parity = Addition("a run with no pulse", [{}]), scan(_PARITY_SCAN)
    both, pulses = Addition(f"{plain.text} and {parity.text}", [*plain.runs, *parity.runs]), _scan(basis.ions)
    for addition, texts in ((plain, pulses[:1]), (parity, pulses[1:]), (both, pulses)) if operator is not None else ():
        rows = harmonics_of([parse_pulses(text, experiment.space) for text in texts])
        if replace(basis, harmonics=np.vstack([basis.harmonics, rows])).contains(np.asarray(operator)):
            return addition
    return scan(_COMPLETE_SCAN)


def _scan(ions: int) -> list[str]:
    return ["", *(f"R(pi/2, {_angle(Fraction(step, ions + 1))})" for step in range(ions + 1))]


def _angle(half_turns: Fraction) -> str:
    top, bottom = half_turns.as_integer_ratio()
    return {0: "0", 1: "pi"}.get(top, f"{top}pi") + f"/{bottom}" * (bottom > 1)


def _pulse_pools(ions: int) -> Iterator[list[str]]:
    """The simplest for a lab first."""
    yield (plain := ["", "R(pi/2, 0)", "R(pi/2, pi/2)"])
    yield (plain := plain + _scan(ions))
    angles = [_angle(Fraction(step, ions + 1)) for step in range(2 * ions + 2)]
    yield (plain := plain + [f"R({theta}, {phi})" for theta in angles[1 : ions + 1] for phi in angles])
    if ions <= _MOST_ADDRESSED:
        choices = product(("", "R(pi, 0)", "R(pi/2, 0)", "R(pi/2, pi/2)"), repeat=ions)
        yield plain + [" ".join(f"{pulse}@{ion}" for ion, pulse in enumerate(own) if pulse) for own in choices]


def _pauli_bases(unmeasured: np.ndarray, qubits: int) -> Addition:
    """Bases that see every Pauli string of the unmeasured part, starting from the longest strings."""
    weights = np.abs(pauli.expectations(unmeasured))
    lacking, bases = weights > 1e-7 * weights.max(), list[str]()
    flips, signs = np.divmod(np.arange(len(weights)), 2**qubits)
    lengths = np.bitwise_count(flips | signs).astype(int)
    if (fewest := int((lacking & (lengths == qubits)).sum())) > _MOST_BASES:
        return Addition(f"runs in {fewest:,} or more other Pauli bases")
    for string in sorted(np.flatnonzero(lacking), key=lambda own: -lengths[own]):
        if lacking[string]:
            bits = ((flips[string] >> place & 1, signs[string] >> place & 1) for place in reversed(range(qubits)))
            bases.append("".join("XY"[sign] if flip else "Z" for flip, sign in bits))
            lacking[pauli.strings_seen(bases[-1:]).ravel()] = False
    return Addition.of("basis", sorted(bases))
