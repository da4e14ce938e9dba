"""States and operators of N ions as spin blocks, built an ion at a time and never in 2^N dimensions.

The blocks of an operator X are its partial traces over the copies of each spin. They keep all that averaging X
over the permutations of the ions keeps.
"""

import math
from collections.abc import Iterable

import numpy as np

from jaxtomo.algebra.operators import PAULIS
from jaxtomo.algebra.spin import block_sizes, coupling, multiplicities, spin_matrices
from jaxtomo.models.spaces.blocks import Blocks
from jaxtomo.notation import Observable, State
from jaxtomo.notation.states import _LETTERS

_ROUNDING = 1e-10


def absorbed(extended: Blocks) -> Blocks:
    """From blocks (size · 2, size · 2, ...) of some ions and one more, to the blocks of them all."""
    merged: dict[int, np.ndarray] = {}
    for block in extended:
        size = len(block) // 2
        for larger in (True, False)[: 1 + (size > 1)]:
            table = coupling(size, larger)
            part = np.tensordot(table, np.tensordot(table, block, (1, 1)), (1, 1))
            merged[len(table)] = merged.get(len(table), 0) + part
    return [merged[size] for size in sorted(merged, reverse=True)]


def singled_out(blocks: Blocks) -> Blocks:
    """The reverse of ``absorbed``, for a state that is permutation invariant."""
    ions = len(blocks[0]) - 1
    shares = dict(
        zip(block_sizes(ions), (block / m for block, m in zip(blocks, multiplicities(ions), strict=True)), strict=True)
    )
    return [
        copies * sum(table.T @ shares[len(table)] @ table for up in (True, False) if len(table := coupling(size, up)))
        for size, copies in zip(block_sizes(ions - 1), multiplicities(ions - 1), strict=True)
    ]


def of_product(factors: Iterable[np.ndarray]) -> Blocks:
    """The blocks of a Kronecker product of 2 × 2 matrices."""
    blocks = [np.ones((1, 1), complex)]
    for factor in factors:
        blocks = absorbed([np.kron(block, factor) for block in blocks])
    return blocks


def of_matrix(matrix: np.ndarray) -> Blocks:
    blocks = [matrix[None, None]]
    while (rest := blocks[0].shape[-1] // 2) > 0:
        parts = (
            block.reshape(len(block), len(block), 2, rest, 2, rest).transpose(0, 2, 1, 4, 3, 5) for block in blocks
        )
        blocks = absorbed([part.reshape(2 * len(part), 2 * len(part), rest, rest) for part in parts])
    return [block[..., 0, 0].astype(complex) for block in blocks]


def _combination(terms: Iterable[tuple[complex, Blocks]], ions: int) -> Blocks:
    total = [np.zeros((size, size), complex) for size in block_sizes(ions)]
    for weight, blocks in terms:
        for summed, block in zip(total, blocks, strict=False):
            summed += weight * block
    return total


def dicke_amplitudes(state: State) -> np.ndarray | None:
    """A pure state's amplitudes on 0 to N ions in |1>, or None unless it lies within the block of the largest spin."""
    ions = state.space.sites
    amplitudes = np.zeros(ions + 1, complex)
    if state.dicke is not None:
        return np.eye(ions + 1, dtype=complex)[state.dicke]
    if not state.pure:
        return None
    if state.array is not None:
        np.add.at(amplitudes, np.bitwise_count(np.arange(len(state.array))), state.array)
    for label, amplitude in state.terms:
        polynomial = np.array([amplitude])
        for letter in label:
            polynomial = np.convolve(polynomial, _LETTERS[letter][:2])
        amplitudes += polynomial
    amplitudes /= np.sqrt([float(math.comb(ions, k)) for k in range(ions + 1)])
    return amplitudes if abs(np.linalg.norm(amplitudes) - 1) < _ROUNDING else None


def state_blocks(state: State) -> Blocks:
    """The permutation-invariant part of any state."""
    ions = state.space.sites
    if (amplitudes := dicke_amplitudes(state)) is not None:
        return _combination([(1, [np.outer(amplitudes, amplitudes.conj())])], ions)
    if state.array is not None:
        return of_matrix(state.density())
    # Products that differ only in the order of their factors have the same blocks.
    weights: dict[tuple[tuple[str, str], ...], complex] = {}
    for left, a in state.terms:
        for right, b in state.terms:
            pairs = tuple(sorted(zip(left, right, strict=True)))
            weights[pairs] = weights.get(pairs, 0) + a * b.conjugate()
    kets = {letter: np.array(entries[:2]) for letter, entries in _LETTERS.items()}
    return _combination(
        ((w, of_product(np.outer(kets[a], kets[b].conj()) for a, b in pairs)) for pairs, w in weights.items()), ions
    )


def operator_blocks(observable: Observable) -> Blocks | None:
    """The O_j with Tr(O ρ) = Σ Tr(O_j B_j) for a linear observable, or None if a permutation of the ions changes it."""
    ions = observable.space.sites
    copies = multiplicities(observable.space.sites)
    if observable.bright is not None:
        ones = observable.bright if observable.space.bright else ions - observable.bright
        return [np.diag(b + np.arange(size) == ones) + 0j for b, size in enumerate(block_sizes(ions))]
    if observable.moments:
        return [observable.spin_polynomial(spin_matrices(size)) for size in block_sizes(ions)]
    if observable.target is not None:
        traces = state_blocks(observable.target)
        squared_norm = 1.0
    elif observable.array is not None:
        traces = of_matrix(observable.array)
        squared_norm = float(np.linalg.norm(observable.array) ** 2)
    else:
        weights: dict[str, float] = {}
        for letters, value in observable.paulis:
            key = "".join(sorted(letters))
            weights[key] = weights.get(key, 0) + value
        traces = _combination(((w, of_product(PAULIS[letter] for letter in key)) for key, w in weights.items()), ions)
        squared_norm = 2.0**ions * sum(value**2 for _, value in observable.paulis)
    # Averaging over permutations is an orthogonal projection, so it shortens all that it changes.
    kept = sum(np.linalg.norm(traced) ** 2 / m for traced, m in zip(traces, copies, strict=True))
    return (
        [traced / m for traced, m in zip(traces, copies, strict=True)]
        if kept >= (1 - _ROUNDING) * squared_norm
        else None
    )
