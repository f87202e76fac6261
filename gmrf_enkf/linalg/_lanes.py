"""A numba value that holds eight doubles, for running one kernel on eight problems at once.

LLVM does not vectorise a short loop inside a sparse one, so these operations emit vector instructions themselves.
It splits them to suit the processor. In memory a lane array has the shape (rows, WIDTH), and `load` and `store` move
one row, which may be held in single precision. Arithmetic mixes freely with scalars. The lanes never affect each other.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gmrf_enkf._arrays import Floats

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("gmrf_enkf.lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def zeros(rows: int, dtype: type = np.float64) -> Floats:
    """A lane array whose rows start on cache lines."""
    memory: Floats = np.zeros((rows + 2) * WIDTH, dtype)
    first = -memory.ctypes.data % 64 // memory.itemsize
    return memory[first : first + rows * WIDTH].reshape(rows, WIDTH)


def pack(vectors: Any) -> Floats:
    """The lane array that holds up to WIDTH vectors. The last one fills the spare lanes."""
    packed = zeros(len(vectors[0]))
    np.stack([vectors[min(lane, len(vectors) - 1)] for lane in range(WIDTH)], axis=1, out=packed)
    return packed


def _element(context: Any, builder: Any, kind: Any, array: Any, indices: list[Any]) -> Any:
    view = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, view, indices, boundscheck=context.enable_boundscheck)


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    view = context.make_array(signature.args[0])(context, builder, values[0])
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        _element(context, builder, signature.args[0], values[0], [row, row.type(WIDTH - 1)])
    return builder.gep(builder.bitcast(view.data, _stored(signature.args[0]).as_pointer()), [row])


def _stored(kind: Any) -> Any:
    return _VECTOR if kind.dtype == types.float64 else ir.VectorType(ir.FloatType(), WIDTH)


def _widen(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    first = builder.insert_element(_VECTOR(None), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _is_matrix(kind: Any) -> bool:
    return (
        isinstance(kind, types.Array) and isinstance(kind.dtype, types.Float) and (kind.ndim, kind.layout) == (2, "C")
    )


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """array[row, :]"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fpext(builder.load(_row(context, builder, signature, values), align=4), _VECTOR)

    return (_LANES(array, row), generate) if _is_matrix(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """array[row, :] = value"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = builder.fptrunc(_widen(context, builder, value, values[2]), _stored(array))
        builder.store(stored, _row(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.void(array, row, value), generate) if _is_matrix(array) else None


@intrinsic
def load_column(_: Any, array: Any, column: Any) -> Any:
    """array[:, column], from an array with a row for each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index, result = context.cast(builder, values[1], column, types.intp), _VECTOR(None)
        for lane in range(WIDTH):
            value = builder.load(_element(context, builder, array, values[0], [index.type(lane), index]))
            result = builder.insert_element(result, value, ir.IntType(32)(lane))
        return result

    return (_LANES(array, column), generate) if _is_matrix(array) else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A scalar in every lane."""
    return _LANES(value), lambda context, builder, _, values: _widen(context, builder, value, values[0])


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """The square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"llvm.sqrt.v{WIDTH}f64"), values)

    return _LANES(_LANES), generate


@intrinsic
def if_above(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where left > right, and `otherwise` in the rest, which include NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, yes, no = (_widen(context, builder, *pair) for pair in zip(signature.args, values, strict=True))
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return _LANES(left, right, then, otherwise), generate


def _define(function: Callable[..., Any], instruction: str) -> None:
    def result_type(left: Any, right: Any) -> Any:
        known = all(kind == _LANES or isinstance(kind, types.Float | types.Integer) for kind in (left, right))
        return _LANES if known and _LANES in (left, right) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = (_widen(context, builder, *pair) for pair in zip(signature.args, values, strict=True))
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(function)(lambda _: result_type)
    for operand_types in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *operand_types)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)
