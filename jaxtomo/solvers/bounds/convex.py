"""The reported bounds on an observable, as semidefinite programs solved through cvxpy."""

import numpy as np

from jaxtomo.algebra.vectors import as_operators, as_vectors
from jaxtomo.solvers import conic

_MIXING = 1e-13  # added to the eigenvalues of the state, to give it full rank
_CLARABEL = {"solver": "CLARABEL", "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7, "tol_feas": 1e-7}


def _centre(basis: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L with L L† the analytic centre of the feasible set, and orthonormal constraints on X in ρ = L X L†.

    A feasible set can be thinner than any solver's tolerance. But every feasible X has Tr X = d, so
    in these variables the problem is well conditioned. The centre is found by damped Newton steps.
    """
    size = len(state)
    values, vectors = np.linalg.eigh(state)
    step = vectors * np.sqrt(np.maximum(values, 0) + _MIXING)
    factor = np.eye(size)
    identity = np.eye(size)
    for _ in range(300):
        factor = factor @ step
        rows = as_vectors(step.conj().T @ basis @ step)
        # Orthonormalise twice, as R⁻ᵀ · rows. That keeps tiny entries accurate, which the Q of the QR would not.
        for _pass in range(2):
            rows = np.linalg.inv(np.linalg.qr(rows.T, mode="r")).T @ rows
        basis = as_operators(rows, size)
        ascent = identity - as_operators(rows @ as_vectors(identity) @ rows, size)
        if np.linalg.norm(ascent) < 0.1:
            break
        damping = max(1, -2 * np.linalg.eigvalsh(ascent)[0])  # Keeps every eigenvalue of X at 1/2 or more.
        step = np.linalg.cholesky(identity + ascent / damping)
    return factor, basis


def bounds(basis: np.ndarray, state: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """The lowest and highest Tr(O ρ), (n, 2), over the states that agree with ``state`` on ``basis``.

    A bound that the solver does not call optimal is NaN, and so are all if cvxpy or Clarabel is missing.
    """
    found = np.full((len(operators), 2), np.nan)
    if conic.missing_package("CLARABEL"):
        return found

    import cvxpy as cp

    factor, constraints = _centre(basis, state)
    size = len(state)
    # The real form [[Re X, −Im X], [Im X, Re X]] needs no constraint on its structure: averaging restores it.
    variable = cp.Variable((2 * size, 2 * size), PSD=True)
    flat = cp.vec(variable, order="C")
    direction = cp.Parameter(4 * size**2)
    measured = as_vectors(constraints) @ as_vectors(np.eye(size))  # Their values at the centre, X = 1.
    problem = cp.Problem(cp.Minimize(direction @ flat), [real_form(constraints) @ flat == measured])
    for index, objective in enumerate(real_form(factor.conj().T @ operators @ factor)):
        for end, sign in enumerate((1, -1)):
            direction.value = sign * objective
            found[index, end] = sign * conic.optimum(problem, [_CLARABEL])
    return found


def real_form(operators: np.ndarray) -> np.ndarray:
    """Rows whose dot product with the real form of X is Tr(operator X)."""
    real = np.block([[operators.real, -operators.imag], [operators.imag, operators.real]])
    return 0.5 * real.reshape(len(operators), -1)
