"""The kernel as plain Numba would compile it, with every index checked.

An index out of range raises IndexError, after printing the functions that it passed through.
This build is slow to compile and to run. It exists to test the kernel, and so that a fault can be
told from one of the shortcuts in `jit`.
"""

import operator
from functools import cache
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin
from numba.np import arrayobj

_OPTIONS: dict[str, Any] = {
    "boundscheck": True,
    "error_model": "numpy",
    "_nrt": False,  # The kernel allocates nothing, so it needs no reference counts.
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


@cache
def translate(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Numba's result for one of the kernel's functions."""
    dispatcher: Any = numba.njit(function, **_OPTIONS)
    dispatcher.compile(arguments)
    return dispatcher.overloads[arguments]


def call(context: Any, builder: Any, function: Any, signature: Any, arguments: Any) -> Any:
    """Call `function` from compiled code, and name it if it raises."""
    result = translate(function, tuple(signature.args))
    context.add_linking_libs([result.library])
    status, value = context.call_internal_no_propagate(builder, result.fndesc, signature, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        _print_line(context, builder, f"  in {function.__module__}.{function.__name__}")
        context.call_conv.return_status_propagate(builder, status)
    return value


def _print_line(context: Any, builder: Any, text: str) -> None:
    python = context.get_python_api(builder)
    lock = python.gil_ensure()
    python.sys_write_stdout(context.insert_const_string(builder.module, f"{text}\n"))
    python.gil_release(lock)


def _check_flat(operation: Any, unchecked: Any, *value: Any) -> None:
    """Numba checks no index of `array.flat`. A signature with the exact integer overrides its."""

    def access(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flat, kind = signature.args[:2]
        if context.enable_boundscheck:
            size = context.get_function(len, types.intp(flat))(builder, values[:1])
            index = context.cast(builder, values[1], kind, types.intp)
            cgutils.do_boundscheck(context, builder, index, size)
        return unchecked(context, builder, signature, values)

    for integer in types.integer_domain:
        lower_builtin(operation, types.NumpyFlatType, integer, *value)(access)


_check_flat(operator.getitem, arrayobj.iternext_numpy_getitem)
_check_flat(operator.setitem, arrayobj.iternext_numpy_getitem_any, types.Any)
