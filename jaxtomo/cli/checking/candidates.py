"""Sets of settings that may measure an operator, from which `check` takes the smallest that does."""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import product

import numpy as np

from jaxtomo.models.measurements import pauli

AXES = ["", "R(pi/2, 0)", "R(pi/2, pi/2)"]  # global pulses that measure along Z, Y and X
MOST_BASES = 729  # that are listed

_MOST_ADDRESSED = 4  # ions
_BASIS_PULSES = {"X": "R(pi/2, -pi/2)", "Y": "R(pi/2, 0)", "Z": ""}


def _angle(half_turns: Fraction) -> str:
    top, bottom = half_turns.as_integer_ratio()
    return {0: "0", 1: "pi", -1: "-pi"}.get(top, f"{top}pi") + f"/{bottom}" * (bottom > 1)


def _radians(angle: float) -> str:
    half_turns = Fraction(angle / math.pi).limit_denominator(12)
    return _angle(half_turns) if abs(half_turns * math.pi - angle) < 1e-9 else f"{angle:.9f}"


def _on_each(pulses: list[str]) -> str:
    """One pulse, or none, for each ion."""
    if len(set(pulses)) == 1:
        return pulses[0]
    return " ".join(f"{pulse}@{ion}" for ion, pulse in enumerate(pulses) if pulse)


def basis_pulses(basis: str) -> str:
    return _on_each([_BASIS_PULSES[letter] for letter in basis])


def parity_scans(ions: int) -> list[list[str]]:
    """No pulse, and phases over half a turn: N + 1 give the whole GHZ coherence, and N its real or imaginary part."""
    real = [Fraction(step, ions) for step in range(ions)]
    shifted = [phase + Fraction(1, 2 * ions) for phase in real]
    whole = [Fraction(step, ions + 1) for step in range(ions + 1)]
    return [["", *(f"R(pi/2, {_angle(phase)})" for phase in phases)] for phases in (real, shifted, whole)]


def global_pools(ions: int) -> Iterator[list[str]]:
    """Ever larger pools of pulses on all ions, the simplest for a lab first."""
    yield AXES
    scan = AXES + parity_scans(ions)[-1]
    yield scan
    angles = [_angle(Fraction(step, ions + 1)) for step in range(2 * ions + 2)]
    yield scan + [f"R({theta}, {phi})" for theta in angles[1 : ions + 1] for phi in angles]


def addressed_pool(ions: int) -> list[str]:
    if ions > _MOST_ADDRESSED:
        return []
    *_, pool = global_pools(ions)
    return pool + [_on_each(list(pulses)) for pulses in product(("", "R(pi, 0)", *AXES[1:]), repeat=ions)]


def aligning_pulses(operator: np.ndarray, qubits: int, signed: bool) -> str:
    """Pulses that turn the axis along which ``operator`` varies most on each qubit to Z.

    One run with them measures a product state, or any function of one spin component a qubit. If ``signed``, they
    take a product state to |0…0>, which a shared detector tells from all else.
    """
    coefficients = pauli.expectations(operator).reshape((2,) * (2 * qubits))
    pulses = []
    for site in range(qubits):
        by_letter = np.moveaxis(coefficients, (site, qubits + site), (0, 1)).reshape(4, -1)[[2, 3, 1]]  # X, Y, Z
        axis = np.linalg.eigh(by_letter @ by_letter.T)[1][:, -1]
        along = axis @ by_letter[:, 0] if signed else 0.0
        x, y, z = axis * np.sign(along if abs(along) > 1e-9 else axis[np.abs(axis).argmax()])
        theta = math.atan2(math.hypot(x, y), z)
        phi = math.atan2(-x, y) if math.hypot(x, y) > 1e-9 else 0.0
        pulses.append(f"R({_radians(theta)}, {_radians(phi)})" if theta > 1e-9 and by_letter.any() else "")
    return _on_each(pulses)


def _strings_in(operator: np.ndarray, qubits: int) -> np.ndarray:
    """(strings, qubits), the longest first, with 0 to 3 for I, Z, X and Y."""
    weights = np.abs(pauli.expectations(operator))
    flips, signs = np.divmod(np.flatnonzero(weights > 1e-7 * weights.max()), 2**qubits)
    letters = [(2 * (flips >> place & 1) + (signs >> place & 1)).astype(np.int8) for place in reversed(range(qubits))]
    strings = np.stack(letters, 1)
    return strings[np.argsort((strings == 0).sum(1), kind="stable")]


def least_bases(operator: np.ndarray, qubits: int) -> int:
    """Each string with no identity in it needs a basis of its own."""
    return int(_strings_in(operator, qubits).all(1).sum())


def pauli_bases(operator: np.ndarray, qubits: int) -> list[str] | None:
    """Bases that see every Pauli string of ``operator``, or None if they are too many to list."""
    strings = _strings_in(operator, qubits)
    if strings.all(1).sum() > MOST_BASES:
        return None
    bases: list[str] = []
    while len(strings):
        if len(bases) == MOST_BASES:
            return None
        basis = strings[0]
        # Qubits that the longest string leaves open go to other strings that agree with it.
        while True:
            agreeing = ((strings == basis) | (strings == 0) | (basis == 0)).all(1)
            extending = np.flatnonzero(agreeing & (strings[:, basis == 0] > 0).any(1))
            if not len(extending):
                break
            basis = np.maximum(basis, strings[extending[0]])
        bases.append("".join("ZZXY"[letter] for letter in basis))
        strings = strings[~agreeing]
    return sorted(bases)
