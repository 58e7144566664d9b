"""A user's function behind a C pointer that the kernel can call."""

import ctypes
import warnings
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import is_jitted

from consensus_gym.errors import SlowFunctionWarning
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.values import Array

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_double, _DOUBLES, ctypes.c_int64, _DOUBLES)
_VECTOR = types.CPointer(types.float64)
_SIGNATURE = types.void(types.float64, _VECTOR, types.int64, _VECTOR)


class Callback:
    """Compiled if Numba can, else interpreted. A call that fails gives NaN, which stops the run.

    Attributes:
        address: of the C function void f(double t, double *x, int64 agent, double *out).
        note: why the function is slow, or "".
        error: what an interpreted call raised, until someone reports it.
    """

    def __init__(self, function: Function, size: int, sample: Array, agent: int) -> None:
        self.name, self.note = function.name, ""
        self.error: BaseException | None = None
        try:
            self._pointer = _compile(function, len(sample), size)
            self._check(function, size, sample, agent)
        except Exception:  # Numba has many kinds of error for code that it cannot compile.
            self._pointer = self._interpret(function, len(sample), size)
            self.note = (
                f"Numba cannot compile the function {self.name}, so it runs in the interpreter, "
                "which is much slower. For speed, use only numbers, math and NumPy in it."
            )
            warnings.warn(self.note, SlowFunctionWarning, stacklevel=2)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    def _check(self, function: Function, size: int, sample: Array, agent: int) -> None:
        x, out = sample.copy(), np.empty(size)
        self._pointer(0.0, x.ctypes.data_as(_DOUBLES), agent, out.ctypes.data_as(_DOUBLES))
        if not np.allclose(out, function(sample.copy(), 0.0, agent, size), rtol=1e-9, atol=1e-12):
            raise ValueError("The compiled function gives another value.")

    def _interpret(self, function: Function, n: int, size: int) -> Any:
        def call(t: float, x: Any, agent: int, out: Any) -> None:
            value = [np.nan] * size
            try:
                if self.error is None:
                    value = function(np.array(x[:n]), t, agent, size).tolist()
            except OverflowError:
                pass  # A trial step went too far, and the solver will shorten it.
            except BaseException as error:  # It cannot pass through compiled code.
                self.error = error
            for r in range(size):
                out[r] = value[r]

        return _PROTOTYPE(call)


def _compile(function: Function, n: int, size: int) -> Any:
    user = function.function
    if not is_jitted(user):
        user = numba.njit(user, boundscheck=True, error_model="numpy")
    adapters = {
        1: lambda x, t, i: user(t),
        2: lambda x, t, i: user(x, t),
        3: lambda x, t, i: user(x, t, i),
    }
    adapted = numba.njit(adapters[function.arity])

    @numba.cfunc(_SIGNATURE, error_model="numpy")
    def call(t: float, x: Any, agent: int, out: Any) -> None:
        for r in range(size):
            out[r] = np.nan
        try:
            value = np.asarray(adapted(numba.carray(x, n), t, agent)).ravel()
            if value.size == size:
                for r in range(size):
                    out[r] = value[r]
        except Exception:
            return

    pointer: Any = _PROTOTYPE(call.address or 0)
    pointer.code = call
    return pointer
