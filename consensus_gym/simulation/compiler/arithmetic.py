"""Python's arithmetic in a user's compiled function.

Numba's integers have 64 bits and stay integers, so 2**-1 is 0 and 10**19 is negative. Here such an
operation raises instead, and the caller asks the interpreter for that value. The same pass gives
`@` a plain loop, since a call of BLAS takes longer than a law's whole product.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonTypeInference
from numba.extending import overload

_LARGEST = 2.0**62
# Each operation's result in floating point, which does not wrap around. A negative power is NaN.
_ESTIMATES: dict[Any, Callable[[float, float], float]] = {
    operator.add: lambda a, b: a + b,
    operator.sub: lambda a, b: a - b,
    operator.mul: lambda a, b: a * b,
    operator.pow: lambda a, b: a**b if b >= 0 else np.nan,
    operator.lshift: lambda a, b: a * 2.0**b if 0 <= b < 63 else np.nan,
}


def _checked(operation: Any) -> Callable[..., Any]:
    estimate = numba.njit(_ESTIMATES[operation])

    def checked(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures.
        if not abs(estimate(float(a), float(b))) < _LARGEST:
            raise OverflowError
        return operation(a, b)

    overload(checked)(lambda a, b: checked)
    return checked


_CHECKED = {operation: _checked(operation) for operation in _ESTIMATES}


def _product(M, x):  # type: ignore[no-untyped-def]
    if M.shape[1] != len(x):
        raise ValueError
    out = np.empty(len(M))
    for r in range(len(M)):
        out[r] = _dot(M[r], x)
    return out


def _dot(a, b):  # type: ignore[no-untyped-def]
    if len(a) != len(b):
        raise ValueError
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


overload(_product)(lambda M, x: _product)
overload(_dot)(lambda a, b: _dot)


@register_pass(mutates_CFG=False, analysis_only=False)
class _SwapOperations(FunctionPass):
    _name = "consensus_gym_swap_operations"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for expression, signature in state.calltypes.items():
            if isinstance(expression, ir.Expr) and signature is not None:
                _swap(expression, [types.unliteral(kind) for kind in signature.args], state)
        return True


def _swap(expression: Any, kinds: list[Any], state: Any) -> None:
    if expression.op == "binop" and expression.fn is operator.matmul:
        if kinds[1].ndim == 1 and all(kind.dtype == types.float64 for kind in kinds):
            expression.fn = _dot if kinds[0].ndim == 1 else _product
        return
    if not all(isinstance(kind, types.Integer | types.Boolean) for kind in kinds):
        return
    if expression.op == "call":
        if getattr(state.typemap[expression.func.name], "typing_key", None) in (pow, np.power):
            raise TypeError("A power of two integers differs from Python's.")
    elif expression.op in ("binop", "inplace_binop"):
        key = "fn" if expression.op == "binop" else "immutable_fn"
        operation = getattr(expression, key)
        given = [state.typemap[side.name] for side in (expression.lhs, expression.rhs)]
        if operation in _CHECKED and all(isinstance(kind, types.Boolean) for kind in given):
            if operation is not operator.mul:
                raise TypeError("NumPy adds truth values in another way than Numba.")
        elif operation in _CHECKED:
            setattr(expression, key, _CHECKED[operation])


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_SwapOperations, NopythonTypeInference)
        passes.finalize()
        return [passes]


def compile_faithfully(function: Callable[..., Any]) -> Any:
    """Compile `function` so that it gives Python's value, or raises."""
    return numba.njit(function, boundscheck=True, pipeline_class=_Compiler)
