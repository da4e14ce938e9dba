"""The runs that a design may choose from, and their pulses as people would write them."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from jaxtomo.description.experiment import Experiment, Run
from jaxtomo.description.outcomes import underlying_povm
from jaxtomo.models.designs.dense import populations
from jaxtomo.models.revision import with_runs
from jaxtomo.notation import parse_pulses
from jaxtomo.notation.settings import Pulse

GRIDS = (4, 12, 60, 1800)  # steps in half a turn, from the simplest angles to the finest
_MOST_SPARES = 120


def pool_of(scenario: Experiment) -> Experiment:
    """The scenario's runs, then a copy of those with pulses, then spare runs with pulses all over the sphere.

    Spare pulses address single qubits only if one of the scenario's does. Each run has one shot.
    """
    runs = [replace(run, shots=1) for run in scenario.runs]
    pool = replace(scenario, runs=(*runs, *(run for run in runs if run.setting.pulses)))
    if not scenario.space.qubits:
        return pool
    sites = scenario.space.sites
    rng = np.random.default_rng(0)
    spares = []
    addressed = any(pulse.site is not None for run in runs for pulse in run.setting.pulses or ())
    for state in dict.fromkeys(run.state for run in runs):
        count = min(2 * 3**sites if addressed else (sites + 1) * (sites + 2), _MOST_SPARES)
        count = max(count, 8 if state in scenario.known else 24)
        for index in range(count):
            if addressed:
                thetas = np.arccos(rng.uniform(-1, 1, sites))
                phis = rng.uniform(0, 2 * np.pi, sites)
                pulses = [Pulse("R", thetas[site], phis[site], site) for site in range(sites)]
            else:  # A Fibonacci spiral covers the sphere evenly.
                theta = math.acos(1 - (2 * index + 1) / count)
                phi = index * math.pi * (3 - 5**0.5)
                pulses = [Pulse("R", theta, phi, None)]
            spares.append((state, " ".join(map(str, pulses))))
    return with_runs(pool, spares)


def _angle_text(steps: int, grid: int) -> str:
    """The angle π · steps / grid, as a fraction of π, or in degrees if only the finest grid holds it."""
    if grid == GRIDS[-1] and steps % (grid // GRIDS[-2]):
        return f"{180 * steps / grid:g}deg"
    numerator, denominator = Fraction(steps, grid).as_integer_ratio()
    multiple = {0: "0", 1: "pi"}.get(numerator, f"{numerator}pi")
    return f"{multiple}/{denominator}" if denominator > 1 else multiple


def _pulses_text(run: Run, angles: np.ndarray, grid: int, shortest: bool) -> str:
    """The run's pulses with ``angles`` (pulses, 2) rounded to the grid. ``shortest`` keeps each area within π."""
    words = []
    for pulse, (area, phase) in zip(run.setting.pulses or (), angles, strict=False):
        theta = round(area * grid / math.pi)  # in steps of the grid, as is phi
        phi = round(phase * grid / math.pi)
        if pulse.gate == "Rz":
            theta %= 2 * grid
        elif shortest:
            theta = (theta + grid - 1) % (2 * grid) - grid + 1
        if theta == 0:
            continue
        if theta < 0:  # the same rotation, about the opposite axis
            theta = -theta
            phi = phi + grid
        arguments = _angle_text(theta, grid)
        if pulse.gate == "R":
            arguments += f", {_angle_text(phi % (2 * grid), grid)}"
        address = "" if pulse.site is None else f"@{pulse.site}"
        words.append(f"{pulse.gate}({arguments}){address}")
    return " ".join(words)


def rounded(pool: Experiment, angles: np.ndarray, fixed: int, grid: int) -> Experiment:
    """With these angles, rounded to a grid, in all runs but the first ``fixed``."""
    # Where the pulse area is fitted, a long pulse is not the same as the short one that does the same rotation.
    shortest = pool.systematics.get("pulse_area", 0) is not None
    povm = underlying_povm(pool)
    runs = []
    for run, run_angles in zip(pool.runs[fixed:], angles[fixed:], strict=True):
        setting = parse_pulses(_pulses_text(run, run_angles, grid, shortest), pool.space)
        if run.state in pool.known:  # Leave out a phase that makes no difference.
            phase_free = parse_pulses(_pulses_text(run, run_angles * [1, 0], grid, shortest), pool.space)
            reference = pool.known[run.state].density()
            with_phase = populations(povm, setting.unitary(), reference)
            without_phase = populations(povm, phase_free.unitary(), reference)
            if np.allclose(with_phase, without_phase, rtol=0, atol=1e-12):
                setting = phase_free
        runs.append(replace(run, setting=setting))
    return replace(pool, runs=(*pool.runs[:fixed], *runs))


def whole_shots(shares: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers that add up to ``total``, with at least one wherever there is a share."""
    used = shares > 0
    ends = np.round(np.cumsum(shares) / shares.sum() * (total - used.sum()))
    return np.diff(ends, prepend=0).astype(np.int64) + used
