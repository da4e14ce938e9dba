"""The estimators that a study compares: built in, or the user's own JAX function."""

import hashlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxtomo.batching.chunks import Kernel, run_jobs
from jaxtomo.core.model import Model
from jaxtomo.errors import InputError
from jaxtomo.estimators.catalogue import Choice
from jaxtomo.notation.tokens import quoted
from jaxtomo.uncertainty.bootstrap import Estimator
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.estimation import Batched

Function = Callable[[Model, jax.Array], jax.Array]

_KEPT_KERNELS = 64
# By fingerprint, so that a worker compiles a function once, although each task brings its own copy.
_kernels: dict[str, Kernel] = {}


@dataclass(frozen=True, eq=False)
class Contender:
    """An estimator on one model. ``fingerprint`` changes whenever what it computes does."""

    name: str
    fingerprint: str
    function: Function | None = None  # the user's
    choice: Choice | None = None  # or a built-in one

    @classmethod
    def of(cls, name: str, given: Function | Choice, model: Model, counts: np.ndarray) -> "Contender":
        if not isinstance(given, Choice):
            return cls(name, _fingerprint(_traced(name, given, model, counts)), given)
        if obstacle := given.obstacle(model, counts):
            raise InputError(f"the estimator {name} does not apply: {obstacle}. Remove it from `estimators`.")
        values = [(key, np.asarray(value).tobytes()) for key, value in given.values.items()]
        digest = hashlib.sha256(repr((given.settings, values)).encode()).hexdigest()
        return cls(name, f"{name} {digest}" if given.record else name, choice=given)

    @property
    def is_ml(self) -> bool:
        return self.fingerprint == "ml"

    def on(self, engine: Engine) -> Estimator | None:
        """Its batched form. None stands for the engine's own fits."""
        if self.is_ml:
            return None
        if self.function is None:
            return None if self.choice is None else Batched(engine, self.choice)
        if len(_kernels) > _KEPT_KERNELS:
            _kernels.clear()
        # A partial does not pass for this package's code, whose traces are kept on disk under its name.
        kernel = _kernels.setdefault(self.fingerprint, partial(_own_kernel, self.function))
        return lambda counts, _: run_jobs(kernel, engine.model, counts, engine.chunk, False)["states"]


def _own_kernel(function: Function, model: Model, counts: jax.Array) -> dict[str, jax.Array]:
    return {"states": jnp.asarray(function(model, counts), jnp.result_type(counts, jnp.complex64))}


def _traced(name: str, function: Function, model: Model, counts: np.ndarray) -> core.ClosedJaxpr:
    wanted = (model.space.count, model.space.dimension, model.space.dimension)
    try:
        # JAX remembers the trace of a function that it has seen, even if the function's closure has changed since.
        traced, result = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(model, counts)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"the estimator {quoted(name)} cannot be traced: {str(error).splitlines()[0]} "
            "Write it with jax.numpy, so that it works under jax.jit."
        ) from error
    if getattr(result, "shape", None) != wanted:
        found = f"shape {result.shape}" if hasattr(result, "shape") else f"a {type(result).__name__}"
        raise InputError(
            f"the estimator {quoted(name)} returns {found}. Return one array (unknown states, d, d) = {wanted}."
        )
    return traced


def _fingerprint(traced: core.ClosedJaxpr) -> str:
    """A hash of the program and of its constants at every depth, which its printed form leaves out."""
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(traced)).encode())

    def add(value: Any) -> None:
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        digest.update(np.asarray(value).tobytes())

    def visit(part: Any) -> None:
        if isinstance(part, tuple | list):
            for item in part:
                visit(item)
        elif isinstance(part, core.ClosedJaxpr | core.Jaxpr):
            for constant in getattr(part, "consts", ()):
                add(constant)
            program = getattr(part, "jaxpr", part)
            for equation in program.eqns:
                if "callback" in equation.primitive.name:
                    digest.update(os.urandom(16))  # What Python code does is not in the trace, so nothing is reused.
                visit([*equation.invars, *equation.params.values()])
            visit(program.outvars)
        elif isinstance(part, core.Literal):
            add(part.val)

    visit(traced)
    return digest.hexdigest()
