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
                angles = np.arccos(rng.uniform(-1, 1, sites)), rng.uniform(0, 2 * np.pi, sites), range(sites)
                pulses = [Pulse("R", *pair) for pair in zip(*angles, strict=True)]
            else:  # A Fibonacci spiral.
                pulses = [Pulse("R", math.acos(1 - (2 * index + 1) / count), index * math.pi * (3 - 5**0.5), None)]
            spares.append((state, " ".join(map(str, pulses))))
    return with_runs(pool, spares)


def _spelt(steps: int, grid: int) -> str:
    if grid == GRIDS[-1] and steps % (grid // GRIDS[-2]):
        return f"{180 * steps / grid:g}deg"
    numerator, denominator = Fraction(steps, grid).as_integer_ratio()
    return {0: "0", 1: "pi"}.get(numerator, f"{numerator}pi") + (f"/{denominator}" if denominator > 1 else "")


def _text(run: Run, angles: np.ndarray, grid: int, shortest: bool) -> str:
    words = []
    for pulse, both in zip(run.setting.pulses or (), angles, strict=False):
        theta, phi = (round(angle * grid / math.pi) for angle in both)
        if pulse.gate == "Rz":
            theta %= 2 * grid
        elif shortest:
            theta = (theta + grid - 1) % (2 * grid) - grid + 1
        if theta < 0:
            theta = -theta
            phi = phi + grid
        inside = _spelt(theta, grid) + (f", {_spelt(phi % (2 * grid), grid)}" if pulse.gate == "R" else "")
        words += [f"{pulse.gate}({inside})" + ("" if pulse.site is None else f"@{pulse.site}")] if theta else []
    return " ".join(words)


def rounded(pool: Experiment, angles: np.ndarray, fixed: int, grid: int) -> Experiment:
    """With these angles, rounded to a grid, in all runs but the first ``fixed``."""
    # Where the pulse area is fitted, a long pulse is not the same as the short one that does the same rotation.
    shortest = pool.systematics.get("pulse_area", 0) is not None
    povm = underlying_povm(pool)
    runs = []
    for run, run_angles in zip(pool.runs[fixed:], angles[fixed:], strict=True):
        setting = parse_pulses(_text(run, run_angles, grid, shortest), pool.space)
        if run.state in pool.known:  # Leave out a phase that makes no difference.
            plain = parse_pulses(_text(run, run_angles * [1, 0], grid, shortest), pool.space)
            seen = (populations(povm, one.unitary(), pool.known[run.state].density()) for one in (setting, plain))
            setting = plain if np.allclose(next(seen), next(seen), 0, 1e-12) else setting
        runs.append(replace(run, setting=setting))
    return replace(pool, runs=(*pool.runs[:fixed], *runs))


def whole_shots(shares: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers that add up to ``total``, with at least one wherever there is a share."""
    used = shares > 0
    ends = np.round(np.cumsum(shares) / shares.sum() * (total - used.sum()))
    return np.diff(ends, prepend=0).astype(np.int64) + used
