"""A Numba value that holds one number for each of eight series, so that a kernel reads like the scalar algorithm.

LLVM maps it to whatever vector unit the processor has. A C-contiguous float64 array whose last axis is the eight
lanes is addressed by the flat index of its other axes.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
# Compiled code calls an intrinsic without its first argument, which the declared type does not know.
_intrinsic: Any = intrinsic
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="htsdl_series_lanes")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_vector = _VectorType()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [builder.mul(index, index.type(LANES))]), _VECTOR.as_pointer())


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments as vectors, with a plain number repeated in every lane."""
    vectors = []
    for kind, value in zip(signature.args, arguments):
        if kind != _vector:
            number, value = context.cast(builder, value, kind, types.float64), _VECTOR(None)
            for lane in range(LANES):
                value = builder.insert_element(value, number, ir.IntType(32)(lane))
        vectors.append(value)
    return vectors


@_intrinsic
def get(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _vector(array, index), generate


@_intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, _vector), generate


@_intrinsic
def zero(typing: Any) -> Any:
    return _vector(), lambda *_: _VECTOR([0.0] * LANES)


@_intrinsic
def where_above(typing: Any, value: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `value > bound`, which is never so for NaN, and `otherwise` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, *results = _operands(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered(">", left, right), *results)

    return _vector(value, bound, then, otherwise), generate


def _arithmetic(instruction: str, *operators: Any) -> None:
    @_intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = _operands(context, builder, signature, arguments)
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return _vector(left, right), generate

    for each in operators:
        overload(each)(
            lambda left, right: (lambda left, right: apply(left, right)) if _vector in (left, right) else None
        )


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul)
_arithmetic("fdiv", operator.truediv)
