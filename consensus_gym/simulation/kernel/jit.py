"""How the kernel is compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: it would hide NaN from the error control, and make results depend on the batch.
# The kernel allocates nothing, so it also does without reference counts.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def compiled(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: F) -> F:
    """Like `compiled`, for a function too short to be worth a call."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def entry_point(function: F) -> F:
    """Compile a function that Python calls; cached on disk where a folder is writable."""
    # Numba's cache misses edits to callees in other files, but it is filed under this name.
    function.__qualname__ += f"_{_source_digest()}"
    options = _OPTIONS | {"nogil": True, "_nrt": True}
    try:
        return cast(F, numba.njit(function, cache=True, **options))
    except RuntimeError:
        return cast(F, numba.njit(function, **options))


# An index that cannot be negative needs no wrap-around, which would keep a loop scalar.
unsigned: Any = np.uint64
