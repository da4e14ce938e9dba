"""An estimator that was chosen: a built-in one with checked parameters, or a function of the user's."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.space import Space
from jaxtomo.batching.fingerprint import fingerprint
from jaxtomo.core.model import Model
from jaxtomo.errors import InputError
from jaxtomo.estimators.catalogue import ESTIMATORS, Entry, estimator_named
from jaxtomo.estimators.parameters import Given, by_name
from jaxtomo.notation.matrices import ARRAY_TEXT, ArrayLoader
from jaxtomo.notation.tokens import quoted, suggestion

Function = Callable[[Model, Array], Array]


@dataclass(frozen=True)
class UserFunction:
    """Two are equal when they compute the same, so a program is compiled once and is never stale."""

    wraps_foreign_code: ClassVar[bool] = True

    function: Function = field(compare=False)
    fingerprint: str = ""

    def __call__(self, model: Model, counts: Array, **_: Any) -> Array:
        return jnp.asarray(self.function(model, counts), jnp.result_type(counts, jnp.complex64))


@dataclass(frozen=True, eq=False)
class Choice:
    name: str
    settings: tuple[tuple[str, Any], ...] = ()  # the parameters that are compiled in
    values: dict[str, Any] = field(default_factory=dict)  # those that are traced
    record: dict[str, Any] = field(default_factory=dict)  # all of them, as text and finite numbers
    function: UserFunction | None = None

    @classmethod
    def of_function(cls, function: Function, name: str | None = None) -> "Choice":
        name = name or getattr(function, "__name__", "function").strip("<>")
        return cls(f"your {name}" if name in ESTIMATORS else name, function=UserFunction(function))

    @property
    def method(self) -> str | UserFunction:
        """What a kernel needs to find the ``entry``."""
        return self.function or self.name

    @property
    def entry(self) -> Entry:
        return entry_of(self.method)

    @property
    def is_ml(self) -> bool:
        return self.method == "ml"

    @property
    def fingerprint(self) -> str:
        """It changes whenever what the estimator computes does."""
        if self.function is not None:
            return self.function.fingerprint
        values = [(key, np.asarray(value).tobytes()) for key, value in self.values.items()]
        return f"{self.name} {hashlib.sha256(repr((self.settings, values)).encode()).hexdigest()}"

    def obstacle(self, model: Model, counts: Any) -> str | None:
        """Why it does not apply, or None if it does."""
        if self.function is not None or self.is_ml:
            return None
        obstacle = model.space.estimator_obstacle(self.name)
        if obstacle is None and not model.readout.is_linear:
            return "with the lost shots not counted, the probabilities are not linear in the channel"
        return obstacle or self.entry.obstacle(model, counts)

    def for_model(self, model: Model, counts: Any, remedy: str = "Choose ml, or another.") -> "Choice":
        """The choice, ready to run on this model. It is refused if it does not apply."""
        obstacle = self.obstacle(model, counts)
        if obstacle is not None:
            raise InputError(f"the estimator {self.name} does not apply: {obstacle}. {remedy}")
        if self.function is None:
            return self
        traced = _traced(self.name, self.function.function, model, counts)
        return replace(self, function=replace(self.function, fingerprint=fingerprint(traced)))


def entry_of(method: str | UserFunction) -> Entry:
    if isinstance(method, str):
        return ESTIMATORS[method]
    return Entry(method, "your own function", positive=False, shared_solver=True)


def checked_states(argument: str, model: Model, result: Any) -> Any:
    """What a user's estimator returned, if that is states."""
    wanted = (model.space.count, model.space.dimension, model.space.dimension)
    if getattr(result, "shape", None) != wanted:
        found = f"shape {result.shape}" if hasattr(result, "shape") else f"a {type(result).__name__}"
        raise InputError(f"{argument} returns {found}. Return one array (unknown states, d, d) = {wanted}.")
    return result


def _traced(name: str, function: Function, model: Model, counts: np.ndarray) -> Any:
    try:
        # JAX remembers the trace of a function that it has seen, even if the function's closure has changed since.
        traced, result = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(model, counts)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"the estimator {quoted(name)} cannot be traced: {str(error).splitlines()[0]} "
            "Write it with jax.numpy, so that it works under jax.jit."
        ) from error
    checked_states(f"the estimator {quoted(name)}", model, result)
    return traced


def choose(estimator: str, given: Given, space: Space, load_array: ArrayLoader | None = None) -> Choice:
    name = estimator_named(estimator)
    given = by_name(given)
    known = ESTIMATORS[name].parameters
    for key in sorted(given.keys() - known.keys()):
        remedy = f"Choose from {', '.join(known)}." if known else "It takes none, so leave it out."
        raise InputError(f"the estimator {name} has no parameter {quoted(key)}.{suggestion(key, known)} {remedy}")
    settings = {}
    values = {}
    record: dict[str, Any] = {}
    for key, parameter in known.items():
        try:
            value = parameter.default if given.get(key) is None else parameter.read(given[key], space, load_array)
        except InputError as error:
            raise InputError(f"parameter {key} of {name}: {error}") from None
        if value is None or isinstance(value, str | int):
            settings[key] = record[key] = value
        elif isinstance(value, float):
            values[key] = value
            record[key] = value if math.isfinite(value) else "inf"
        else:
            values[key] = value
            record[key] = given[key] if isinstance(given[key], str) else ARRAY_TEXT
    return Choice(name, tuple(settings.items()), values, record)
