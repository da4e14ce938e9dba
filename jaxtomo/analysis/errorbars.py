"""``errorbars``: the distribution of a figure of merit under the likelihood, after Faist and Renner."""

import os
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import jax
import numpy as np

from jaxtomo import io
from jaxtomo.algebra.pytree import in_precision
from jaxtomo.analysis import separate
from jaxtomo.analysis.diagnostics import unsearched_warnings
from jaxtomo.analysis.distribution import Choices, describe
from jaxtomo.analysis.merits import Merit, read_request
from jaxtomo.analysis.process import as_process_experiment
from jaxtomo.analysis.provenance import provenance_of
from jaxtomo.analysis.sources import Source, as_experiment
from jaxtomo.analysis.subjects.subject import subject_of
from jaxtomo.batching.chunks import Arrays, take
from jaxtomo.core.model import Model
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.process import NAME
from jaxtomo.errors import InputError
from jaxtomo.estimators.sequential import missing_references
from jaxtomo.models.preparation import Prepared, require_data
from jaxtomo.models.readouts.fixed import FixedReadout
from jaxtomo.notation.tokens import quoted, suggestion
from jaxtomo.results.plain import jsonable
from jaxtomo.results.result import FORMAT, Result
from jaxtomo.schedule import Progress
from jaxtomo.solvers.samplers.posterior import Posterior, check_dimension
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.kernels import points
from jaxtomo.uncertainty.posterior.chains import Draws, sample

_SHOTS_A_PARAMETER = 25


def errorbars(
    source: Source,
    *,
    target: Any = None,
    merit: str | Callable[[jax.Array], jax.Array] | None = None,
    observable: Any = None,
    state: str | None = None,
    kind: str | None = None,
    noise: str | None = None,
    bins: Any = None,
    edges: Any = None,
    binning: str | None = None,
    bright: str | None = None,
    cutoff: int | str | None = None,
    efficiency: float | None = None,
    vacuum_variance: float | None = None,
    config: str | os.PathLike[str] | None = None,
    bit_order: str | None = None,
    calibration: str = "sampled",
    prior: str = "hilbert-schmidt",
    sampler: str = "gradient",
    samples: int | None = None,
    chains: int | None = None,
    max_steps: int | None = None,
    histogram_bins: int = 50,
    histogram_range: tuple[float, float] | str | None = None,
    confidence: float = 0.95,
    side: str | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Result:
    """Sample states in proportion to their likelihood, and give a figure of merit its quantum error bars.

    The keywords are the flags of ``jaxtomo errorbars``. ``target`` and ``observable`` may also be arrays, and
    ``merit`` a JAX function from one density matrix to one real number. The result's ``states`` are posterior means,
    and its ``arrays["values"]`` the draws of the figure of merit, (chains, draws). Bad input raises ``InputError``.
    Chains that have not mixed do not raise: the result says so in ``converged`` and in its warnings.
    """
    choices = Choices(
        calibration, prior, sampler, samples, chains, max_steps, histogram_bins, histogram_range, confidence, side, seed
    )
    experiment = io.override(
        as_experiment(source, config, bit_order), None, kind, noise, bins, edges, binning,
        bright=bright, cutoff=cutoff, efficiency=efficiency, vacuum_variance=vacuum_variance,
    )  # fmt: skip
    if experiment.has_unknown_detector:
        raise InputError(f"{experiment.source} has an unknown detector and no unknown state. Use `jaxtomo analyze`.")
    check_dimension(experiment.space.dimension, experiment.source)
    request, experiment = read_request(experiment, target, merit, observable)
    warnings: list[str] = []
    names: tuple[str, ...]
    if experiment.subject == "process":
        _check_process(experiment, state, choices)
        state = NAME
        names = (NAME,)
    else:
        state, experiment = _chosen_state(experiment, state, warnings)
        names = experiment.unknown
    with jax.enable_x64(True):
        require_data(experiment)
        prepared = subject_of(experiment, choices.seed, representation="dense").prepared
        warnings += prepared.warnings
        index = names.index(state)
        model, counts = _calibrated(prepared) if calibration == "fixed" else (prepared.model, prepared.counts)
        _warn_of_references(prepared, warnings)
        fit = _fit(model, counts, warnings)
        if not fit["converged"] and request.observable is None and request.function is None:
            warnings.append("The maximum-likelihood fit, which is the target, did not converge.")
        basis = prepared.measured(fit["transition"], fit["probabilities"])[index]
        figure = request.merit(experiment, fit["states"][index], basis)
        posterior = Posterior.around(*in_precision((model, counts), np.float64), points(fit), choices.prior)
        draws = _sample(posterior, figure, index, choices, progress)
        estimate = float(figure.values(fit["states"][index][None])[0]) if fit["converged"] else None
    sampled = bool(posterior.anchor.size)
    system: tuple[float, int] | str = (
        counts[[run.state == state for run in prepared.experiment.runs]].sum(),
        experiment.space.dimension,
    )
    if experiment.subject == "process":
        system = "the theory covers copies of one state, and not a channel with chosen inputs"
    elif experiment.has_unknown_rate:
        system = "the theory needs a known number of shots, and here the rate is unknown"
    elif sampled:
        system = "the theory needs a known readout; --calibration fixed takes the references' as exact"
    document = {
        "format": FORMAT,
        "kind": "errorbars",
        "converged": draws.converged and (figure.target != "ml" or bool(fit["converged"])),
        "state": state,
        **describe(draws, figure, estimate, choices, system, warnings),
        "readout_sampled": sampled,
        "states": dict(zip(names, draws.mean_states, strict=True)),
        "system": asdict(experiment.space),
        "provenance": provenance_of(
            experiment, choices.seed, {"merit": figure.name, "target": figure.target} | asdict(choices)
        ),
        "warnings": warnings,
    }
    return Result(jsonable(document), {"values": draws.values}, experiment.inputs)


def _check_process(given: Experiment, state: str | None, choices: Choices) -> None:
    experiment = as_process_experiment(given)
    source = experiment.source
    check_dimension(experiment.state_space.dimension, source)
    if experiment.lossy:
        raise InputError(f"{source}: only channels that preserve the trace are sampled. Use `jaxtomo process`.")
    if state not in (None, NAME) or choices.prior != "hilbert-schmidt":
        raise InputError(f"{source} is one process, and its prior is flat. Leave out --state and --prior.")


def _chosen_state(experiment: Experiment, name: str | None, warnings: list[str]) -> tuple[str, Experiment]:
    """The state whose figure of merit is wanted, and the runs that say anything about it."""
    names = experiment.unknown
    if not names:
        raise InputError(f"{experiment.source}: every run is on a known state. Add runs on an unknown one.")
    if name is None:
        name = names[0]
        if len(names) > 1:
            warnings.append(f"There are {len(names)} unknown states, and this is {quoted(name)}. Choose with --state.")
    elif name not in names:
        raise InputError(
            f"{experiment.source} has no unknown state {quoted(str(name))}.{suggestion(str(name), names)} "
            f"Choose from {', '.join(map(quoted, names[:12]))}."
        )
    if separate.is_separable(experiment):
        experiment = replace(experiment, runs=tuple(run for run in experiment.runs if run.state == name))
    return name, experiment


def _fit(model: Model, counts: np.ndarray, warnings: list[str]) -> Arrays:
    engine = Engine.of(model, counts)
    warnings += unsearched_warnings(engine)
    fits = engine.fit(counts[None], polish=True)
    return dict(take(fits | engine.assess(counts[None], fits), 0))


def _warn_of_references(prepared: Prepared, warnings: list[str]) -> None:
    shots = prepared.counts[[run.state in prepared.experiment.known for run in prepared.experiment.runs]].sum()
    parameters = jax.eval_shape(prepared.model.readout.start, prepared.counts).size
    if 0 < shots < _SHOTS_A_PARAMETER * parameters:
        warnings.append(
            f"{shots:,.0f} reference shots are few for the readout's {parameters:,} parameters. Their noise, or their "
            "prior, biases the result. Use fewer bins, or a readout with more structure (--noise)."
        )


def _calibrated(prepared: Prepared) -> tuple[Model, np.ndarray]:
    """The paper's readout: the references alone fix each outcome's distribution over the bins, which gives a POVM."""
    model = prepared.model
    counts = prepared.counts
    source = prepared.experiment.source
    if model.readout.is_fixed:
        return model, counts
    if prepared.experiment.has_unknown_rate or missing_references(model, counts):
        raise InputError(f"{source}: no run on a known state calibrates the readout. Leave out --calibration fixed.")
    probes = np.array([[run.state not in prepared.experiment.known] for run in prepared.experiment.runs])
    references = _fit(model, counts * ~probes, [])
    if not references["converged"]:
        raise InputError(f"{source}: the references alone do not fix the readout. Leave out --calibration fixed.")
    # A bin that no reference reached must stay possible, or one shot in it would rule out every state.
    transition = references["transition"] + 0.5 / counts[~probes[:, 0]].sum() / counts.shape[1]
    return replace(model, readout=FixedReadout(transition / transition.sum(1, keepdims=True))), counts * probes


def _sample(posterior: Posterior, merit: Merit, index: int, choices: Choices, progress: Progress | None) -> Draws:
    keywords = {name: getattr(choices, name) for name in ("sampler", "samples", "chains", "max_steps", "seed")}
    return sample(posterior, lambda states: merit.values(states[:, index]), progress=progress, **keywords)
