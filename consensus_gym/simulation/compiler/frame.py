"""Named arrays and numbers behind one pointer.

Handing fifty arrays to a Numba function costs more than a step of a small network. So Python
writes their addresses and shapes into a row of integers once, and compiled code reads that row
by name, as `sim.A` or `sim.dt`. Whoever packs a row keeps its arrays alive.
"""

from collections.abc import Mapping
from functools import reduce
from inspect import get_annotations
from typing import Annotated, Any, NamedTuple, get_args, get_type_hints

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from consensus_gym.simulation.compiler.lanes import LANES_TYPE

_WORD, _DOUBLE = ir.IntType(64), ir.DoubleType()
_LAYOUTS: dict[str, "Layout"] = {}
Reals = Annotated[NDArray[np.float64], np.float64]
Indices = Annotated[NDArray[np.uint32], np.uint32]
Items = NDArray[Any]


def record_type(floats: str = "", integers: str = "", unsigned: str = "") -> np.dtype[Any]:
    groups = ((floats, "f8"), (integers, "i8"), (unsigned, "u8"))
    return np.dtype([(name, code) for names, code in groups for name in names.split()], align=True)


class Field(NamedTuple):
    """An int or a float; or an array, with its axes and who owns it."""

    position: int
    dtype: np.dtype[Any]
    axes: tuple[str, ...] = ()
    owner: str = ""


class Layout:
    """The fields of a class and its bases: int, float, or Annotated[NDArray, dtype, axes, owner].

    Each axis is a number or the name of an int field. An array with an owner exists once for
    each block, or each thread.
    """

    def __init__(self, schema: type) -> None:
        self.name = schema.__name__
        self.fields: dict[str, Field] = {}
        names = [name for group in schema.__mro__ for name in get_annotations(group)]
        if twice := {name for name in names if names.count(name) > 1}:
            raise TypeError(f"More than one group of {self.name} declares {sorted(twice)}.")
        hints = get_type_hints(schema, include_extras=True)
        for position, (name, hint) in enumerate(hints.items()):
            _, dtype, axes, *owner = get_args(hint) or (None, "i8" if hint is int else "f8", "")
            self.fields[name] = Field(position, np.dtype(dtype), tuple(axes.split()), *owner)
        _LAYOUTS[self.name] = self

    def shape(self, name: str, sizes: Mapping[str, Any]) -> tuple[int, ...]:
        """An int field that is not among the sizes is zero, as in a packed row."""
        axes = self.fields[name].axes
        return tuple(int(sizes.get(axis, 0) if axis in self.fields else axis) for axis in axes)

    def owned(self, owner: str, sizes: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
        """The shapes of the arrays of one owner."""
        return {k: self.shape(k, sizes) for k, f in self.fields.items() if f.owner == owner}

    def pack(self, values: Mapping[str, Any]) -> NDArray[np.int64]:
        """A row with these fields, which have no owner, and zeros elsewhere."""
        row = np.zeros(len(self.fields), dtype=np.int64)
        for name, value in values.items():
            field = self.fields[name]
            if not field.axes:
                row.view(field.dtype)[field.position] = value
                continue
            fits = (value.shape, value.dtype) == (self.shape(name, values), field.dtype)
            if not (fits and value.flags.c_contiguous):
                raise TypeError(f"{name} is not a contiguous {field.dtype} of axes {field.axes}.")
            row[field.position] = value.ctypes.data
        return row

    def point(self, table: NDArray[np.int64], arrays: Mapping[str, NDArray[Any]]) -> None:
        """Let table[..., r, :] see entry r of each of these owned arrays."""
        arrays = {name: array for name, array in arrays.items() if array.size}
        positions = [self.fields[name].position for name in arrays]
        starts = np.array([array.ctypes.data for array in arrays.values()], dtype=np.int64)
        strides = np.array([array.strides[0] for array in arrays.values()], dtype=np.int64)
        rows = np.arange(table.shape[-2], dtype=np.int64)
        table[..., positions] = np.outer(rows, strides) + starts


class FrameType(types.Type):
    """Numba's type for a pointer to a packed row, in one build of the code that reads it.

    `parts` are those that the build has (see `jit.needs`), and `known` its constant int fields.
    """

    def __init__(self, schema: str, parts: str, known: Mapping[str, int]) -> None:
        self.schema = schema
        self.parts = parts.split()
        self.known = dict(known)
        super().__init__(name=f"Frame({schema}, {parts}, {known})")

    def field_type(self, name: str) -> Any:
        field = _LAYOUTS[self.schema].fields[name]
        item = from_dtype(field.dtype)
        return types.Array(item, len(field.axes), "C") if field.axes else item


@register_model(FrameType)
class _FrameModel(models.PrimitiveModel):
    def __init__(self, manager: Any, frame: FrameType) -> None:
        super().__init__(manager, frame, _WORD.as_pointer())


@infer_getattr
class _FrameAttributes(AttributeTemplate):
    key = FrameType

    def generic_resolve(self, frame: FrameType, name: str) -> Any:  # type: ignore[override]
        return frame.field_type(name)


@lower_getattr_generic(FrameType)
def _read_field(context: Any, builder: Any, frame: FrameType, row: Any, name: str) -> Any:
    fields = _LAYOUTS[frame.schema].fields
    kind = frame.field_type(name)

    def word(key: str) -> Any:
        if key in frame.known or key not in fields:
            return _WORD(int(frame.known.get(key, key)))
        value = builder.load(builder.gep(row, [_WORD(fields[key].position)]))
        # A row never changes during a call, so LLVM may lift its loads out of loops.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not fields[name].axes:
        return word(name) if kind == types.int64 else builder.bitcast(word(name), _DOUBLE)
    shape = [word(axis) for axis in fields[name].axes]
    strides = [_WORD(fields[name].dtype.itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    # An array that owns nothing: the members left out stay null.
    model = context.data_model_manager[kind]
    array = context.get_constant_null(kind)
    members = {
        "nitems": reduce(builder.mul, shape),
        "itemsize": strides[-1],
        "data": builder.inttoptr(word(name), context.get_data_type(kind.dtype).as_pointer()),
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    for member, value in members.items():
        array = model.set(builder, array, value, member)
    return array


def opener(layout: Layout, parts: str, **known: int) -> Any:
    """A compiled function from a table's address to the frame of its first row."""
    frame = FrameType(layout.name, parts, known)

    @intrinsic
    def open_frame(typing: Any, table: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], _WORD.as_pointer())

        return frame(types.int64), build

    return open_frame


@intrinsic
def _later_frame(typing: Any, frame: Any, rows: Any) -> Any:
    """The frame that lies so many rows further on in its table."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        length = _WORD(len(_LAYOUTS[frame.schema].fields))
        return builder.gep(args[0], [builder.mul(args[1], length)])

    return frame(frame, types.int64), build


@intrinsic
def _lane_zero(typing: Any, frame: Any) -> Any:
    """Zero in each lane of this build: a plain number, or a vector."""
    kind = types.float64 if frame.known["lanes"] == 1 else LANES_TYPE
    return kind(frame), lambda context, *_: context.get_constant_null(kind)


@intrinsic
def _call_address(typing: Any, address: Any, t: Any, x: Any, agent: Any, out: Any) -> Any:
    """Call void f(double t, double *x, int64 agent, double *out), which `address` points to."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _DOUBLE.as_pointer()
        prototype = ir.FunctionType(ir.VoidType(), [_DOUBLE, vector, _WORD, vector])
        function = builder.load(builder.inttoptr(args[0], prototype.as_pointer().as_pointer()))
        state = context.make_array(x)(context, builder, args[2]).data
        result = context.make_array(out)(context, builder, args[4]).data
        builder.call(function, [args[1], state, args[3], result])
        return context.get_dummy_value()

    return types.void(types.int64, types.float64, x, types.int64, out), build


@intrinsic
def _take_ticket(typing: Any, address: Any) -> Any:
    """Add 1 to the int64 at this address, atomically. Returns what it held."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = builder.inttoptr(args[0], _WORD.as_pointer())
        return builder.atomic_rmw("add", counter, _WORD(1), "monotonic")

    return types.int64(types.int64), build


call_address: Any = _call_address
later_frame: Any = _later_frame
lane_zero: Any = _lane_zero
take_ticket: Any = _take_ticket
