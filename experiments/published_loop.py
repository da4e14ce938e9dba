"""The baseline of the main job: the alternation of Keith, Baldwin, Glancy and Knill, in plain NumPy and SciPy."""

import numpy as np
from scipy.optimize import minimize

STATE_GAP = 0.3
LEAST_GAIN = 0.01


def _populations(design, state):
    table = design.known.copy()
    table[design.probes] = np.einsum("pkab,ba->pk", design.effects, state).real
    return table


def _climb_state(design, counts, state, transition):
    seen = counts[design.probes]
    while True:
        ratios = seen / (_populations(design, state)[design.probes] @ transition)
        r = np.tensordot(ratios @ transition.T, design.effects, 2)
        if np.linalg.eigvalsh(r).max() < seen.sum() + STATE_GAP:
            return state
        grown = r @ state @ r
        state = grown / grown.trace().real


def _climb_readout(populations, counts, transition):
    shape = transition.shape
    shots = counts.sum()

    def loss(flat):
        chances = populations @ flat.reshape(shape)
        return -np.vdot(counts, np.log(chances)) / shots, -(populations.T @ (counts / chances)).ravel() / shots

    sums = np.repeat(np.eye(shape[0]), shape[1], 1)
    rows = {"type": "eq", "fun": lambda flat: sums @ flat - 1, "jac": lambda _: sums}
    found = minimize(
        loss, transition.ravel(), jac=True, method="SLSQP", bounds=[(1e-12, 1)] * sums.shape[1], constraints=rows,
        tol=0.01 * LEAST_GAIN / shots,
    )  # fmt: skip
    return found.x.reshape(shape), -shots * found.fun


def fit(design, counts):
    """The state, the transition matrix and the log-likelihood, once a round gains little. It has no certificate."""
    size = design.effects.shape[-1]
    guess = np.linalg.lstsq(design.known, counts / counts.sum(1, keepdims=True), rcond=None)[0].clip(1e-6)
    state = np.eye(size) / size
    transition = guess / guess.sum(1, keepdims=True)
    heights = [-np.inf]
    while len(heights) < 2 or heights[-1] - heights[-2] >= LEAST_GAIN:
        state = _climb_state(design, counts, state, transition)
        transition, height = _climb_readout(_populations(design, state), counts, transition)
        heights.append(height)
    return state, transition, heights[-1]
