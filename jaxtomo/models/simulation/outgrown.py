"""Whether bins and a readout model that were chosen for one brightness still serve at another."""

import numpy as np

from jaxtomo.description.binning import Edges
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.outcomes import outcome_shape
from jaxtomo.description.truth import TrueReadout
from jaxtomo.models.preparation import Prepared
from jaxtomo.models.simulation.scenario import true_transition, truth_of

_LEAST_SHARE = 0.5  # of the separation that bins which follow the light would give


def _brightest(scenario: Experiment, readout: TrueReadout) -> np.ndarray | None:
    """The largest mean count of each detector, for a readout of photon counts."""
    if readout.poisson is not None:
        return np.reshape(readout.poisson, (len(readout.poisson), -1)).max(0)
    if readout.bright is None:
        return None
    return np.asarray(readout.background) + (np.array(outcome_shape(scenario)) - 1) * np.asarray(readout.bright)


def _separation(scenario: Experiment, readout: TrueReadout, edges: Edges) -> float:
    """One where the bins tell all outcomes apart without fail, and zero where they merge some."""
    transition = true_transition(scenario, readout, edges)
    return float(np.linalg.svd(transition / np.sqrt(transition.sum(0) + 1e-300), compute_uv=False)[-1])


def outgrown(prepared: Prepared, readout: TrueReadout) -> str | None:
    """What is wrong with the prepared scenario's model for this other true readout, or None if nothing is."""
    scenario = prepared.experiment
    written = _brightest(scenario, truth_of(scenario).readout)
    changed = _brightest(scenario, readout)
    if written is None or changed is None or not (written.all() and changed.all()):
        return None
    factors = changed / written
    factor = factors[np.abs(np.log(factors)).argmax()]
    following = tuple(
        tuple(ratio * (np.array(cuts) + 0.5)) for ratio, cuts in zip(factors, prepared.edges, strict=True)
    )
    if factors.max() > prepared.model.readout.brightening_limit:
        problem = f"the {prepared.model.readout.name} model does not reach that far, so fits will not converge"
    elif _separation(scenario, readout, prepared.edges) < _LEAST_SHARE * _separation(scenario, readout, following):
        problem = "its bins merge outcomes that others would tell apart, so fits may fail or be far off"
    else:
        return None
    return (
        f"the light is {factor:.3g} times that of the scenario as it is written, and {problem}. "
        "Run a study, which chooses the bins for each cell, or write the scenario with this brightness."
    )
