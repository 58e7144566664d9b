"""Unsigned 64-bit integers for all lanes at once, so that random numbers are drawn in vectors.

They have the operators that `kernel.random` uses on a plain uint64, and wrap around like it.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from consensus_gym.simulation.compiler.lanes import LANES, LANES_TYPE, widen

_VECTOR = ir.VectorType(ir.IntType(64), LANES)


class _WordsType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Words")


@register_model(_WordsType)
class _WordsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _WordsType) -> None:
        super().__init__(manager, kind, _VECTOR)


_WORDS_TYPE = _WordsType()


def _operator(symbol: Any, instruction: str) -> None:
    results: dict[Any, Any] = {(_WORDS_TYPE, _WORDS_TYPE): _WORDS_TYPE}
    results[_WORDS_TYPE, types.uint64] = _WORDS_TYPE

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(values[0], widen(builder, values[1]))

    for pair in results:
        lower_builtin(symbol, *pair)(build)
    if symbol is operator.mul:
        results[_WORDS_TYPE, types.float64] = LANES_TYPE

    @infer_global(symbol)
    class Signature(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            result = results.get(tuple(arguments))
            return None if result is None else result(*arguments)


_operator(operator.add, "add")
_operator(operator.mul, "mul")
_operator(operator.and_, "and_")
_operator(operator.xor, "xor")
_operator(operator.rshift, "lshr")


@lower_builtin(operator.mul, _WORDS_TYPE, types.float64)
def _times_number(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    numbers = builder.uitofp(values[0], context.get_value_type(LANES_TYPE))
    return builder.fmul(numbers, widen(builder, values[1]))


def _reinterpreter(results: dict[Any, Any]) -> Any:
    @intrinsic
    def reinterpret(typing: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(signature.return_type))

        return results[value](value), build

    return reinterpret


# The same 64 bits, read as the other kind.
as_words = _reinterpreter({types.float64: types.uint64, LANES_TYPE: _WORDS_TYPE})
as_number = _reinterpreter({types.uint64: types.float64, _WORDS_TYPE: LANES_TYPE})
