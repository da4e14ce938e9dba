"""A batching transform that keeps the batch on the last axis.

``jax.vmap`` moves the batch to the front, which leaves 4 x 4 matrices as the innermost loops. With
the batch last, every operation on a small matrix is one vector instruction across replicates.
Kernels stay unbatched and readable: ``across_lanes`` traces one, and replays it with one more axis.
A primitive without a rule here goes through ``jax.vmap``, so a missing rule costs only speed.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

# Multiplications in one lane's product, above which a batched matrix multiplication is faster.
_LARGEST_FUSED_PRODUCT = 20_000

_ELEMENTWISE = frozenset(
    "abs add add_any and atan2 ceil clamp complex conj convert_element_type copy cos div eq exp expm1 floor "  # noqa: SIM905
    "ge gt imag integer_pow is_finite le log log1p lt max min mul ne neg not or pow real rem round rsqrt "
    "select_n sign sin sqrt square stop_gradient sub tanh xor".split()
)
# These name their axes from the front, so a trailing axis changes none of their parameters.
_AXIS_PRESERVING = frozenset(
    "argmax argmin concatenate cumsum reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum "  # noqa: SIM905
    "rev sort split squeeze stack unstack".split()
)

_LAPACK = frozenset({"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"})


class _Value(NamedTuple):
    array: Any
    batched: bool


def across_lanes(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """``jax.vmap(function)`` for one pytree argument, computed with the batch as the fastest axis."""

    def batched(argument: Any) -> Any:
        leaves = jax.tree.leaves(argument)
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), argument)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(one)
        replay = _Replay(len(leaves[0]))
        results = replay.run(closed, [_Value(jnp.moveaxis(leaf, 0, -1), True) for leaf in leaves])
        outputs = [jnp.moveaxis(replay.spread(result), -1, 0) for result in results]
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return batched


def _reached(jaxpr: Any, marked: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on the marked inputs."""
    seen = {var for var, mark in zip(jaxpr.invars, marked, strict=True) if mark}

    def is_seen(var: Any) -> bool:
        return not isinstance(var, Literal) and var in seen

    for equation in jaxpr.eqns:
        if any(map(is_seen, equation.invars)):
            seen.update(equation.outvars)
    return [is_seen(var) for var in jaxpr.outvars]


class _Replay:
    """Evaluates a jaxpr on values of which some carry a trailing axis of ``lanes`` replicates."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Any:
        """The value with a lane axis, broadcast to ``shape`` in each lane."""
        own = jnp.shape(value.array)[: -1 if value.batched else None]
        shape = own if shape is None else shape
        if value.batched and own == shape:
            return value.array
        axes = (*range(len(own)), *([len(shape)] if value.batched else []))
        return lax.broadcast_in_dim(value.array, (*shape, self.lanes), axes)

    def run(self, closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        values = {var: _Value(const, False) for var, const in zip(jaxpr.constvars, closed.consts, strict=True)}
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(var: Any) -> _Value:
            return _Value(var.val, False) if isinstance(var, Literal) else values[var]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(var) for var in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params

        def bind(*arrays: Any) -> list[Any]:
            result = equation.primitive.bind(*arrays, **params)
            return result if equation.primitive.multiple_results else [result]

        if name in ("jit", "custom_jvp_call"):
            return self.run(params["jaxpr" if name == "jit" else "call_jaxpr"], inputs)
        if not any(value.batched for value in inputs):
            return [_Value(array, False) for array in bind(*(value.array for value in inputs))]
        if name == "while":
            return self._while(inputs, **params)
        if name == "scan":
            return self._scan(inputs, **params)
        shape = equation.outvars[0].aval.shape
        if name in _ELEMENTWISE:
            arrays = bind(*(self.spread(value, shape) for value in inputs))
        elif name in _AXIS_PRESERVING:
            arrays = bind(*map(self.spread, inputs))
        elif name in _LAPACK and jax.default_backend() == "cpu":  # See hermitian.one_at_a_time.
            lanes_first = [jnp.moveaxis(self.spread(value), -1, 0) for value in inputs]
            arrays = [jnp.moveaxis(result, 0, -1) for result in lax.map(lambda own: bind(*own), lanes_first)]
        elif (array := self._structural(name, inputs, shape, params)) is not None:
            arrays = [array]
        else:
            axes = [-1 if value.batched else None for value in inputs]
            arrays = jax.vmap(bind, in_axes=axes, out_axes=-1)(*(value.array for value in inputs))
        return [_Value(array, True) for array in arrays]

    def _structural(self, name: str, inputs: list[_Value], shape: tuple[int, ...], params: dict[str, Any]) -> Any:
        operand, full = inputs[0].array, (*shape, self.lanes)
        if name == "broadcast_in_dim":
            return lax.broadcast_in_dim(operand, full, (*params["broadcast_dimensions"], len(shape)))
        if name == "reshape" and params["dimensions"] is None:
            return lax.reshape(operand, full)
        if name == "transpose":
            return lax.transpose(operand, (*params["permutation"], len(shape)))
        if name == "slice":
            strides = params["strides"] and (*params["strides"], 1)
            return lax.slice(operand, (*params["start_indices"], 0), (*params["limit_indices"], self.lanes), strides)
        if name == "dynamic_slice" and not any(index.batched for index in inputs[1:]):
            starts = [index.array for index in inputs[1:]]
            return lax.dynamic_slice(operand, [*starts, jnp.zeros_like(starts[0])], full, allow_negative_indices=False)
        if name == "dot_general":
            return self._product(inputs, shape, params["dimension_numbers"])
        return None

    def _product(self, inputs: list[_Value], shape: tuple[int, ...], numbers: Any) -> Any:
        """A small matrix product as a multiplication and a sum, which XLA fuses into one loop."""
        contracted, shared = numbers
        summed = tuple(inputs[0].array.shape[axis] for axis in contracted[0])
        if math.prod(shape) * math.prod(summed) > _LARGEST_FUSED_PRODUCT:
            return None
        full, factors, free = (*shape, *summed, self.lanes), [], len(shared[0])
        dtype = jnp.result_type(*(value.array for value in inputs))
        for value, own_contracted, own_shared in zip(inputs, contracted, shared, strict=True):
            own_free = [a for a in range(value.array.ndim - value.batched) if a not in (*own_contracted, *own_shared)]
            order = [*own_shared, *own_free, *own_contracted]
            places = [*range(len(own_shared)), *range(free, free + len(own_free)), *range(len(shape), len(full) - 1)]
            if value.batched:
                order, places = [*order, len(order)], [*places, len(full) - 1]
            free += len(own_free)
            ordered = lax.transpose(lax.convert_element_type(value.array, dtype), order)
            factors.append(lax.broadcast_in_dim(ordered, full, places))
        return lax.reduce_sum(lax.mul(*factors), tuple(range(len(shape), len(full) - 1)))

    def _while(
        self, inputs: list[_Value], *, cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int
    ) -> list[_Value]:
        """Runs until every lane has stopped. A lane that has stopped keeps its values."""
        split = cond_nconsts + body_nconsts

        def going(carry: list[Any]) -> Any:
            return self.spread(self.run(cond_jaxpr, inputs[:cond_nconsts] + [_Value(a, True) for a in carry])[0])

        def step(carry: list[Any]) -> list[Any]:
            results = self.run(body_jaxpr, inputs[cond_nconsts:split] + [_Value(a, True) for a in carry])
            active = _Value(going(carry), True)
            return [
                lax.select(self.spread(active, old.shape[:-1]), self.spread(new), old)
                for new, old in zip(results, carry, strict=True)
            ]

        final = lax.while_loop(lambda carry: going(carry).any(), step, [self.spread(v) for v in inputs[split:]])
        return [_Value(array, True) for array in final]

    def _scan(
        self, inputs: list[_Value], *, jaxpr: Any, num_consts: int, num_carry: int, length: int, reverse: bool, **_: Any
    ) -> list[_Value]:
        split = num_consts + num_carry
        marks = [value.batched for value in inputs]
        for _round in range(num_carry):
            reached = _reached(jaxpr.jaxpr, marks)
            marks[num_consts:split] = [a or b for a, b in zip(marks[num_consts:split], reached, strict=False)]

        def carried(values: Sequence[_Value]) -> list[Any]:
            return [self.spread(v) if mark else v.array for v, mark in zip(values, marks[num_consts:], strict=False)]

        def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.run(jaxpr, inputs[:num_consts] + list(map(_Value, carry + items, marks[num_consts:])))
            return carried(results[:num_carry]), [self.spread(value) for value in results[num_carry:]]

        items = [value.array for value in inputs[split:]]
        carry, stacked = lax.scan(step, carried(inputs[num_consts:split]), items, length=length, reverse=reverse)
        return list(map(_Value, carry, marks[num_consts:split])) + [_Value(array, True) for array in stacked]
