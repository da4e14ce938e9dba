"""Figures of merit for ``errorbars``, and what the theory of quantum error bars says about each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtomo import io
from jaxtomo.analysis.process import as_process_experiment
from jaxtomo.description.experiment import Experiment
from jaxtomo.device import current
from jaxtomo.errors import InputError
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.places import at
from jaxtomo.notation import Observable, parse_observable
from jaxtomo.notation.states import array_state, parse_state
from jaxtomo.notation.tokens import quoted, suggestion
from jaxtomo.uncertainty.quantities.of_states import quantities_of

MERITS = ("fidelity", "trace-distance", "purified-distance", "purity")
_PURE = 1 - 1e-9  # a purity


@dataclass(frozen=True, eq=False)
class Merit:
    name: str
    values: Callable[[np.ndarray], np.ndarray]  # from states (n, d, d) to (n,)
    range: tuple[float, float] | None = None
    target: str | None = None
    modelled: bool = False  # whether the fit model is derived for it
    shifts: bool = False  # whether it changes by at most δ times its range over a purified distance δ
    side: str = "both"  # the end of a confidence region that matters
    identifiable: bool | None = None
    is_distance: bool = False

    def origin(self, values: np.ndarray) -> tuple[float, int]:
        """h and s of the model's x = s (f − h): the nearer extreme value, or a stand-in beyond the short tail."""
        if self.range is None:
            sign = 1 if ((values - values.mean()) ** 3).mean() > 0 else -1
            return sign * float((sign * values).min() - 0.1 * values.std()), sign
        low, high = self.range
        return (low, 1) if self.is_distance or values.mean() < (low + high) / 2 else (high, -1)


@dataclass(frozen=True, eq=False)
class Request:
    """A figure of merit that is checked, and waits only for the fit. ``observable`` is None for the target ``ml``."""

    name: str
    kind: str  # one of MERITS, "observable" or "function"
    observable: Observable | None = None
    function: Callable | None = None

    def merit(self, experiment: Experiment, estimate: np.ndarray, basis: Any) -> Merit:
        """``basis`` spans what is measured of the state, whose maximum-likelihood value is ``estimate``."""
        complete = len(basis) == estimate.size
        if self.function is not None:
            return Merit(self.name, _batched(self.function, estimate), identifiable=complete or None)
        observable = self.observable or _fidelity(array_state(estimate, experiment.state_space, "ml"))
        if self.kind == "trace-distance":
            target = observable.matrix()

            def distance(states: np.ndarray) -> np.ndarray:
                return np.asarray(0.5 * np.abs(np.linalg.eigvalsh(states - target)).sum(-1))

            return Merit(self.name, distance, (0, 1), observable.text, True, True, "upper", complete, True)
        alone = replace(experiment.outputs, observables={self.name: observable})
        quantity = quantities_of(alone, [basis] * len(experiment.unknown))[0]
        linear = quantity.is_linear
        text = None if self.kind == "purity" else observable.text
        if quantity.is_constant:
            raise InputError(f"{quoted(observable.text)} has the same value in every state. Choose another observable.")

        def values(states: np.ndarray) -> np.ndarray:
            clipped = np.clip(quantity.values(states[:, None]), *quantity.range)
            return np.sqrt(1 - clipped) if self.kind == "purified-distance" else clipped

        if self.kind == "purified-distance":
            return Merit(self.name, values, (0, 1), text, False, True, "upper", quantity.identifiable, True)
        side = "both" if observable.target is None else "lower"
        return Merit(self.name, values, quantity.range, text, linear, linear, side, quantity.identifiable)


def _gate_request(source: Experiment, kind: str, target: Any) -> tuple[Request, Experiment]:
    experiment = as_process_experiment(source, target)
    if (gate := experiment.target) is None:
        raise InputError(f"{experiment.source} names no target. Give --target with a gate such as cnot, or ml.")
    state = array_state(gate.choi / experiment.input_space.dimension, experiment.state_space, gate.text)
    return Request(kind.replace("-", " "), kind, _fidelity(state)), experiment


def _fidelity(target: Any) -> Observable:
    density = target.density()
    pure = target.pure or np.vdot(density, density).real > _PURE
    return Observable(target.text, target.space, "linear" if pure else "fidelity", target=target)


def _batched(function: Callable, example: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    remedy = "Give a JAX function from one density matrix (d, d) to one real number."
    try:
        result = jax.eval_shape(function, example)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"the figure of merit cannot be traced: {str(error).splitlines()[0]} {remedy}") from error
    if getattr(result, "shape", None) != () or result.dtype.kind != "f":
        raise InputError(f"the figure of merit returns {result}. {remedy}")
    # On a CPU the function may call LAPACK, which must not be given a batch.
    compiled = jax.jit(partial(jax.lax.map, function) if current().is_cpu else jax.vmap(function))

    def values(states: np.ndarray) -> np.ndarray:
        if not np.isfinite(found := np.asarray(compiled(states), float)).all():
            raise InputError("the figure of merit is not finite at some states. Define it for every density matrix.")
        return found

    return values


def read_request(experiment: Experiment, target: Any, merit: Any, observable: Any) -> tuple[Request, Experiment]:
    """What the keywords ask for, and the experiment with the files that they name among its inputs."""
    if observable is not None and (target is not None or merit is not None):
        raise InputError("an observable is a figure of merit of its own. Leave out either it, or target and merit.")
    if callable(merit):
        if target is not None:
            raise InputError("a function takes no target. Leave it out, and use the target inside the function.")
        return Request(getattr(merit, "__name__", "function").strip("<>"), "function", function=merit), experiment
    if experiment.subject == "process":
        if observable is not None:
            raise InputError("a process has no observables. Give --target with a gate, and --merit.")
    elif target is None and merit is None:
        return _observable_request(experiment, observable)
    kind = "fidelity" if merit is None else str(merit).strip().lower().replace("_", "-")
    if kind not in MERITS:
        raise InputError(
            f"there is no figure of merit {quoted(str(merit))}.{suggestion(kind, MERITS)} "
            f"Choose from {', '.join(MERITS)}, or give an observable."
        )
    name = kind.replace("-", " ")
    if kind == "purity":
        return Request(name, kind, parse_observable("purity", experiment.state_space)), experiment
    if isinstance(target, str) and target.strip().lower() == "ml":
        return Request(name, kind), experiment
    if experiment.subject == "process":
        return _gate_request(experiment, kind, target)
    if target is None:
        raise InputError(f"the {name} needs a target. Give --target with a state such as '|00> + |11>', or ml.")
    inputs = Inputs(Path(), experiment.variables)
    with at("target"):
        state = parse_state(target, experiment.space, inputs.array)
    return Request(name, kind, _fidelity(state)), replace(experiment, inputs=(*experiment.inputs, *inputs.paths))


def _observable_request(experiment: Experiment, given: Any) -> tuple[Request, Experiment]:
    """``given`` is NAME=TEXT, a text, an array, the name of one of the file's observables, or None for its first."""
    if isinstance(given, Mapping) or (isinstance(given, list | tuple) and all(isinstance(item, str) for item in given)):
        if len(given) != 1:
            raise InputError(f"there are {len(given)} observables, and error bars take one. Run once for each.")
        given = given if isinstance(given, Mapping) else given[0]
    if given is None:
        if not experiment.observables:
            raise InputError(
                f"{experiment.source} names no figure of merit. Give --target STATE, --merit purity or --observable."
            )
        given = next(iter(experiment.observables))
    if isinstance(given, str) and given in experiment.observables:
        return Request(given, "observable", experiment.observables[given]), experiment
    if isinstance(given, str):
        name, equals, text = (part.strip() for part in given.partition("="))
        given = {name: text} if equals and name and "(" not in name else {given: given}
    named = given if isinstance(given, Mapping) else {"observable": given}
    experiment = io.override(experiment, named)
    name = str(next(iter(named)))
    return Request(name, "observable", experiment.observables[name]), experiment
