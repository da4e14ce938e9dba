"""Counts the real floating-point operations of a JAX function, and measures how many the device can do."""

import math
import time

import jax
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

# Operations for a real and for a complex entry. Copies, comparisons and choices count as nothing.
_ELEMENTWISE = {"mul": (1, 6), "div": (1, 11), "integer_pow": (1, 6), "square": (1, 6), "abs": (0, 4)}
_ELEMENTWISE |= dict.fromkeys(("add", "add_any", "sub"), (1, 2))
_ELEMENTWISE |= dict.fromkeys(("sqrt", "rsqrt", "log", "log1p", "exp", "pow"), (1, 1))


def _inner(equation):
    return equation.params.get("jaxpr") or equation.params.get("call_jaxpr")


def _fixed(equation):
    """The operations of an equation whose loops have a known length."""
    name = equation.primitive.name
    result = equation.outvars[0].aval
    if name == "while":
        raise ValueError("a loop of unknown length within one of known length cannot be counted")
    if inner := _inner(equation):
        return equation.params.get("length", 1) * sum(map(_fixed, inner.eqns))
    if not jax.dtypes.issubdtype(result.dtype, np.inexact):
        return 0
    is_complex = result.dtype.kind == "c"
    if name == "dot_general":
        summed = math.prod(equation.invars[0].aval.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
        return (8 if is_complex else 2) * result.size * summed
    if name in ("reduce_sum", "cumsum"):
        return (1 + is_complex) * equation.invars[0].aval.size
    return _ELEMENTWISE.get(name, (0, 0))[is_complex] * result.size


def _run(closed, arguments):
    """The results and the operations, with each while loop as long as it is for these arguments."""
    jaxpr = closed.jaxpr
    count = 0
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variables):
        return [variable.val if isinstance(variable, Literal) else values[variable] for variable in variables]

    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        params = equation.params
        if equation.primitive.name == "while":
            first = params["cond_nconsts"]
            split = params["cond_nconsts"] + params["body_nconsts"]
            body = params["body_jaxpr"]
            going, step = (jax.jit(jaxpr_as_fun(each)) for each in (params["cond_jaxpr"], body))
            results = inputs[split:]
            while going(*inputs[:first], *results)[0]:
                carried = [*inputs[first:split], *results]
                if any(each.primitive.name == "while" for each in body.eqns):
                    results, inner = _run(body, carried)
                else:
                    results, inner = step(*carried), sum(map(_fixed, body.eqns))
                count += inner
        elif equation.primitive.name in ("jit", "custom_jvp_call"):
            results, inner = _run(_inner(equation), inputs)
            count += inner
        else:
            results = equation.primitive.bind(*inputs, **params)
            results = results if equation.primitive.multiple_results else [results]
            count = count + _fixed(equation)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars), count


def operations(function, calls):
    """The mean over ``calls``, each a tuple of arguments with the same shapes."""
    closed = jax.make_jaxpr(function)(*calls[0])
    return np.mean([_run(closed, jax.tree.leaves(arguments))[1] for arguments in calls])


def peak_rate():
    """Operations a second in a large product of matrices, in JAX's current float type."""
    size = 2048 if jax.default_backend() == "cpu" else 8192
    matrix = jax.numpy.ones((size, size))
    times = []
    for _ in range(4):
        start = time.perf_counter()
        jax.block_until_ready(jax.numpy.matmul(matrix, matrix, precision="highest"))
        times.append(time.perf_counter() - start)
    return 2 * size**3 / min(times)
