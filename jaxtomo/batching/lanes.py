"""A batching transform that keeps the batch on the last axis.

``jax.vmap`` moves the batch to the front, which leaves 4 x 4 matrices as the innermost loops. With
the batch last, every operation on a small matrix is one vector instruction across replicates.
Kernels stay unbatched and readable: ``across_lanes`` traces one, and replays it with one more axis.

JAX's primitives and their parameters change between versions. An equation goes through ``jax.vmap``
if it has no rule here, has a parameter that its rule does not know, or makes its rule fail. So a
change in JAX costs only speed.
"""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jaxtomo.batching.lane_sums import Value, product, summed
from jaxtomo.device import current

_ELEMENTWISE = (
    "abs add add_any and atan2 ceil clamp complex conj convert_element_type copy cos div eq exp expm1 floor "
    "ge gt imag integer_pow is_finite le log log1p lt max min mul ne neg not or pow real rem round rsqrt "
    "select_n sign sin sqrt square stop_gradient sub tanh xor"
)
# These name their axes from the front, so a trailing axis changes none of their parameters.
_AXIS_PRESERVING = (
    "argmax argmin cumsum reduce_and reduce_max reduce_min reduce_or reduce_prod rev sort split squeeze unstack"
)
# XLA fuses these into what uses them, which is cheaper than reading their results.
_COSTLESS = ("broadcast_in_dim", "convert_element_type", "iota", "reshape", "squeeze")
_JIT_OPTIONS = (
    "compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline keep_unused name out_layouts "
    "out_shardings"
)
# Primitives, the method of ``_Replay`` that is their rule, and the parameters that it understands.
_TABLE = [
    (_ELEMENTWISE, "elementwise", "input_dtype new_dtype rounding_method sharding weak_type y"),
    (_AXIS_PRESERVING, "along_axes", "axes axis dimension dimensions index_dtype is_stable num_keys reverse sizes"),
    ("concatenate stack", "join", "axis dimension"),
    ("reduce_sum", "sum", "axes"),
    ("optimization_barrier", "barrier", ""),
    ("pad", "pad", "padding_config"),
    ("broadcast_in_dim", "broadcast", "broadcast_dimensions shape"),
    ("reshape", "reshape", "new_sizes"),
    ("transpose", "transpose", "permutation"),
    ("slice", "slice", "start_indices limit_indices strides"),
    ("dynamic_slice", "dynamic_slice", "slice_sizes"),
    ("dot_general", "product", "dimension_numbers precision preferred_element_type"),
    ("jit", "call", f"jaxpr {_JIT_OPTIONS}"),
    ("custom_jvp_call", "call", "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
    ("while", "while_loop", "cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
    ("scan", "scan", "jaxpr length reverse unroll num_consts num_carry ft_in ft_out"),
]
_RULES = {name: (rule, set(known.split())) for names, rule, known in _TABLE for name in names.split()}


def across_lanes(function: Callable[[Any], Any], avoid_library: bool = False) -> Callable[[Any], Any]:
    """``jax.vmap(function)`` for one pytree argument, computed with the batch as the fastest axis.

    On a CPU, XLA hands sums of products to a library that is slower than its own loops at these sizes. A compiler
    option turns that off, but only the outermost ``jit`` can set it. ``avoid_library`` does so in any program.
    """

    def batched(argument: Any) -> Any:
        leaves = jax.tree.leaves(argument)
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), argument)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(one)
        replay = _Replay(len(leaves[0]), avoid_library)
        results = replay.run(closed, [Value(jnp.moveaxis(leaf, 0, -1), True) for leaf in leaves])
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


def _live_equations(jaxpr: Any, needed: Sequence[bool] | None) -> list[tuple[Any, list[bool]]]:
    """The equations that the needed outputs depend on, and for each of them which of its results they use."""
    outputs = jaxpr.outvars if needed is None else itertools.compress(jaxpr.outvars, needed)
    live = {var for var in outputs if not isinstance(var, Literal)}
    found = []
    for equation in reversed(jaxpr.eqns):
        used = [var in live for var in equation.outvars]
        if any(used) or equation.effects:
            found.append((equation, used))
            live.update(var for var in equation.invars if not isinstance(var, Literal))
    return found[::-1]


def _bind(equation: Any, *arrays: Any) -> list[Any]:
    primitive = equation.primitive
    result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def _read(values: dict[Any, Value], var: Any) -> Value:
    if isinstance(var, Literal):
        return Value(var.val, False)
    return values[var] if var in values else Value(jnp.zeros(var.aval.shape, var.aval.dtype), False)


def _batched(*arrays: Any) -> list[Value]:
    return [Value(array, True) for array in arrays]


def _scan_operands(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    params = equation.params
    if "num_carry" in params:  # JAX 0.10
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


class _Replay:
    """Evaluates a jaxpr on values of which some carry a trailing axis of ``lanes`` replicates."""

    def __init__(self, lanes: int, avoid_library: bool = False) -> None:
        self.lanes = lanes
        self.avoid_library = avoid_library
        self.active: Any = None  # inside a loop, the lanes that it has not yet stopped for
        self.needed: list[bool] = []  # which results of the equation at hand are used

    def spread(self, value: Value, shape: tuple[int, ...] | None = None) -> Any:
        """The value with a lane axis, broadcast to ``shape`` in each lane."""
        in_lane = jnp.shape(value.array)[: -1 if value.batched else None]
        shape = in_lane if shape is None else shape
        if value.batched and in_lane == shape:
            return value.array
        axes = (*range(len(in_lane)), *([len(shape)] if value.batched else []))
        return lax.broadcast_in_dim(value.array, (*shape, self.lanes), axes)

    def run(
        self,
        closed: Any,
        arguments: Sequence[Value],
        needed: Sequence[bool] | None = None,
        known: dict[Any, Value] | None = None,
    ) -> list[Value]:
        """Results that are not ``needed`` are zeros. ``known`` is as from ``_invariants``."""
        values = self._inputs(closed, arguments) | (known or {})
        for equation, used in _live_equations(closed.jaxpr, needed):
            if not equation.outvars or equation.outvars[0] not in values:
                self._evaluate(equation, used, values)
        return [_read(values, var) for var in closed.jaxpr.outvars]

    def _inputs(self, closed: Any, arguments: Sequence[Value]) -> dict[Any, Value]:
        constants = [Value(constant, False) for constant in closed.consts]
        return dict(zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*constants, *arguments], strict=False))

    def _evaluate(self, equation: Any, used: list[bool], values: dict[Any, Value]) -> None:
        self.needed = used
        results = self._apply(equation, [_read(values, var) for var in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))

    def _invariants(self, body: Any, constants: Sequence[Value]) -> dict[Any, Value]:
        """The results in a loop's body that are the same in every turn, and worth keeping."""
        values = self._inputs(body, constants)
        kept = dict(values)
        for equation, used in _live_equations(body.jaxpr, None):
            is_ready = all(isinstance(var, Literal) or var in values for var in equation.invars)
            if is_ready and not equation.effects:
                self._evaluate(equation, used, values)
                if equation.primitive.name not in _COSTLESS:
                    kept.update((var, values[var]) for var in equation.outvars)
        return kept

    def _apply(self, equation: Any, inputs: list[Value]) -> list[Value]:
        rule, known = _RULES.get(equation.primitive.name, (None, set()))
        # A call is always entered, so that what does not depend on the batch inside it is found too.
        if rule != "call" and not any(value.batched for value in inputs):
            return [Value(array, False) for array in _bind(equation, *(value.array for value in inputs))]
        given = {name for name, value in equation.params.items() if value is not None}
        if rule is not None and given <= known:
            with suppress(AttributeError, LookupError, TypeError, ValueError):
                results = getattr(self, f"_{rule}")(equation, inputs)
                if results is not None and self._has_types_of(equation, results):
                    return results
        return self.fall_back(equation, inputs)

    def _has_types_of(self, equation: Any, results: list[Value]) -> bool:
        """Whether a rule gave the shapes and the number types that the equation promises."""
        for var, value in zip(equation.outvars, results, strict=True):
            found = jax.typeof(value.array)
            lane_axis = (self.lanes,) if value.batched else ()
            if found.shape != (*var.aval.shape, *lane_axis) or found.dtype != var.aval.dtype:
                return False
        return True

    def fall_back(self, equation: Any, inputs: list[Value]) -> list[Value]:
        """By ``jax.vmap``."""

        def in_one_lane(varying: list[Any]) -> list[Any]:
            remaining = iter(varying)
            return _bind(equation, *(next(remaining) if value.batched else value.array for value in inputs))

        varying = [value.array for value in inputs if value.batched]
        if not varying:
            return [Value(array, False) for array in in_one_lane([])]
        return _batched(*jax.vmap(in_one_lane, in_axes=-1, out_axes=-1)(varying))

    # The rules. Each gives the equation's results, or None to leave it to ``fall_back``.

    def _call(self, equation: Any, inputs: list[Value]) -> list[Value]:
        return self.run(equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"], inputs, self.needed)

    def _elementwise(self, equation: Any, inputs: list[Value]) -> list[Value]:
        shape = equation.outvars[0].aval.shape
        return _batched(*_bind(equation, *(self.spread(value, shape) for value in inputs)))

    def _along_axes(self, equation: Any, inputs: list[Value]) -> list[Value]:
        return _batched(*_bind(equation, *map(self.spread, inputs)))

    def _join(self, equation: Any, inputs: list[Value]) -> list[Value]:
        if current().group and jax.__version_info__ < (0, 11):  # It would not vectorise the work on the parts.
            inputs = self._barrier(equation, inputs)
        return self._along_axes(equation, inputs)

    def _barrier(self, equation: Any, inputs: list[Value]) -> list[Value]:
        return [value._replace(array=lax.optimization_barrier(value.array)) for value in inputs]

    def _pad(self, equation: Any, inputs: list[Value]) -> list[Value] | None:
        array, filling = inputs
        if filling.batched:
            return None
        return _batched(lax.pad(array.array, filling.array, [*equation.params["padding_config"], (0, 0, 0)]))

    def _broadcast(self, equation: Any, inputs: list[Value]) -> list[Value]:
        shape = equation.params["shape"]
        axes = (*equation.params["broadcast_dimensions"], len(shape))
        return _batched(lax.broadcast_in_dim(inputs[0].array, (*shape, self.lanes), axes))

    def _reshape(self, equation: Any, inputs: list[Value]) -> list[Value]:
        return _batched(lax.reshape(inputs[0].array, (*equation.params["new_sizes"], self.lanes)))

    def _transpose(self, equation: Any, inputs: list[Value]) -> list[Value]:
        permutation = equation.params["permutation"]
        return _batched(lax.transpose(inputs[0].array, (*permutation, len(permutation))))

    def _slice(self, equation: Any, inputs: list[Value]) -> list[Value]:
        params = equation.params
        starts = (*params["start_indices"], 0)
        limits = (*params["limit_indices"], self.lanes)
        strides = params["strides"] and (*params["strides"], 1)
        return _batched(lax.slice(inputs[0].array, starts, limits, strides))

    def _dynamic_slice(self, equation: Any, inputs: list[Value]) -> list[Value] | None:
        if any(index.batched for index in inputs[1:]):
            return None
        starts = [index.array for index in inputs[1:]]
        starts.append(jnp.zeros_like(starts[0]))
        sizes = (*equation.params["slice_sizes"], self.lanes)
        return _batched(lax.dynamic_slice(inputs[0].array, starts, sizes, allow_negative_indices=False))

    def _product(self, equation: Any, inputs: list[Value]) -> list[Value] | None:
        left, right = inputs
        dimensions = equation.params["dimension_numbers"]
        result = product(left, right, dimensions, equation.outvars[0].aval, self.lanes, self.avoid_library)
        return None if result is None else _batched(result)

    def _sum(self, equation: Any, inputs: list[Value]) -> list[Value]:
        return _batched(summed(inputs[0].array, tuple(equation.params["axes"]), self.avoid_library))

    def _while_loop(self, equation: Any, inputs: list[Value]) -> list[Value]:
        """Runs until every lane has stopped. A lane that has stopped keeps the values that are used after the loop."""
        params = equation.params
        body_start = params["cond_nconsts"]
        carry_start = body_start + params["body_nconsts"]
        needed = self.needed
        outer = self.active
        known = self._invariants(params["body_jaxpr"], inputs[body_start:carry_start])

        def going(carry: list[Any]) -> Any:
            return self.spread(self.run(params["cond_jaxpr"], inputs[:body_start] + _batched(*carry))[0])

        def step(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            active, carry = state
            self.active = active
            try:
                results = self.run(params["body_jaxpr"], inputs[body_start:carry_start] + _batched(*carry), known=known)
            finally:
                self.active = outer
            moved = [self.spread(result) for result in results]
            kept = [
                lax.select(self.spread(Value(active, True), old.shape[:-1]), new, old) if is_needed else new
                for new, old, is_needed in zip(moved, carry, needed, strict=True)
            ]
            return active & going(kept), kept

        first = [self.spread(value) for value in inputs[carry_start:]]
        active = going(first) if outer is None else going(first) & outer
        return _batched(*lax.while_loop(lambda state: state[0].any(), step, (active, first))[1])

    def _scan(self, equation: Any, inputs: list[Value]) -> list[Value]:
        params = equation.params
        body = params["jaxpr"]
        constants, carries = _scan_operands(equation)
        split = constants + carries
        # A carry that starts without the batch may get it from the body, so mark them until none changes.
        marks = [value.batched for value in inputs]
        for _round in range(carries):
            reached = _reached(body.jaxpr, marks)
            marks[constants:split] = [a or b for a, b in zip(marks[constants:split], reached, strict=False)]

        def carried(values: Sequence[Value]) -> list[Any]:
            return [self.spread(v) if mark else v.array for v, mark in zip(values, marks[constants:], strict=False)]

        def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.run(body, inputs[:constants] + list(map(Value, carry + items, marks[constants:])))
            return carried(results[:carries]), [self.spread(value) for value in results[carries:]]

        first = carried(inputs[constants:split])
        items = [value.array for value in inputs[split:]]
        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(step, first, items, **options)
        return list(map(Value, carry, marks[constants:split])) + _batched(*stacked)
