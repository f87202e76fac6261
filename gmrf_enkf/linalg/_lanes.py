"""A numba value that holds 8 doubles or 16 singles, for running one kernel on that many problems at once.

LLVM does not vectorise a short loop inside a sparse one, so these operations emit vector instructions themselves.
It splits them to suit the processor. In memory a lane array has the shape (rows, lanes), and `load` and `store` move
one row. Arithmetic mixes freely with scalars. The lanes never affect each other.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gmrf_enkf._arrays import Floats

WIDTH = 8  # in double precision
_WIDTHS = {np.dtype(np.float64): WIDTH, np.dtype(np.float32): 16}


class _LanesType(types.Type):
    """numba's type for one row of a lane array, held in a vector register."""

    def __init__(self, element: Any, width: int) -> None:
        super().__init__(f"gmrf_enkf.lanes({element})")
        self.element = element
        self.width = width
        self.vector = ir.VectorType(ir.DoubleType() if element == types.float64 else ir.FloatType(), width)


_LANES = {from_dtype(dtype): _LanesType(from_dtype(dtype), width) for dtype, width in _WIDTHS.items()}
_DOUBLES = _LANES[types.float64]


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def width_of(dtype: Any) -> int:
    """Return the number of lanes in this precision."""
    return _WIDTHS[np.dtype(dtype)]


def zeros(rows: int, dtype: Any = np.float64) -> Floats:
    """Return a lane array of zeros, whose rows start on cache lines unless it is too small for that to matter."""
    width = width_of(dtype)
    if rows < 128:
        return np.zeros((rows, width), dtype)
    memory: Floats = np.zeros((rows + 2) * width, dtype)
    first = -memory.ctypes.data % 64 // memory.itemsize
    return memory[first : first + rows * width].reshape(rows, width)


def pack(vectors: Any, dtype: Any = np.float64) -> Floats:
    """Return the lane array that holds these vectors. The last one fills the spare lanes."""
    packed = zeros(len(vectors[0]), dtype)
    packed[:, : len(vectors)], packed[:, len(vectors) :] = np.transpose(vectors), np.asarray(vectors[-1])[:, None]
    return packed


def _element(context: Any, builder: Any, kind: Any, array: Any, indices: list[Any]) -> Any:
    """Emit a pointer to one entry of an array."""
    view = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, view, indices, boundscheck=context.enable_boundscheck)


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit a pointer to one row of a lane array, or to one entry of a vector."""
    kind = signature.args[0]
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    if kind.ndim == 1:
        return _element(context, builder, kind, values[0], [row])
    if context.enable_boundscheck:
        _element(context, builder, kind, values[0], [row, row.type(_LANES[kind.dtype].width - 1)])
    data = context.make_array(kind)(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, _LANES[kind.dtype].vector.as_pointer()), [row])


def _spread(context: Any, builder: Any, lanes: Any, kind: Any, value: Any) -> Any:
    """Emit a value as lanes, by repeating it if it is a number."""
    if kind == lanes:
        return value
    scalar = context.cast(builder, value, kind, lanes.element)
    first = builder.insert_element(lanes.vector(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.width)(None))


def _is_floats(kind: Any, *ndims: int) -> bool:
    return isinstance(kind, types.Array) and kind.dtype in _LANES and kind.ndim in ndims and kind.layout == "C"


def _common(*kinds: Any) -> Any:
    """Return the one type of lanes among operands that are otherwise numbers, or None."""
    lanes = {kind for kind in kinds if not isinstance(kind, types.Float | types.Integer)}
    return lanes.pop() if len(lanes) == 1 and lanes <= set(_LANES.values()) else None


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Read array[row]: the lanes of a lane array, or from a vector the one number that all lanes share."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, signature, values), align=4)

    if not _is_floats(array, 1, 2):
        return None
    return (array.dtype if array.ndim == 1 else _LANES[array.dtype])(array, row), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Set array[row, :] = value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = _spread(context, builder, _LANES[array.dtype], value, values[2])
        builder.store(stored, _row(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.void(array, row, value), generate) if _is_floats(array, 2) else None


@intrinsic
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Ask the processor to bring array[row] into its cache, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_row(context, builder, signature, values), cgutils.voidptr_t)
        hints = [ir.IntType(32)(hint) for hint in (0, 3, 1)]  # to be read, kept close, and data
        prototype = ir.FunctionType(ir.VoidType(), [address.type, *(hint.type for hint in hints)])
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0"), [address, *hints])
        return context.get_dummy_value()

    return types.void(array, row), generate


@intrinsic
def load_column(_: Any, array: Any, column: Any) -> Any:
    """Read array[:, column] as lanes, from an array of doubles that has a row for each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = context.cast(builder, values[1], column, types.intp)
        result = _DOUBLES.vector(None)
        for lane in range(WIDTH):
            value = builder.load(_element(context, builder, array, values[0], [index.type(lane), index]))
            result = builder.insert_element(result, value, ir.IntType(32)(lane))
        return result

    return (_DOUBLES(array, column), generate) if _is_floats(array, 2) else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Return a number in every lane, in double precision."""
    return _DOUBLES(value), lambda context, builder, _, values: _spread(context, builder, _DOUBLES, value, values[0])


@intrinsic
def zero_like(_: Any, array: Any) -> Any:
    """Return 0 in every lane, in the precision of a lane array."""
    return _LANES[array.dtype](array), lambda *_: _LANES[array.dtype].vector(None)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """Return the square root of each lane, in double precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = ir.FunctionType(_DOUBLES.vector, [_DOUBLES.vector])
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"llvm.sqrt.v{WIDTH}f64"), values)

    return _DOUBLES(_DOUBLES), generate


@intrinsic
def if_above(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where left > right, and `otherwise` in the rest, which include NaN."""
    lanes = _common(left, right, then, otherwise)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, yes, no = (_spread(context, builder, lanes, *pair) for pair in zip(signature.args, values, strict=True))
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return lanes(left, right, then, otherwise), generate


def _define(function: Callable[..., Any], instruction: str) -> None:
    """Teach numba one arithmetic operator on lanes, as an LLVM instruction."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        operands = (_spread(context, builder, signature.return_type, *pair) for pair in pairs)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(function)(lambda _: lambda left, right: _common(left, right))
    for operand_types in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *operand_types)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)
