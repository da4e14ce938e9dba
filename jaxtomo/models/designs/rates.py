"""Counting with an unknown total: each run is one Poissonian count, and each state has an unknown rate.

The mean of a run is exposure · (rate · Tr(E ρ) + background). It fits the shared likelihood with one bin: the
"populations" of a run are Tr(E ρ) in the column of its state and the background in the last column, and the
"transition matrix" is the column of rates, followed by 1. The likelihood is concave in σ = rate · ρ.
"""

from typing import Any

import numpy as np

from jaxtomo import policy
from jaxtomo.algebra.vectors import RANK_TOLERANCE, as_vectors, extend_basis, gram_spectrum, spanning_basis
from jaxtomo.models.designs.bases import Basis, MatrixBasis, in_span
from jaxtomo.models.designs.dense import Design
from jaxtomo.models.readouts.rate import RateReadout
from jaxtomo.models.sampling.poisson import Poisson
from jaxtomo.models.spaces.rated import RatedStates


class RateDesign(Design):
    """``effects`` is (runs, states + 1, d, d), with a run's one effect in the column of its state."""

    def bases_at(self, transition: np.ndarray, probabilities: np.ndarray | None) -> list[Basis] | None:
        return None if probabilities is None else rate_bases(self, probabilities[:, 0])

    def gram_spectrum(self, state: int, transition: np.ndarray) -> np.ndarray | None:
        effects = self.effects[self.owners[:, state] > 0, state]
        if effects.size * effects.shape[-1] ** 2 > policy.SPECTRUM_UP_TO_COST:
            return None
        return gram_spectrum(effects / np.linalg.eigvalsh(effects.sum(0))[-1])


def rate_design(effects: np.ndarray, owners: np.ndarray, accidentals: np.ndarray, counts: np.ndarray) -> dict[str, Any]:
    """The design and the parts of the model, for weighted ``effects`` (runs, d, d) of the ``owners`` (runs, states)."""
    runs, size, states = *effects.shape[:2], owners.shape[1]
    mean_trace = np.einsum("raa,rs->s", effects, owners).real / size / owners.sum(0)
    exposure = np.maximum(counts @ owners, 1) / owners.sum(0)
    placed = np.zeros((runs, states + 1, size, size), complex)
    placed[:, :states] = effects[:, None] * (owners / mean_trace)[:, :, None, None]
    known = np.zeros((runs, states + 1))
    known[:, -1] = accidentals / (owners @ exposure)
    total = placed.sum(0)[:states]
    values, vectors = np.linalg.eigh(total)
    values = np.where(values > RANK_TOLERANCE * values[:, -1:], values, np.inf)
    whitening = (vectors / np.sqrt(values)[:, None]) @ vectors.conj().swapaxes(1, 2)
    headroom = np.maximum(values[:, -1] / values.min(1), 2)
    return {
        "design": RateDesign(owners, np.ones(runs, bool), known, owners @ exposure, placed),
        "space": RatedStates(states, size, total, whitening, headroom),
        "readout": RateReadout((owners / (exposure * owners.sum(0))).T, headroom, exposure / mean_trace),
        "sampling": Poisson((owners @ exposure)[:, None]),
    }


def rate_bases(design: Design, means: np.ndarray) -> list[Basis]:
    """What is known of each state when only the ratios of the ``means`` (runs,), less the background, are known.

    If the effects span the identity, they fix the rate and then every Tr(E ρ). Otherwise the states that fit equally
    well share only Tr(A ρ) = 0, for those A in the effects' span that have this value at the fit.
    """
    bases: list[Basis] = []
    for index, on_state in enumerate(design.owners.T > 0):
        effects = design.effects[on_state, index]
        span = extend_basis(effects[:0], effects)
        if not in_span(span, np.eye(effects.shape[-1], dtype=complex)):
            seen = np.linalg.lstsq(as_vectors(effects) @ as_vectors(span).T, (means - design.known[:, -1])[on_state])[0]
            span = np.tensordot(np.linalg.svd(seen[None])[2][1:], span, 1)
        bases.append(MatrixBasis(spanning_basis(span)))
    return bases
