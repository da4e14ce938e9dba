"""The analysis of an experiment by a matrix-product fit: from its plan to its record."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxtomo.analysis import ion_readout
from jaxtomo.analysis.chain.beside import Beside
from jaxtomo.analysis.chain.checks import described
from jaxtomo.analysis.chain.plan import ChainPlan, limit_name
from jaxtomo.analysis.chain.work import (
    BOOTSTRAP,
    FITTING,
    ROUNDS_A_REPLICATE,
    ChainWork,
    FittedState,
    affordable_replicates,
)
from jaxtomo.analysis.derived import derived_records, from_draws
from jaxtomo.analysis.direct import record_of_shots
from jaxtomo.analysis.options import Options
from jaxtomo.mps.ansatz import NOISES
from jaxtomo.mps.contraction import FittedChain, stored_tensors
from jaxtomo.mps.crossing import FOLDS
from jaxtomo.mps.selection import IN_USE_FROM_SHOTS
from jaxtomo.mps.starts import FIRST_BOND
from jaxtomo.notation.formulas import Formula, Term
from jaxtomo.notation.subsystems import ions_text
from jaxtomo.results import records
from jaxtomo.results.records import Analysed, DerivedRecord, ObservableRecord, PartRecord
from jaxtomo.schedule import Schedule

_APART = 3  # standard errors of a direct estimate
_DRAWS = 20_000


def planned_seconds(chain: ChainPlan, options: Options, by_size: bool, compiles: bool = True) -> dict[str, float]:
    """On two cores. A bond that is left open is taken to be small."""
    wanted = chain.wanted(options)
    sizes = list(map(chain.size, chain.experiment.unknown))
    first, last = (sum(size.seconds(bond) for size in sizes) for bond in (FIRST_BOND, wanted.bond or FIRST_BOND))
    replicates = affordable_replicates(last) if by_size else options.replicates
    bootstrap = (replicates and replicates + FOLDS) * ROUNDS_A_REPLICATE * last / 2
    return {FITTING: 15 * compiles + 4 * wanted.starts * first + 20 * last, BOOTSTRAP: float(bootstrap)}


def analysed_as_chain(chain: ChainPlan, options: Options, by_size: bool, schedule: Schedule) -> Analysed:
    """If ``by_size``, the user left the number of replicates open. JAX's 64-bit mode must be on."""
    schedule.plan(planned_seconds(chain, options, by_size))
    plan = chain.plan
    shots = plan.shots
    warnings = chain.warnings
    beside = Beside.of(chain, shots, options)
    readout = ion_readout.checked(plan, shots, beside.transition, beside.variances, warnings)
    work = ChainWork(chain, shots, options, beside, schedule)
    states = list(work.states.values())
    converged = all(state.selected.done.fit.converged for state in states)
    replicates = (affordable_replicates(work.seconds_a_round) if by_size else options.replicates) * converged
    work.bootstrap(replicates)
    arrays: dict[str, np.ndarray] = {}
    details = records.ChainDetails(records.ChainRecord([_state_record(work, each, arrays) for each in states], readout))
    # Each state is fitted with the references. With several, the readout that is shown is that of the references.
    transition = states[0].transition if len(states) == 1 else beside.transition
    transition = transition if plan.readout.noise == "product" else beside.transition
    record = record_of_shots(plan, options, transition, replicates, warnings, details)
    record.converged = bool(converged)
    record.log_likelihood = sum(each.log_likelihood for each in details.mps.states)
    record.bootstrap.failed = work.failed
    record.observables = work.records()
    warnings += [warning for state in states for warning in _of_state(state)]
    warnings += [warning for each in record.observables for warning in _of_observable(chain, each)]
    if work.failed or (replicates and not work.quotes and record.observables):
        warnings.append(
            f"{replicates - work.failed} of {replicates} bootstrap replicates converged, and an interval takes "
            "at least three. Take more, or a looser tolerance."
        )
    record.derived = _derived(work, record)
    return Analysed(record, arrays)


def _state_record(work: ChainWork, state: FittedState, arrays: dict[str, np.ndarray]) -> records.ChainStateRecord:
    """It adds the state's arrays."""
    selected = state.selected
    fit = selected.done.fit
    number = list(work.states).index(state.name)
    counts = state.shots.tiles.counts
    arrays[f"tensors_{number}"] = stored_tensors(fit.point)
    arrays[f"correlations_{number}"] = np.einsum("ijaa->aij", state.chain.correlations)
    for name, compared in zip(("strings", "purities"), state.compared, strict=True):
        arrays[f"{name}_{number}"] = np.stack(compared[1:])
    ions = range(state.chain.ions)
    entropies = {}
    for place, (name, order) in enumerate((("first", ions), ("last", ions[::-1]))):
        pairs = [(value, np.full(2, np.nan)) for value in state.chain.entropies()[place]]
        if state.name in work.entropies:
            pairs = [(quote.value, quote.interval) for quote in work.entropies[state.name][place]]
        entropies[name] = [PartRecord(ions_text(sorted(order[:size])), *pair) for size, pair in enumerate(pairs, 1)]
    entropies["direct"] = [
        PartRecord(ions_text(ions[:size]), seen.value, seen.interval)
        for size, seen in enumerate(work.beside.curve(state.name), 1)
    ]
    return records.ChainStateRecord(
        state.name,
        *selected.ansatz,
        rates=dict(zip(NOISES, fit.point.rates(np).T.astype(float), strict=True)),
        white_noise=float(np.sin(fit.point.white) ** 2),
        bonds=(FittedChain.schmidt_weights(fit.point) * counts.sum() > IN_USE_FROM_SHOTS).sum(1),
        tensors=f"tensors_{number}",
        log_likelihood=float((counts * selected.done.log_probabilities).sum() + selected.done.of_references),
        converged=bool(fit.converged),
        evaluations=int(fit.evaluations),
        starts=work.plan.wanted(work.options).starts,
        starts_agreeing=int(selected.starts_agreeing),
        trials=[records.ChainTrial(*ansatz, *lead) for ansatz, lead in selected.leads],
        reach=state.reach,
        open_phase=state.open_phase,
        p_value=state.p_value,
        passed=state.has_passed,
        checks=state.checks,
        entropies=entropies,
    )


def _of_state(state: FittedState) -> Iterator[str]:
    instead = "Direct estimates and lower limits are quoted in place of"
    if not state.selected.done.fit.converged:
        yield f"The fit of {state.name} did not converge. {instead} its figures. Try a looser tolerance."
    if not state.has_passed:
        worst = min(state.checks, key=lambda check: check.p_value)
        yield (
            f"The ansatz ({described(state.selected.ansatz)}) does not describe {state.name}: {worst.finding} "
            f"(p = {state.p_value:.2g}). {instead} the fit's figures. Leave --bond and --purification open, add "
            "--restarts, or look for errors in the pulses and the references."
        )
    if state.reach < 2:
        yield (
            f"The settings of {state.name} do not determine the state of two neighbouring ions, so they fix no chain. "
            f'{instead} the fit\'s figures. Add runs with basis = "period(3)".'
        )
    if state.missing_shots:
        yield (
            f"The shots on {state.name} are too few for a chain of this length. {instead} the fit's figures. "
            f"Take at least {state.missing_shots:,} more."
        )
    if state.open_phase:
        yield (
            f"In {state.name}, ions {ions_text(state.open_phase)} are ordered over a long range, as in a GHZ state, "
            "and these settings do not fix the phase of that order: local bases of a short period cannot. "
            f"{instead} the figures that depend on it. Add a parity scan."
        )
    if state.selected.is_cut_short:
        yield (
            f"The fit of {state.name} fills its bond of {state.selected.ansatz.bond}, and a larger one was not tried, "
            "as it would take long. Ask for one with --bond."
        )


def _of_observable(chain: ChainPlan, record: ObservableRecord) -> Iterator[str]:
    label = f"{record.name} of {record.state}"
    direct = record.direct
    fitted = record.estimate if record.value_method != "bootstrap" else record.value
    if direct is not None and direct.value is not None and fitted is not None:
        is_outside = not direct.interval[0] <= fitted <= direct.interval[1]
        for value in dict.fromkeys((fitted, record.estimate or 0.0)):
            if is_outside and abs(value - direct.value) > _APART * direct.sd:
                yield (
                    f"The fit gives {value:.4g} for {label}, which disagrees with the direct estimate "
                    f"{direct.value:.4g} ± {direct.sd:.2g} by more than three standard errors."
                )
                break
    limit = chain.entries.get((record.state, limit_name(record.name)))
    if limit is not None and (reason := limit.reason or (limit.planned and limit.planned.lacking)):
        yield f"The lower limit of {label} is weaker than it could be: {reason}."


def _derived(work: ChainWork, analysis: records.Analysis) -> list[DerivedRecord]:
    """The figures' errors are taken to be jointly normal, with the replicates' correlations."""

    def complete(record: DerivedRecord, formula: Formula, used: Mapping[Term, ObservableRecord]) -> None:
        if any(each.method != "bootstrap" for each in used.values()):
            analysis.warnings.append(f"There is no {record.name}, as not all of its terms have the fit's interval.")
            return
        quotes = [work.quotes[term] for term in used]
        errors = np.array([quote.errors for quote in quotes])
        count = errors.shape[1]
        rng = np.random.default_rng(work.options.seed)
        # Student's law allows for the few replicates.
        weights = rng.standard_normal((count, _DRAWS)) / np.sqrt(rng.chisquare(count - 1, _DRAWS))
        drawn = np.array([[quote.value] for quote in quotes]) + errors @ weights
        record.method = "bootstrap"
        from_draws(record, formula, used, dict(zip(used, drawn, strict=True)), analysis)

    return derived_records(work.plan.experiment, analysis, complete)
