"""A hash of what a traced function computes, which identifies a user's code."""

import hashlib
import os
import re
from typing import Any

import jax
import numpy as np
from jax.extend import core


def fingerprint(traced: core.ClosedJaxpr) -> str:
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
