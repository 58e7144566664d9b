"""How the kernel is compiled.

Numba optimises a function anew inside every caller, and again inside the caller's callers. For
a kernel of many small functions that is most of the wait. So these decorators only translate a
function, and LLVM optimises the whole once, at the entry point.
"""

import gc
import hashlib
import operator
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import cgutils, compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from consensus_gym.errors import UsageError
from consensus_gym.simulation.compiler.cache import BuildCache, ForgivingCache

CHECKED = os.environ.get("CONSENSUS_GYM_CHECKED", "0") not in ("", "0")
if CHECKED:
    from consensus_gym.simulation.compiler import checked

# Everything that goes into the compiled code, relative to the package.
_SOURCES = (
    "simulation/kernel/*.py",
    "simulation/compiler/*.py",
    "simulation/status.py",
    "protocols/*.py",
)

F = TypeVar("F", bound=Callable[..., Any])
_NEEDS: dict[Any, str] = {}
_RESULTS = {None: types.none, bool: types.boolean, float: types.float64}


def _unoptimised_library(name: str, attribute: str) -> Any:
    """A home for one function, which gets this LLVM attribute and only lists its callees."""
    library = cpu_target.target_context.codegen().create_library(name)
    add_module = library.add_ir_module

    def add_marked(module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add(attribute)
        add_module(module)

    library.callees = []
    library.add_ir_module = add_marked
    library.add_linking_library = library.callees.append
    # Should Numba rename these steps, they run as usual: compiling is slower, and that is all.
    library._optimize_functions = lambda module: None
    library._optimize_final_module = lambda: None
    library._finalize_final_module = lambda: setattr(library, "_finalized", True)
    return library


class _ShortPipeline(compiler.CompilerBase):
    """Numba's steps, less those for closures, array expressions and freeing memory."""

    def define_pipelines(self) -> list[Any]:
        context = self.state.targetctx  # This pipeline's own copy.
        context.get_function = partial(_find_function, context)
        steps: Any = PassManager("kernel")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.GenericRewrites,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            steps.add_pass(step)
        steps.finalize()
        return [steps]


def _find_function(context: Any, function: Any, signature: Any, *more: Any, **named: Any) -> Any:
    """Numba's code for a call; but for one entry of an array, the same in fewer instructions.

    Without this, compiling takes 5% longer.
    """
    if getattr(function, "typing_key", function) in (operator.getitem, operator.setitem):
        array, index = signature.args[:2]
        kinds: Any = index if isinstance(index, types.BaseTuple) else [index]
        whole = isinstance(array, types.Array) and (array.ndim, array.layout) == (len(kinds), "C")
        if whole and all(isinstance(kind, types.Integer) for kind in kinds):
            return partial(_access, context, signature.args)
    return type(context).get_function(context, function, signature, *more, **named)


def _access(context: Any, kinds: Any, builder: Any, values: Any) -> Any:
    """Read array[index], or write a third value there."""
    model = context.data_model_manager[kinds[0]]
    many = isinstance(kinds[1], types.BaseTuple)
    data, shape = (model.get(builder, values[0], member) for member in ("data", "shape"))
    shape = cgutils.unpack_tuple(builder, shape)
    given = [(values[1], kinds[1])]
    if many:
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True))
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    for axis, (_, kind) in enumerate(given):
        if kind.signed:
            negative = cgutils.is_neg_int(builder, indices[axis])
            from_end = builder.add(indices[axis], shape[axis])
            indices[axis] = builder.select(negative, from_end, indices[axis])
    entry = cgutils.get_item_pointer2(context, builder, data, shape, [], "C", indices)
    if len(values) == 2:
        return context.unpack_value(builder, kinds[0].dtype, entry)
    value = context.cast(builder, values[2], kinds[2], kinds[0].dtype)
    return context.pack_value(builder, kinds[0].dtype, value, entry)


@cache
def _translate(function: Any, arguments: tuple[Any, ...], attribute: str) -> Any:
    # No fastmath: it would hide NaN from the error control, and make results depend on the
    # batch. No reference counts either, as the kernel allocates nothing.
    flags: Any = compiler.Flags()
    flags.error_model = "numpy"
    flags.nrt = False
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    library = _unoptimised_library(function.__name__, attribute)
    contexts = cpu_target.typing_context, cpu_target.target_context
    pipeline = _ShortPipeline(*contexts, library, arguments, None, flags, {})
    return pipeline.compile_extra(function)


def _register(function: F, attribute: str) -> F:
    """Let compiled code call `function`, which stays plain Python for everyone else."""

    def left_out(arguments: Any) -> bool:
        return function in _NEEDS and _NEEDS[function] not in arguments[0].parts

    class Signature(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            if left_out(arguments):
                return _RESULTS[function.__annotations__["return"]](*arguments)
            kinds = tuple(map(types.unliteral, arguments))
            if CHECKED:
                return checked.translate(function, kinds).signature
            return _translate(function, kinds, attribute).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if left_out(signature.args):
            return context.get_constant_null(signature.return_type)
        if CHECKED:
            return checked.call(context, builder, function, signature, arguments)
        result = _translate(function, tuple(signature.args), attribute)
        context.add_linking_libs(dict.fromkeys([result.library, *result.library.callees]))
        return context.call_internal(builder, result.fndesc, signature, arguments)

    infer_global(function, types.Function(Signature))
    return function


def needs(part: str) -> Callable[[F], F]:
    """Leave a function out of the builds that lack this part. There a call does nothing."""

    def mark(function: F) -> F:
        _NEEDS[function] = part
        return function

    return mark


def compiled(function: F) -> F:
    """For control flow and short loops, which unrolling would only slow down."""
    return _register(function, "optsize")


def vectorised(function: F) -> F:
    """For loops over many columns."""
    return _register(function, "noinline")


def inlined(function: F) -> F:
    """For a function that becomes part of its caller, and sees what is known there."""
    return _register(function, "alwaysinline")


@cache
def source_digest() -> str:
    """Changes with any edit to the code that is compiled."""
    package = Path(__file__).parents[2]
    sources = sorted(path for pattern in _SOURCES for path in package.glob(pattern))
    # Git on Windows may check the same files out with other line endings.
    text = b"".join(path.read_bytes() for path in sources).replace(b"\r\n", b"\n")
    return hashlib.sha256(text).hexdigest()[:12]


def check_enabled() -> None:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise UsageError(
            "NUMBA_DISABLE_JIT is set, and the simulator cannot run in the interpreter, since it "
            "reads its arrays by address.",
            remedy="Unset it. To debug a function of your own, call `breakpoint()` in it, which "
            "makes that function alone run in the interpreter.",
        )


def entry_point(function: F, keep: Callable[[Any], Any] = ForgivingCache, **options: Any) -> F:
    """Compile a function that Python calls; cached on disk where a folder is writable."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    # Numba's cache misses edits to callees in other files, but it is filed under this name.
    function.__qualname__ += f"_{numba.__version__.replace('.', '_')}_{source_digest()}"
    options |= {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    if CHECKED:
        function.__qualname__ += "_checked"
        options |= {"boundscheck": True, "pipeline_class": compiler.Compiler}
    try:
        dispatcher: Any = numba.njit(function, cache=True, **options)
    except RuntimeError:
        dispatcher = numba.njit(function, **options)
    dispatcher._cache = keep(dispatcher._cache)
    return cast(F, dispatcher)


def build(purpose: str) -> Callable[[F], F]:
    """An entry point that is slow to compile, and says so."""

    def decorate(function: F) -> F:
        keep = partial(BuildCache, arguments=function.__code__.co_argcount, purpose=purpose)
        return entry_point(function, keep, pipeline_class=_BuildPipeline)

    return decorate


class _BuildPipeline(compiler.Compiler):
    """Numba's own, less repeated work, and what only pays with reference counts or garbage.

    Compiling takes 9% longer with LLVM's second round, and 7% longer without the cache of types.
    """

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = library = codegen.create_library(function.__qualname__)
        library.enable_object_caching()
        passes = codegen._module_pass_manager()
        if isinstance(passes, tuple):  # Older releases keep their two rounds of optimisation.
            library._optimize_final_module = lambda: passes[0].run(library._final_module, passes[1])
        # Inference asks again and again for the type of the same few sums and products.
        typing = self.state.typingctx
        collecting = gc.isenabled()
        resolve = typing.resolve_function_type
        known = cache(lambda callee, *arguments: resolve(callee, arguments, {}))
        typing.resolve_function_type = lambda callee, arguments, keywords: (
            resolve(callee, arguments, keywords) if keywords else known(callee, *arguments)
        )
        gc.disable()
        try:
            return super().compile_extra(function)  # type: ignore[no-untyped-call]
        finally:
            del typing.resolve_function_type
            if collecting:
                gc.enable()


# An index that cannot be negative needs no wrap-around, which would keep a loop scalar.
unsigned: Any = np.uint64
