"""A user's function behind a C pointer that the kernel can call.

Every one has the form void f(double t, double *arguments, int64 agent, double *results).
"""

import ctypes
import dis
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import is_jitted, overload

from consensus_gym.errors import SlowFunctionWarning
from consensus_gym.notes import Note
from consensus_gym.values import Array

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_double, _DOUBLES, ctypes.c_int64, _DOUBLES)
_VECTOR = types.CPointer(types.float64)
_SIGNATURE = types.void(types.float64, _VECTOR, types.int64, _VECTOR)
# A function whose outside values keep changing is cheaper to interpret than to compile each time.
_MOST_COMPILATIONS = 3

Probe = tuple[float, Array, int]


@dataclass(frozen=True)
class Wrapped:
    """A user's `function`, and how to call it with the kernel's arguments.

    Attributes:
        evaluate: (t, arguments, agent) → the checked results, in Python.
        adapt: makes that same call of a compiled `function`, without the checks.
        size: the number of arguments.
        time_argument: the position of t among `function`'s own arguments.
        results: the lengths of the result's two parts; a single result has a second of 0.
        paired: a result that is a pair holds those two parts.
        probes: the calls on which the compiled function must agree with Python.
    """

    name: str
    function: Callable[..., Any]
    evaluate: Callable[[float, Array, int], Array]
    adapt: Callable[[Any], Callable[..., Any]]
    size: int
    time_argument: int
    results: tuple[int, int]
    paired: bool
    probes: Callable[[], Iterable[Probe]]


class Callback:
    """Compiled if Numba gives Python's values, else interpreted. A call that fails gives NaN.

    Attributes:
        address: of a word that holds the address of the C function.
        reads_time: whether the function may depend on t.
        note: why the function is slow, or "".
        error: what an interpreted call raised, until someone reports it.
    """

    def __init__(self, wrapped: Wrapped) -> None:
        self.name = wrapped.name
        self.note = ""
        self._wrapped = wrapped
        self.error: BaseException | None = None
        self._interpreted = self._interpret()
        self._word = np.zeros(1, dtype=np.uint64)
        self.address: int = self._word.ctypes.data
        self.reads_time = _reads(wrapped.function, wrapped.time_argument)
        self._compiled: list[Any] = []
        self._outside: list[Any] | None = None
        self.refresh()

    def refresh(self) -> None:
        """Compile it; and again if a value outside it has changed, as Numba froze those."""
        if self.note or (outside := list(_outside(self._wrapped.function))) == self._outside:
            return
        self._outside = outside
        if len(self._compiled) == _MOST_COMPILATIONS:
            self._give_up(f"Values that the function {self.name} reads keep changing")
            return
        logging.getLogger("consensus_gym").warning("Compiling the function %s.", self.name)
        try:
            self._compiled.append(_compile(self._wrapped, self._interpreted))
            self._check(self._compiled[-1].ctypes)
            self._word[0] = self._compiled[-1].address
        except Exception:  # Numba has many kinds of error for code that it cannot compile.
            self._give_up(f"Numba cannot compile the function {self.name}")
        self.error = None

    def _give_up(self, cause: str) -> None:
        self._word[0] = ctypes.cast(self._interpreted, ctypes.c_void_p).value or 0
        self.note = Note(
            f"{cause}, so it runs in the interpreter, which is much slower. For speed, use only "
            "numbers, math and NumPy in it.",
            code="slow-function",
        )
        warnings.warn(str(self.note), SlowFunctionWarning, stacklevel=2)

    def _check(self, compiled: Any) -> None:
        values = np.empty((2, sum(self._wrapped.results)))
        for t, arguments, agent in self._wrapped.probes():
            for call, out in zip((compiled, self._interpreted), values, strict=True):
                self.error = None
                own = np.array(arguments)
                with np.errstate(all="ignore"):
                    call(t, own.ctypes.data_as(_DOUBLES), agent, out.ctypes.data_as(_DOUBLES))
            # A probe may lie outside the function's domain, where a run never goes.
            known = np.isfinite(values[1]).all()
            if (
                known
                and np.abs(values[0] - values[1]).max() > 1e-9 * np.abs(values[1]).max() + 1e-12
            ):
                raise ValueError("The compiled function gives another value.")
            if known and not np.isfinite(values[0]).all():
                raise ValueError("The compiled function gives no value.")

    def _interpret(self) -> Any:
        wrapped = self._wrapped
        count = sum(self._wrapped.results)

        def call(t: float, arguments: Any, agent: int, out: Any) -> None:
            value = [np.nan] * count
            try:
                if self.error is None:
                    value = wrapped.evaluate(t, np.array(arguments[: wrapped.size]), agent).tolist()
            except OverflowError:
                pass  # A trial step went too far, and the solver will shorten it.
            except BaseException as error:  # It cannot pass through compiled code.
                self.error = error
            for r in range(count):
                out[r] = value[r]

        return _PROTOTYPE(call)


def _outside(function: Any) -> Iterator[Any]:
    """The numbers and arrays that a function reads from its module and its closure."""
    if is_jitted(function) or not hasattr(function, "__code__"):
        return
    names = sorted(_names(function.__code__))
    values = [function.__globals__.get(name) for name in names]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    modules = set()
    for value in values:  # It grows by what the function may read from each module.
        yield _snapshot(value)
        if isinstance(value, ModuleType) and value not in modules:
            modules.add(value)
            values += [vars(value)[name] for name in names if name in vars(value)]


def _reads(function: Any, position: int) -> bool:
    """Whether a function uses this argument. If its code cannot be seen, it may."""
    function = function.py_func if is_jitted(function) else function
    if not isinstance(function, FunctionType) or position >= function.__code__.co_argcount:
        return True
    name = function.__code__.co_varnames[position]
    used = [step.argval for step in dis.get_instructions(function)]
    # Newer Pythons load two variables in one instruction.
    return any(name in (value if isinstance(value, tuple) else (value,)) for value in used)


def _names(code: CodeType) -> set[str]:
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)


def _snapshot(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_snapshot, value))
    if isinstance(value, np.ndarray | np.generic | int | float | str):
        return np.shape(value), np.asarray(value).tobytes()
    return id(value)


def _store(out: Any, at: int, count: int, value: Any) -> bool:
    """Write `count` numbers into `out` from `at` on. Returns whether `value` held that many."""
    raise NotImplementedError  # It exists only in compiled code.


@overload(_store)
def _compiled_store(out, at, count, value):  # type: ignore[no-untyped-def]
    def nothing(out, at, count, value):  # type: ignore[no-untyped-def]
        return count == 0

    def number(out, at, count, value):  # type: ignore[no-untyped-def]
        if count == 1:
            out[at] = value
        return count == 1

    def array(out, at, count, value):  # type: ignore[no-untyped-def]
        if value.size != count:
            return False
        for k, entry in enumerate(value.flat):
            out[at + k] = entry
        return True

    def sequence(out, at, count, value):  # type: ignore[no-untyped-def]
        return _store(out, at, count, np.asarray(value))

    if value == types.none or (isinstance(value, types.BaseTuple) and not len(value)):
        return nothing
    if isinstance(value, types.Number | types.Boolean):
        return number
    return array if isinstance(value, types.Array) else sequence


def _parts(result: Any) -> Any:
    """A pair as it is, and anything else with None."""
    raise NotImplementedError  # It exists only in compiled code.


@overload(_parts)
def _compiled_parts(result):  # type: ignore[no-untyped-def]
    if isinstance(result, types.BaseTuple) and len(result) == 2:
        return lambda result: result
    return lambda result: (result, None)


def compile_plainly(function: Callable[..., Any]) -> Any:
    """For our own code around a user's function."""
    return numba.njit(function)


def _compile(wrapped: Wrapped, interpreted: Any) -> Any:
    from consensus_gym.simulation.compiler.arithmetic import compile_faithfully

    user = wrapped.function if is_jitted(wrapped.function) else compile_faithfully(wrapped.function)
    adapted = numba.njit(wrapped.adapt(user))
    size = wrapped.size
    split = _parts if wrapped.paired else numba.njit(lambda result: (result, None))
    first, second = wrapped.results

    @numba.njit
    def attempt(t: float, arguments: Any, agent: int, out: Any) -> bool:
        try:
            result = adapted(t, numba.carray(arguments, size), agent)
            parts = split(result)
            return _store(out, 0, first, parts[0]) and _store(out, first, second, parts[1])
        except Exception:
            return False

    @numba.cfunc(_SIGNATURE)
    def call(t: float, arguments: Any, agent: int, out: Any) -> None:
        if not attempt(t, arguments, agent, out):
            interpreted(t, arguments, agent, out)

    return call
