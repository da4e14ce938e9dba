"""Rewrites a JAX function so that LAPACK gets one matrix at a time on a CPU.

A batch can deadlock there: see ``hermitian.one_at_a_time``. That helper cannot see a batch that ``vmap`` adds later,
nor one in a user's code. This transform finds every one, because it works on the traced program.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core

from jaxtomo.device import current

# The primitives whose first operand is a stack of matrices. All their operands and results share its batch axes.
_ROUTINES = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "  # noqa: SIM905
    "triangular_solve tridiagonal".split()
)


def without_lapack_batches(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of pytrees of arrays, with a loop in place of each batched LAPACK call."""

    def rewritten(*arguments: Any) -> Any:
        if not current().is_cpu:
            return function(*arguments)
        program, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
        results = core.jaxpr_as_fun(_rewritten(program))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _rewritten(part: Any) -> Any:
    """A program, or a parameter that may hold programs. One with no batched call is returned itself."""
    if isinstance(part, core.Jaxpr):
        equations = [_rewritten_equation(equation) for equation in part.eqns]
        return part if _same(equations, part.eqns) else part.replace(eqns=equations)
    if isinstance(part, core.ClosedJaxpr):
        program = _rewritten(part.jaxpr)
        return part if program is part.jaxpr else part.replace(jaxpr=program)
    if isinstance(part, tuple):
        items = [_rewritten(item) for item in part]
        return part if _same(items, part) else getattr(part, "_make", tuple)(items)
    return part


def _rewritten_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    if equation.primitive.name in _ROUTINES:
        return _looped(equation)
    params = {name: _rewritten(value) for name, value in equation.params.items()}
    return equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)


def _looped(equation: core.JaxprEqn) -> core.JaxprEqn:
    operands: list[Any] = [variable.aval for variable in equation.invars]
    batch = operands[0].shape[:-2]
    count = math.prod(batch)
    if count <= 1:
        return equation

    @jax.jit
    def loop(*stacks: Array) -> Any:
        flat = [stack.reshape(count, *stack.shape[len(batch) :]) for stack in stacks]
        results = lax.map(lambda matrices: equation.primitive.bind(*matrices, **equation.params), flat)
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    (call,) = jax.make_jaxpr(loop)(*(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in operands)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _same(first: Any, second: Any) -> bool:
    return all(left is right for left, right in zip(first, second, strict=True))
