"""Named arrays and numbers behind one pointer.

Handing fifty arrays to a Numba function costs more than a step of a small network. So Python
writes their addresses and shapes into a row of integers once, and compiled code reads that row
by name, as `sim.A` or `sim.dt`. Whoever packs a row keeps its arrays alive.
"""

from collections.abc import Mapping
from typing import Any, get_args, get_type_hints

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, register_model
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

_WORD, _DOUBLE = ir.IntType(64), ir.DoubleType()
_LAYOUTS: dict[str, "Layout"] = {}


class Layout:
    """Where each field of a class lies in the row: int, float, or Annotated[array, dtype, ndim]."""

    def __init__(self, schema: type) -> None:
        self.fields: dict[str, tuple[int, Any]] = {}
        self.words = 0
        for name, hint in get_type_hints(schema, include_extras=True).items():
            kind = hint if hint in (int, float) else (np.dtype(get_args(hint)[1]), get_args(hint)[2])
            self.fields[name] = (self.words, kind)
            self.words += 1 if hint in (int, float) else 1 + kind[1]
        self.type = FrameType(schema.__name__)
        _LAYOUTS[schema.__name__] = self

    def pack(
        self, values: Mapping[str, Any], picks: Mapping[str, NDArray[np.intp]], rows: int
    ) -> NDArray[np.int64]:
        """Build `rows` rows. For an array named in `picks`, row r sees array[picks[name][r]]."""
        words: list[int] = []
        strides = []
        for name, (position, kind) in self.fields.items():
            value = values[name]
            if kind in (int, float):
                words.append(int(value if kind is int else np.float64(value).view(np.int64)))
                continue
            shape = value.shape[name in picks :]
            if (value.dtype, len(shape)) != kind or not value.flags.c_contiguous:
                raise TypeError(f"{name} is not a contiguous array of {kind}.")
            words += [value.ctypes.data, *shape]
            if name in picks and rows > 1:
                strides.append((position, picks[name] * value.strides[0]))
        table = np.tile(np.array(words, dtype=np.int64), (rows, 1))
        for position, offsets in strides:
            table[:, position] += offsets
        return table


class FrameType(types.Type):
    """Numba's type for a pointer to a packed row."""

    def __init__(self, schema: str) -> None:
        self.schema = schema
        super().__init__(name=f"Frame({schema})")

    def field(self, name: str) -> tuple[int, Any]:
        position, kind = _LAYOUTS[self.schema].fields[name]
        if kind in (int, float):
            return position, types.int64 if kind is int else types.float64
        return position, types.Array(from_dtype(kind[0]), kind[1], "C")


@register_model(FrameType)
class _FrameModel(models.PrimitiveModel):
    def __init__(self, manager: Any, frame: FrameType) -> None:
        super().__init__(manager, frame, _WORD.as_pointer())


@infer_getattr
class _FrameAttributes(AttributeTemplate):
    key = FrameType

    def generic_resolve(self, frame: FrameType, name: str) -> Any:
        return frame.field(name)[1]


@lower_getattr_generic(FrameType)
def _read_field(context: Any, builder: Any, frame: FrameType, row: Any, name: str) -> Any:
    position, kind = frame.field(name)

    def word(offset: int) -> Any:
        value = builder.load(builder.gep(row, [_WORD(position + offset)]))
        # A row never changes during a call, so LLVM may lift its loads out of loops.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not isinstance(kind, types.Array):
        return word(0) if kind == types.int64 else builder.bitcast(word(0), _DOUBLE)
    array = context.make_array(kind)(context, builder)
    shape = [word(1 + axis) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word(0), array.data.type)
    populate_array(array, data, shape, strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


def opener(layout: Layout) -> Any:
    """A compiled function (table's address, row) → that row's frame."""

    @intrinsic
    def open_frame(typing: Any, table: Any, row: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            start = builder.inttoptr(args[0], _WORD.as_pointer())
            return builder.gep(start, [builder.mul(args[1], _WORD(layout.words))])

        return layout.type(types.int64, types.int64), build

    return open_frame


@intrinsic
def call_address(typing: Any, address: Any, t: Any, x: Any, agent: Any, out: Any) -> Any:
    """Call the C function void f(double t, double *x, int64 agent, double *out)."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _DOUBLE.as_pointer()
        prototype = ir.FunctionType(ir.VoidType(), [_DOUBLE, vector, _WORD, vector])
        function = builder.inttoptr(args[0], prototype.as_pointer())
        state = context.make_array(x)(context, builder, args[2]).data
        result = context.make_array(out)(context, builder, args[4]).data
        builder.call(function, [args[1], state, args[3], result])
        return context.get_dummy_value()

    return types.void(types.int64, types.float64, x, types.int64, out), build
