"""Standard POVMs. Each is an array of effects, (outcomes, d, d)."""

import math
from functools import cache
from itertools import product

import numpy as np

from jaxtomo.algebra.operators import PAULIS, kron
from jaxtomo.errors import InputError

_LARGEST_SIC = 16
_LARGEST_MUB = 64


def projectors(kets: np.ndarray) -> np.ndarray:
    """|ψ><ψ| for each row."""
    return kets[..., :, None] * kets[..., None, :].conj()


def von_neumann(dimension: int) -> np.ndarray:
    return projectors(np.eye(dimension, dtype=complex))


def _from_bloch(vectors: np.ndarray) -> np.ndarray:
    return (PAULIS["I"] + np.tensordot(vectors, [PAULIS[axis] for axis in "XYZ"], 1)) / len(vectors)


def trine() -> np.ndarray:
    """Three directions in the x-z plane: +z, then the one towards +x, then the one towards −x."""
    angles = 2 * np.pi * np.arange(3) / 3
    return _from_bloch(np.stack([np.sin(angles), 0 * angles, np.cos(angles)], 1))


def on_each(povm: np.ndarray, sites: int) -> np.ndarray:
    """The same measurement on every site. The first site's outcome varies slowest."""
    return np.array([kron(factors) for factors in product(povm, repeat=sites)])


def sic(dimension: int) -> np.ndarray:
    """d² effects with equal overlaps: the tetrahedron, or the orbit X^j Z^k of a fiducial ket, with j slowest."""
    if dimension == 2:
        return _from_bloch(np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / math.sqrt(3))
    if dimension > _LARGEST_SIC:
        raise InputError(f"`sic` ends at dimension {_LARGEST_SIC}. Give the effects as `povm`.")
    fiducial = np.array([0, 1, -1]) / math.sqrt(2) if dimension == 3 else _fiducial(dimension)
    return projectors(_orbit(fiducial)) / dimension


def _orbit(ket: np.ndarray) -> np.ndarray:
    """The Weyl–Heisenberg orbit X^j Z^k |ket>, (d², d)."""
    levels = np.arange(len(ket))
    phased = np.exp(2j * np.pi * np.outer(levels, levels) / len(ket)) * ket
    return np.concatenate([np.roll(phased, shift, 1) for shift in levels])


@cache
def _fiducial(dimension: int) -> np.ndarray:
    """A SIC fiducial ket, found by least squares on the overlaps from a fixed sequence of starting points."""
    from scipy.optimize import least_squares

    wanted = np.where(np.arange(dimension**2) == 0, 1, 1 / (dimension + 1))

    def errors(parts: np.ndarray) -> np.ndarray:
        ket = parts[:dimension] + 1j * parts[dimension:]
        return np.abs(_orbit(ket) @ ket.conj()) ** 2 - wanted

    for attempt in range(1, 2000):
        start = np.sin(attempt * np.arange(1, 2 * dimension + 1) ** 2)
        found = least_squares(errors, start / np.linalg.norm(start), method="lm", xtol=1e-15, ftol=1e-12)
        if found.cost < 1e-26:
            return np.asarray(found.x[:dimension] + 1j * found.x[dimension:])
    raise InputError(f"no SIC was found in dimension {dimension}. Give the effects as `povm`.")


def unbiased_bases(dimension: int) -> np.ndarray:
    """All d + 1 mutually unbiased bases of a prime power, (d + 1, d, d, d). For a qubit they are Z, X, Y.

    After the computational basis, ket b of basis a has the amplitudes ω^(xᵀ S_a x + b·x) / √d over the digits x,
    with ω = exp(2πi/p), and half the quadratic term for p = 2. Any two S_a differ by an invertible matrix.
    """
    prime = next(factor for factor in range(2, dimension + 1) if dimension % factor == 0)
    power = round(math.log(dimension, prime))
    if prime**power != dimension or dimension > _LARGEST_MUB:
        raise InputError(
            f"`mub` needs a dimension that is a prime power up to {_LARGEST_MUB}, not {dimension}. "
            "Give each basis as a `unitary`."
        )
    digits = np.array(list(product(range(prime), repeat=power)))
    forms = _field_forms(prime, digits)
    quadratic = np.einsum("xi,aij,xj->ax", digits, forms, digits) / (2 if prime == 2 else 1)
    kets = np.exp(2j * np.pi / prime * (quadratic[:, None] + digits @ digits.T)) / math.sqrt(dimension)
    return np.concatenate([von_neumann(dimension)[None], projectors(kets)])


def _field_forms(prime: int, digits: np.ndarray) -> np.ndarray:
    """The symmetric matrices S_a, (d, power, power), of which any two differ by a matrix invertible modulo p.

    They are the Hankel matrices of all sequences that obey one linear recurrence modulo p. Recurrences are tried
    in turn until every nonzero matrix is invertible, which happens if the characteristic polynomial is irreducible.
    """
    power = digits.shape[1]
    for taps in digits:
        terms = digits
        for _ in range(power - 1):
            next_term = terms[:, -power:] @ taps % prime
            terms = np.column_stack([terms, next_term])
        forms = terms[:, np.add.outer(np.arange(power), np.arange(power))]
        determinants = np.round(np.linalg.det(forms[1:])) % prime
        if determinants.all():
            return forms
    raise AssertionError("every degree has an irreducible polynomial")
