"""Density matrices and effects that reproduce the table."""

from typing import Any

import numpy as np

from jaxtomo.gram_tomography.operators import gauge_fixed, hermitian_operators
from jaxtomo.gram_tomography.problem import Problem
from jaxtomo.gram_tomography.refinement import refine

_EXACT_SHOTS = 1e8  # the weight of exact probabilities, which sets how closely they are fitted


def _start(problem: Problem, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Hermitian states and padded effects, and the measurement that sets the basis."""
    table = problem.table
    dimension = problem.dimension
    rows, columns, values = problem.known
    states = len(table.states)
    scales, axes = np.linalg.eigh(gram)
    vectors = (axes * np.sqrt(np.maximum(scales, 0)))[:, -(dimension**2) :]
    identity = vectors[states:].sum(0) / len(table.sizes)
    is_projector = np.repeat([ranks is not None for ranks in problem.ranks], table.sizes)
    pure = rows[(rows == columns) & (rows < states) & (values == 1)]
    measurement = next((v for v, ranks in enumerate(problem.ranks) if ranks == (1,) * dimension), None)
    projectors = np.concatenate([pure, states + np.flatnonzero(is_projector)])
    orthogonal_pairs = np.column_stack([rows, columns])[values == 0]
    basis = None if measurement is None else states + sum(table.sizes[:measurement]) + np.arange(dimension)
    operators = hermitian_operators(vectors, identity, projectors, orthogonal_pairs, basis)
    effects = np.zeros((*table.present.shape, dimension, dimension), complex)
    effects[table.present] = operators[states:]
    return operators[:states], effects, measurement or 0


def realise(problem: Problem, gram: np.ndarray, projective: bool) -> tuple[dict[str, Any], list[str]]:
    """The entries of the result. Unless ``projective``, every effect is free to be any positive matrix."""
    table = problem.table
    dimension = problem.dimension
    states, effects, measurement = _start(problem, gram)
    ranks = np.zeros(table.present.shape, int)
    for row, given, size in zip(ranks, problem.ranks, table.sizes, strict=True):
        row[:size] = given if given and projective else dimension
    counts = table.frequencies * (_EXACT_SHOTS if table.exact else table.shots[..., None])
    smallest_eigenvalue = min(max(problem.noise.entry, 1e-12), 0.01)
    fit = refine(states, effects, ranks, counts, smallest_eigenvalue)
    states, effects, phase_state, sign_state = gauge_fixed(fit.states, fit.effects, measurement)

    projective = projective and all(problem.ranks)
    seen = counts > 0
    error = float(np.abs(fit.probabilities - table.frequencies).max())
    # A state has at least the parameters of a pure one, so the degrees of freedom are at most these.
    freedom = max(len(states) * (sum(table.sizes) - len(table.sizes) - 2 * (dimension - 1)), 1)
    fits = error < 1e-3 if table.exact else fit.deviance < 1.3 * freedom + 5 * (2 * freedom) ** 0.5
    gauge = (
        f"The basis diagonalises Σ k E_k of the measurement {list(table.outcomes)[measurement]}, in rising order. "
        f"The first row of the state {table.states[phase_state]} is real and positive, and Im ρ[1, 0] of the state "
        f"{table.states[sign_state]} is positive."
    )
    if not projective:
        gauge += " Some effects were left free, so other models that no unitary relates to this one may fit as well."
    warnings = []
    if not fit.converged:
        warnings.append("The likelihood of the explicit states and effects was still rising when the fit stopped.")
    if not fits:
        warnings.append(
            f"The explicit states and effects miss the table by up to {error:.2g}, more than noise explains. "
            "Do not use them. The Gram matrix does not depend on them."
        )
    entry = {
        "converged": fit.converged,
        "reproduces": bool(fits),
        "projective": projective,
        "largest_error": error,
        "deviance": None if table.exact else fit.deviance,
        "gauge": gauge,
    }
    return {
        "states": dict(zip(table.states, states, strict=True)),
        "effects": dict(zip(table.labels[len(states) :], effects[table.present], strict=True)),
        "log_likelihood": None if table.exact else float(counts[seen] @ np.log(fit.probabilities[seen])),
        "explicit": entry,
    }, warnings
