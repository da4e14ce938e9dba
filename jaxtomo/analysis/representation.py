"""Whether density matrices are fitted to a table of counts, or the work is done on single shots."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from jaxtomo import policy, registry
from jaxtomo.analysis.options import Options
from jaxtomo.description.by_ion import why_not_by_ion
from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError, TooLarge

if TYPE_CHECKING:
    from jaxtomo.direct.planning.experiment import DirectPlan

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Direct:
    """The plan of work on single shots. A representation that does more than direct estimates extends it."""

    name: ClassVar[str] = "direct"  # in the registry
    intervals: ClassVar[tuple[str, ...]] = ("linear", "nonparametric")  # that a user may choose among
    takes_restarts: ClassVar[bool] = False

    plan: "DirectPlan"
    reason: str  # why no density matrix is fitted

    @classmethod
    def planned(
        cls, experiment: Experiment, reason: str, needs_a_fit: str | None, seed: int, rounded: bool
    ) -> "Direct":
        """``needs_a_fit`` is a choice of the user's that it must refuse."""
        from jaxtomo.direct.planning.experiment import plan_direct

        if needs_a_fit:
            raise InputError(
                f"{experiment.source}: no state is fitted, as {reason}, so {needs_a_fit} does not apply. "
                "Leave it out, or fit a few of the ions with --ions."
            )
        return cls(plan_direct(experiment, seed, rounded), reason)

    def for_pure_functions(self, model: Any, shots: Any) -> tuple[Any, Any]:
        """What ``prepare`` and ``simulate`` return, from the direct estimates' model and shots."""
        return model, shots


def on_single_shots(representation: str) -> type[Direct] | None:
    """The class of its plan. None for a representation by density matrices, or an open choice."""
    return registry.kind("plan", representation) if representation in registry.names("plan") else None


def option_for_a_fit(options: Options, representation: str = "auto") -> str | None:
    """One of the user's choices that work on single shots cannot honour."""
    kind = on_single_shots(representation) or Direct
    given = {
        f"the estimator {options.estimator}": options.estimator != "ml",
        "a solver": options.solver != "auto",
        "--restarts": options.restarts and not kind.takes_restarts,
        "--calibration-replicates": options.calibration_replicates,
        f"the {options.interval} interval": options.interval not in (None, *kind.intervals),
    }
    return next((name for name, is_given in given.items() if is_given), None)


def prepared_or_direct(
    experiment: Experiment,
    representation: str,
    prepare: Callable[[], T],
    needs_a_fit: str | None = None,
    seed: int = 0,
    rounded: bool = False,
    prefers_a_fit: bool = False,
) -> tuple[T | None, Direct | None]:
    """What ``prepare`` makes for a fit, or else the plan of direct estimates.

    ``needs_a_fit`` names an option of the user's that only a fit has. ``seed`` and ``rounded`` are for the plan. With
    ``prefers_a_fit``, an open choice is direct only where a fit is impossible.
    """

    def direct(reason: str, kind: type[Direct] = Direct) -> Direct:
        return kind.planned(experiment, reason, needs_a_fit, seed, rounded)

    if kind := on_single_shots(representation):
        return None, direct("that was asked for", kind)
    reason = why_no_fit(experiment)
    if reason is not None and representation != "auto":
        if experiment.space.sites <= policy.FITTED_UP_TO_IONS or why_not_by_ion(experiment):
            raise InputError(f"{experiment.source}: no state can be fitted, as {reason}. Leave `representation` out.")
    elif reason is not None:
        return None, direct(reason)
    if representation != "auto" or why_not_by_ion(experiment):
        return prepare(), None
    for reason in () if needs_a_fit or prefers_a_fit else _why_better(experiment):
        if _is_random(experiment) and _asks_for_parts(experiment):
            return None, direct(reason)
        with suppress(InputError):
            found = direct(reason)
            if _serves_better(found.plan):
                return None, found
    try:
        return prepare(), None
    except TooLarge:
        if needs_a_fit:
            raise
    return None, direct("these runs are too many for a fit")


def why_no_fit(experiment: Experiment) -> str | None:
    for name, observable in experiment.observables.items():
        if observable.needs_direct_estimate:
            return f"the observable {name} has only a direct estimate"
    if experiment.readout.shared:
        return "the readout is `shared`"
    if experiment.space.sites > policy.FITTED_UP_TO_IONS and not why_not_by_ion(experiment):
        return f"there are more than {policy.FITTED_UP_TO_IONS} ions"
    return None


def _is_random(experiment: Experiment) -> bool:
    return any(run.setting.random for run in experiment.runs)


def _asks_for_parts(experiment: Experiment) -> bool:
    return any(
        observable.ions is not None and observable.kind != "negativity"
        for observable in experiment.observables.values()
    )


def _why_better(experiment: Experiment) -> list[str]:
    """What speaks for direct estimates, if anything does before they are planned."""
    observables = experiment.observables.values()
    is_incomplete = len(experiment.runs) < 3**experiment.space.sites
    if _is_random(experiment):
        return ["the settings are random"]
    if is_incomplete and _asks_for_parts(experiment):
        return ["the runs determine a subsystem, and not the whole state"]
    is_scanned = any(each.kind == "ghz_free" or (each.target and len(each.target.terms) == 2) for each in observables)
    if is_scanned and experiment.space.sites >= policy.DIRECT_SERVES_FROM_IONS:
        return ["the parity scan is too short for a fit"]
    return []


def _serves_better(plan: "DirectPlan") -> bool:
    """It must give every observable, and be needed for one: for random settings, a subsystem or a short scan."""
    planned = [entry.planned for entry in plan.entries if entry.planned and entry.identifiable]
    is_needed = any(each.is_random or each.assumption for each in planned) or _is_random(plan.experiment)
    return is_needed and 0 < len(planned) == len(plan.entries)
