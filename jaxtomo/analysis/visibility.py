"""What a design can see of each state, and what a state says about a mode of light."""

from typing import Any

import numpy as np

from jaxtomo import policy
from jaxtomo.description.experiment import Experiment
from jaxtomo.models.designs.bases import Basis
from jaxtomo.models.designs.cutoff import suggested_cutoff
from jaxtomo.models.preparation import Prepared

_CROWDED = 0.01  # the population at the cutoff from which a warning is due


def design_entries(prepared: Prepared, bases: list[Basis], states: np.ndarray, transition: np.ndarray) -> dict:
    """For each unknown state. Its runs count as one POVM, in which each has its share of the shots."""
    size = states.shape[-1]
    faint = prepared.design.faint()
    entries = {}
    for index, (name, basis) in enumerate(zip(prepared.experiment.unknown, bases, strict=True)):
        entry: dict[str, Any] = dict.fromkeys(("gram_rank", "gram_eigenvalues", "measured", "unmeasured", "note"))
        entry["complete"] = basis.is_complete
        spectrum = prepared.design.gram_spectrum(index, transition)
        if spectrum is not None:
            spectrum = spectrum[: len(basis)] if faint[index] else spectrum
            entry |= {"gram_eigenvalues": spectrum, "gram_rank": len(spectrum)}
        if not entry["complete"] and size <= policy.SPLIT_UP_TO_DIMENSION:
            entry["unmeasured"] = basis.unmeasured_part(states[index])
            entry["measured"] = states[index] - entry["unmeasured"]
        if not entry["complete"]:
            entry["note"] = (
                f"The design is incomplete for {name}: the data do not fix {basis.full_rank - len(basis)} of its "
                f"{basis.full_rank - 1} parameters, except through positivity. What depends on them is given as bounds."
            )
            if faint[index]:
                entry["note"] += (
                    f" The settings touch {faint[index]} of them, but too faintly for these shots, as angles do that "
                    "are rounded or nearly the same."
                )
        entries[name] = entry
    return entries


def mode_entry(experiment: Experiment, states: np.ndarray, warnings: list[str]) -> dict[str, Any] | None:
    """The cutoff and the photon statistics. Warns where a state presses against the cutoff."""
    if not experiment.space.mode:
        return None
    cutoff = experiment.space.levels - 1
    suggested = suggested_cutoff(experiment)
    statistics = {}
    levels = np.arange(cutoff + 1)
    for name, state in zip(experiment.unknown, states, strict=True):
        chances = np.diagonal(state).real
        mean = chances @ levels
        variance = chances @ (levels - mean) ** 2
        statistics[name] = {
            "probabilities": chances,
            "mean": mean,
            "variance": variance,
            "g2": (variance + mean**2 - mean) / mean**2 if mean > 1e-3 else None,
            "wigner_at_origin": chances @ (-1.0) ** levels / np.pi,
        }
        top = max(cutoff - 1, 1)  # Squeezed light leaves every other level empty.
        if chances[top:].sum() > _CROWDED and (suggested is None or suggested > cutoff):
            warnings.append(
                f"The cutoff of {cutoff} photons may be too low: {chances[top:].sum():.1%} of {name} lies at {top} "
                f"photon(s) or more. Raise the cutoff{f' to about {suggested}' if suggested else ''}, and check the "
                "efficiency and the vacuum variance."
            )
    rule = experiment.cutoff_rule or "given"
    return {"cutoff": cutoff, "cutoff_rule": rule, "suggested_cutoff": suggested, "photons": statistics}
