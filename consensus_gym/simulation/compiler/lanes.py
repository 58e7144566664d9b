"""Numbers that stand for one lane or for all of a block's, so that a formula serves both.

`frame.lane_zero` gives the kind of the build that is being compiled. The second kind is one
vector register or a few. LLVM does not find that for loops this short.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


LANES_TYPE = _LanesType()


def widen(builder: Any, value: Any) -> Any:
    """The value in every lane, unless it has lanes already."""
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _operator(symbol: Any, instruction: str) -> None:
    @infer_global(symbol)
    class Signature(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            fits = LANES_TYPE in arguments and set(arguments) <= {LANES_TYPE, types.float64}
            return LANES_TYPE(*arguments) if fits else None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(widen(builder, value) for value in arguments))

    for pair in (
        (LANES_TYPE, LANES_TYPE),
        (LANES_TYPE, types.float64),
        (types.float64, LANES_TYPE),
    ):
        lower_builtin(symbol, *pair)(build)


_operator(operator.add, "fadd")
_operator(operator.sub, "fsub")
_operator(operator.mul, "fmul")
_operator(operator.truediv, "fdiv")


def _chooser(comparison: str) -> Any:
    @intrinsic
    def choose(typing: Any, a: Any, b: Any) -> Any:
        wide = LANES_TYPE in (a, b)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            a, b = (widen(builder, value) for value in values) if wide else values
            return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)

        kinds = [kind if kind == LANES_TYPE else types.float64 for kind in (a, b)]
        return (LANES_TYPE if wide else types.float64)(*kinds), build

    return choose


# Maximum and minimum in one instruction each. They give the second argument if either is NaN.
larger, smaller = _chooser(">"), _chooser("<")


@intrinsic
def _if_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then if a > b else otherwise`."""
    given = (a, b, then, otherwise)
    wide = LANES_TYPE in given

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, then, otherwise = (widen(builder, value) for value in values) if wide else values
        return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)

    kinds = [kind if kind == LANES_TYPE else types.float64 for kind in given]
    return (LANES_TYPE if wide else types.float64)(*kinds), build


@intrinsic
def _any_positive(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        positive = builder.fcmp_ordered(">", values[0], context.get_constant_null(value))
        if value != LANES_TYPE:
            return positive
        bits = ir.IntType(LANES)
        return builder.icmp_unsigned("!=", builder.bitcast(positive, bits), bits(0))

    return types.boolean(value), build


@intrinsic
def _root(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[0].type
        name = f"llvm.sqrt.{f'v{LANES}' if value == LANES_TYPE else ''}f64"
        sqrt = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(sqrt, values)

    return value(value), build


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, index = values[:2]
    model = context.data_model_manager[signature.args[0]]
    if context.enable_boundscheck:
        size = model.get(builder, array, "nitems")
        width = LANES if signature.args[2] == LANES_TYPE else 1
        cgutils.do_boundscheck(context, builder, index, size)
        cgutils.do_boundscheck(context, builder, builder.add(index, index.type(width - 1)), size)
    entry = builder.gep(model.get(builder, array, "data"), [index])
    return builder.bitcast(entry, context.get_value_type(signature.args[2]).as_pointer())


@intrinsic
def _read(typing: Any, array: Any, index: Any, zero: Any) -> Any:
    """The entry at this flat index, and those of the lanes after it if `zero` is of all lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values), align=8)

    return zero(array, types.int64, zero), build


@intrinsic
def _write(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, value), build


if_above: Any = _if_above
any_positive: Any = _any_positive
root: Any = _root
read: Any = _read
write: Any = _write
