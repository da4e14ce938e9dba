"""The data that a scenario would give: shot by shot, or as exact probabilities of bins."""

import math
from dataclasses import replace
from functools import cache, reduce

import numpy as np

from jaxtomo.algebra.operators import dense_dimension, qubit_indices
from jaxtomo.description.binning import Edges, bin_counts
from jaxtomo.description.experiment import Experiment, Shots
from jaxtomo.description.outcomes import outcome_shape, underlying_povm
from jaxtomo.description.random_settings import with_drawn_settings
from jaxtomo.description.truth import TrueReadout, TrueState, Truth
from jaxtomo.errors import InputError
from jaxtomo.models.designs.blocks import block_populations, harmonics_of, uses_blocks
from jaxtomo.models.designs.dense import populations
from jaxtomo.models.designs.run_detectors import draw_runs
from jaxtomo.models.measurements.local import local_populations, reads_each_qubit
from jaxtomo.models.preparation import Prepared, assemble, checked_design, prepare_run_detectors
from jaxtomo.models.readouts.edges import check_bins, given_edges, learnt_edges
from jaxtomo.models.simulation.block_noise import noisy_blocks
from jaxtomo.models.simulation.chain_scenario import draw_raw, is_long_chain
from jaxtomo.models.simulation.photon_shots import binned_transition, draw_photons
from jaxtomo.models.spaces.blocks import joined
from jaxtomo.notation.tokens import quoted, suggestion

_PIECE = 1_000_000  # shots drawn at once
_MAX_PHOTON_SHOTS = 10**9
_PILOT_SHOTS = 50_000


def truth_of(scenario: Experiment) -> Truth:
    if scenario.truth is None or not scenario.is_scenario:
        raise InputError(
            f"{scenario.source} holds data, so it is not a scenario. "
            "Give each run `shots` in place of its data, and describe the states under [truth.states]."
        )
    if scenario.truth.missing:
        raise InputError(missing_truth(scenario, scenario.truth.missing[0]))
    return scenario.truth


def require_one_truth(scenario: Experiment, what: str, remedy: str = "Give it one state, or run a study.") -> None:
    if scenario.has_random_truth:
        raise InputError(f"{scenario.source} draws its truth at random, and {what} is for one truth. {remedy}")


def missing_truth(scenario: Experiment, name: str) -> str:
    return (
        f"{scenario.source}: the unknown state {quoted(name)} has no truth to simulate. "
        f"Add [truth.states.{name}] with its `state`, or list it in [known]."
        f"{suggestion(name, scenario.known, cutoff=0.75)}"
    )


def with_mixed_truth(experiment: Experiment) -> Experiment:
    """For whoever needs only the model: a state that has no truth is taken to be fully mixed."""
    truth = experiment.truth
    if not (truth and truth.missing):
        return experiment
    return replace(experiment, truth=replace(truth, missing=(), mixed=truth.missing))


def true_states(scenario: Experiment, representation: str = "auto") -> np.ndarray:
    """The unknown states, (states, d, d). Of one that leaks out of the model's space, the part that stays in it."""
    if uses_blocks(scenario, representation):
        return np.array([joined(noisy_blocks(truth_of(scenario).states[name])) for name in scenario.unknown])
    states = []
    for true in (truth_of(scenario).states[name] for name in scenario.unknown):
        inside = slice(None) if true.state.space == scenario.space else qubit_indices(true.state.space)
        states.append(true.density()[inside][:, inside])
    return np.array(states)


def simulated_as(scenario: Experiment, representation: str = "auto") -> str:
    """How the true states are held while data are drawn, in which the observables have no say."""
    if is_long_chain(scenario):
        return "mps"
    return "blocks" if uses_blocks(replace(scenario, observables={}), representation) else "dense"


def true_populations(scenario: Experiment, representation: str = "auto") -> np.ndarray:
    """(runs, outcomes)."""
    truth = truth_of(scenario)
    local = reads_each_qubit(scenario)
    states = {name: TrueState(state) for name, state in scenario.known.items()} | truth.states
    if simulated_as(scenario, representation) == "blocks":
        names = [run.state for run in scenario.runs]
        directions = harmonics_of([run.setting.over_rotated(truth.over_rotation) for run in scenario.runs])
        rows = block_populations(directions, names, {name: joined(noisy_blocks(states[name])) for name in set(names)})
        return rows / rows.sum(1, keepdims=True)
    dense_dimension(scenario.space, f"{scenario.source}: the system")
    rows = np.empty((len(scenario.runs), math.prod(outcome_shape(scenario))))
    povm = cache(lambda space: underlying_povm(replace(scenario, space=space)))
    for name in dict.fromkeys(run.state for run in scenario.runs):
        space = states[name].state.space
        density = states[name].density()
        runs = [index for index, run in enumerate(scenario.runs) if run.state == name]
        settings = [replace(scenario.runs[run].setting.over_rotated(truth.over_rotation), space=space) for run in runs]
        if local and space == scenario.space:
            rows[runs] = local_populations(settings, density)
        else:
            rows[runs] = [populations(povm(space), setting.unitary(), density) for setting in settings]
    return rows / rows.sum(1, keepdims=True)


def true_reports(scenario: Experiment, readout: TrueReadout) -> tuple[np.ndarray, np.ndarray]:
    """For a readout that is perfect or a table: the values (n, detectors), and their probabilities (outcomes, n)."""
    if readout.transition is not None and readout.values is not None:
        return readout.values, readout.transition
    return _perfect_reports(outcome_shape(scenario))


@cache
def _perfect_reports(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    values = np.array(list(np.ndindex(*shape)), float)
    return values, np.eye(len(values))


def _rates(readout: TrueReadout) -> tuple:
    return readout.background, readout.bright, readout.depump, readout.repump, readout.crosstalk


def _draw_run(scenario: Experiment, rng: np.random.Generator, row: np.ndarray, shots: int, index: int) -> Shots:
    readout = truth_of(scenario).readout.during(index, len(scenario.runs))
    shape = outcome_shape(scenario)
    place = scenario.runs[index].place
    if readout.poisson is None and readout.bright is None:
        values, transition = true_reports(scenario, readout)
        chances = row if readout.transition is None else row @ transition
        return Shots.of(values, rng.multinomial(shots, chances / chances.sum()))
    if shots > _MAX_PHOTON_SHOTS:
        raise InputError(f"{place}: photon counts are drawn for at most {_MAX_PHOTON_SHOTS:.0e} shots. Use fewer.")
    drawn = Shots.of(np.zeros((0, scenario.detectors)))
    for done in range(0, shots, _PIECE):
        outcomes = np.repeat(np.arange(len(row)), rng.multinomial(min(_PIECE, shots - done), row))
        if readout.poisson is not None:
            photons = rng.poisson(readout.poisson[outcomes])
        else:
            bright = np.stack(np.unravel_index(outcomes, shape), 1)
            photons = draw_photons(rng, bright, tuple(size - 1 for size in shape), *_rates(readout))
        drawn = Shots.of(np.concatenate([drawn.values, photons]), np.concatenate([drawn.counts, np.ones(len(photons))]))
    return drawn


def draw_experiment(scenario: Experiment, seed: int = 0) -> Experiment:
    """One experiment with raw data, as a lab would record it."""
    if truth_of(scenario) and scenario.has_run_detectors:
        return replace(scenario, runs=draw_runs(scenario, np.random.default_rng(seed)), truth=None, document=None)
    rng = np.random.default_rng(seed)
    scenario = with_drawn_settings(scenario, rng)
    if is_long_chain(scenario):
        data = draw_raw(scenario, truth_of(scenario), rng)
    else:
        rows = true_populations(scenario)
        data = [_draw_run(scenario, rng, rows[index], run.shots, index) for index, run in enumerate(scenario.runs)]
    runs = tuple(replace(run, data=shots) for run, shots in zip(scenario.runs, data, strict=True))
    return replace(scenario, runs=runs, truth=None, document=None)


def true_transition(scenario: Experiment, readout: TrueReadout, edges: Edges) -> np.ndarray:
    """(outcomes, bins)."""
    if readout.bright is not None:
        return binned_transition(tuple(size - 1 for size in outcome_shape(scenario)), edges, *_rates(readout))
    if readout.poisson is None:
        values, transition = true_reports(scenario, readout)
        return np.array([bin_counts(values, row, edges) for row in transition])
    from scipy.special import pdtr

    def binned(mean: float, cuts: tuple[float, ...]) -> np.ndarray:
        return np.diff([0, *(pdtr(math.floor(edge), mean) if edge >= 0 else 0 for edge in cuts), 1])

    return np.array([reduce(np.kron, map(binned, means, edges)) for means in readout.poisson])


def true_transitions(scenario: Experiment, edges: Edges) -> np.ndarray:
    """(runs, outcomes, bins) for a readout that drifts. Otherwise one serves all runs."""
    readout = truth_of(scenario).readout
    runs = len(scenario.runs)
    readouts = [readout.during(index, runs) for index in range(runs)] if readout.drift else [readout]
    return np.array([true_transition(scenario, readout, edges) for readout in readouts])


def prepare_scenario(scenario: Experiment, representation: str = "auto") -> Prepared:
    """The model for a scenario, with the expected counts in place of data.

    Bins are chosen once, on a large pilot sample of the truth, so every shot of a run is left for the fit.
    """
    if truth_of(scenario) and scenario.has_run_detectors:
        return prepare_run_detectors(scenario)
    design, warnings = checked_design(scenario, representation)
    rows = true_populations(scenario, representation)
    rng = np.random.default_rng(0)
    sizes = np.where(design.references, _PILOT_SHOTS, _PILOT_SHOTS // len(rows))
    pilot = [_draw_run(scenario, rng, rows[index], size, index) for index, size in enumerate(sizes)]
    samples = [(shots.values, shots.counts) for shots in pilot]
    edges = given_edges(scenario, design, samples) or learnt_edges(scenario, design, samples)
    check_bins(scenario, math.prod(len(cuts) + 1 for cuts in edges))
    transitions = true_transitions(scenario, edges)
    probabilities = (rows.reshape(len(transitions), -1, rows.shape[1]) @ transitions).reshape(len(rows), -1)
    return assemble(scenario, design, samples, edges, design.shots[:, None] * probabilities, warnings)
