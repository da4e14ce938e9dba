"""Observables: the figures that are reported for each unknown state."""

import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jaxtomo.algebra.operators import dense_dimension, embed, pauli_string, site_levels
from jaxtomo.algebra.space import Space
from jaxtomo.errors import InputError
from jaxtomo.notation import matrices
from jaxtomo.notation.arithmetic import NUMBER, Arithmetic
from jaxtomo.notation.matrices import ArrayLoader
from jaxtomo.notation.states import NAMED_STATES, State, array_state, parse_state
from jaxtomo.notation.tokens import Token, Tokens, quoted, suggestion

Kind = Literal["linear", "ghz_free", "purity", "entropy", "concurrence", "fidelity"]

_NONLINEAR: dict[str, Kind] = {"purity": "purity", "entropy": "entropy", "concurrence": "concurrence"}
_FIDELITY = re.compile(r"fidelity\s*\((.*)\)", re.DOTALL | re.IGNORECASE)
_GHZ_FREE = re.compile(r"ghz\s*\(\s*phase\s*=\s*free\s*\)", re.IGNORECASE)
_PAULIS = re.compile("[IXYZ]+")
_SPIN = re.compile(r"(?<![A-Za-z_])J[xyz]?(?![A-Za-z_0-9])")
_HIGHEST_POWER = 8
_EXAMPLE = "|00> + |11>, ghz(phase=free), 0.5*XX - 0.5*YY, parity, purity or operator.npy"


@dataclass(frozen=True, eq=False)
class Observable:
    """A function of a state.

    A linear one is the fidelity with a pure ``target``, a sum of ``paulis`` with real coefficients, or a Hermitian
    ``array``; the probability of ``bright`` bright ions; or a sum of ``moments`` of the collective spin, each an axis
    ("" for the spin's length), a power and a coefficient. The kind "fidelity" has a mixed ``target``.
    """

    text: str
    space: Space
    kind: Kind
    target: State | None = None
    paulis: tuple[tuple[str, float], ...] = ()
    array: np.ndarray | None = None
    diagonal: tuple[float, ...] = ()  # of an operator of the photon number
    bright: int | None = None
    moments: tuple[tuple[str, int, float], ...] = ()

    def spin_polynomial(self, spin: dict[str, np.ndarray]) -> np.ndarray:
        """The sum of ``moments``, given the matrices of the spin's components x, y and z."""
        total = np.zeros_like(spin["z"])
        squared = sum(component @ component for component in spin.values())
        for axis, power, coefficient in self.moments:
            if axis:
                total += coefficient * np.linalg.matrix_power(spin[axis], power)
            else:
                total += coefficient * np.linalg.matrix_power(squared, power // 2)
        return total

    def matrix(self) -> np.ndarray:
        """The operator of a linear observable, or the target of a fidelity: (d, d)."""
        if self.target is not None:
            return self.target.density()
        if self.array is not None:
            return embed(self.array, self.space)
        if self.diagonal:
            return np.diag(self.diagonal).astype(complex)
        if self.bright is not None:
            bright_ions = (site_levels(self.space) == self.space.bright).sum(1)
            return np.diag(bright_ions == self.bright).astype(complex)
        if self.moments:
            return self.spin_polynomial({axis: _collective(axis.upper(), self.space) for axis in "xyz"})
        if self.kind != "linear":
            raise InputError(f"{quoted(self.text)} is not linear in the state, so it has no matrix.")
        total = np.zeros((dense_dimension(self.space),) * 2, dtype=complex)
        for letters, coefficient in self.paulis:
            total += coefficient * pauli_string(letters, self.space)
        return total


def _collective(letter: str, space: Space) -> np.ndarray:
    strings = ("I" * site + letter + "I" * (space.sites - site - 1) for site in range(space.sites))
    return 0.5 * np.asarray(sum(pauli_string(letters, space) for letters in strings))


def parse_observable(source: Any, space: Space, load_array: ArrayLoader | None = None) -> Observable:
    """An observable from text, from a reference to an array, or from a ket or Hermitian matrix."""
    if not isinstance(source, str):
        return _array_observable(source, space, matrices.ARRAY_TEXT)
    text = source.strip()
    name = text.lower()
    if name in _NONLINEAR:
        if name == "concurrence" and not (space.qubits and space.sites == 2 and space.levels == 2):
            raise InputError("'concurrence' is defined for two qubits with no leaked level. Use a fidelity instead.")
        return Observable(text, space, _NONLINEAR[name])
    if space.mode and name in ("parity", "photons"):
        levels = np.arange(space.levels)
        diagonal = (-1.0) ** levels if name == "parity" else levels
        return Observable(text, space, "linear", diagonal=tuple(diagonal.tolist()))
    if name == "parity" or _GHZ_FREE.fullmatch(text):
        if not space.qubits:
            raise InputError(f"{quoted(text)} is defined for qubits only. Give a ket or an array.")
        if name == "parity":
            return Observable(text, space, "linear", paulis=(("Z" * space.sites, 1.0),))
        return Observable(text, space, "ghz_free")
    if match := _FIDELITY.fullmatch(text):
        if _GHZ_FREE.fullmatch(match[1].strip()):
            return parse_observable(match[1], space)
        return _fidelity(text, parse_state(match[1], space, load_array))
    if name not in NAMED_STATES and not _PAULIS.fullmatch(text) and not _SPIN.fullmatch(text):
        array = matrices.referenced_array(text, load_array)
        if array is not None:
            return _array_observable(array, space, text)
    tokens = Tokens(text, _EXAMPLE)
    if "|" in text or tokens.next.text.lower() in NAMED_STATES:
        return _fidelity(text, parse_state(text, space))
    if tokens.next.text == "population" or _SPIN.search(text):
        if not space.qubits:
            raise InputError(f"{quoted(text)} is defined for qubits only. Give a ket or an array.")
        return _population(tokens, space) if tokens.accept("population") else _spin_moments(tokens, space)
    if text.isidentifier() and not _PAULIS.fullmatch(text):
        names = [*_NONLINEAR, *NAMED_STATES, "parity", *filter(_PAULIS.fullmatch, [text.upper()])]
        raise tokens.error("there is no observable of this name", suggestion(text, names))
    return _pauli_sum(tokens, space)


def _fidelity(text: str, target: State) -> Observable:
    return Observable(text, target.space, "linear" if target.pure else "fidelity", target=target)


def _array_observable(value: Any, space: Space, text: str) -> Observable:
    what = f"the observable {quoted(text)}"
    array = matrices.numeric(value, what)
    if array.ndim == 1 or (array.ndim == 2 and 1 in array.shape):
        return _fidelity(text, array_state(array, space, text))
    operator = matrices.hermitian(matrices.square(array, space, what), what)
    return Observable(text, space, "linear", array=matrices.read_only(operator))


def _population(tokens: Tokens, space: Space) -> Observable:
    tokens.expect("(")
    bright = tokens.integer("the number of bright ions", space.sites)
    tokens.expect(")")
    tokens.finish()
    return Observable(tokens.text, space, "linear", bright=bright)


def _spin_moments(tokens: Tokens, space: Space) -> Observable:
    """Parse a sum of moments of the collective spin, such as Jx^2 + Jy^2, with Jz = Σ Z / 2."""

    def moment(token: Token) -> str | None:
        if not _SPIN.fullmatch(token.text):
            return None
        power = tokens.integer("a power", _HIGHEST_POWER) if tokens.accept("^") else 1
        if token.text == "J" and power % 2:
            raise tokens.error("the whole spin has only even powers", "Write J^2, or a component such as Jz.", token)
        return f"{token.text[1:]}^{power}"

    start = tokens.next
    terms = Arithmetic(tokens, moment).sum()
    tokens.finish()
    if any(abs(value.imag) > 1e-12 * abs(value) for value in terms.values()):
        raise tokens.error("the operator is not Hermitian", "Give the moments real coefficients.", start)
    moments = []
    for label, value in terms.items():
        axis, power = (label or "^0").split("^")  # A plain number is a multiple of J^0.
        moments.append((axis, int(power), value.real))
    return Observable(tokens.text, space, "linear", moments=tuple(moments))


def _pauli_sum(tokens: Tokens, space: Space) -> Observable:
    def letters(token: Token) -> str | None:
        if not _PAULIS.fullmatch(token.text):
            return None
        if not space.qubits:
            raise tokens.error("Pauli strings are for qubits", "Give a ket or an array.", token)
        if len(token.text) != space.sites:
            problem = f"the Pauli string has length {len(token.text)}, but qubits = {space.sites}"
            raise tokens.error(problem, "Write one of I, X, Y, Z a qubit.", token)
        return token.text

    start = tokens.next
    terms = Arithmetic(tokens, letters).sum()
    tokens.finish()
    if set(terms) == {NUMBER}:
        raise tokens.error("a number alone is not an observable", at=start)
    if any(abs(value.imag) > 1e-12 * abs(value) for value in terms.values()):
        raise tokens.error("the operator is not Hermitian", "Give the Pauli strings real coefficients.", start)
    paulis = tuple((label or "I" * space.sites, value.real) for label, value in terms.items())
    return Observable(tokens.text, space, "linear", paulis=paulis)
