"""A 64-byte vector type for Numba, with one series, or one pair of them, in each lane.

Left to itself LLVM vectorises such loops at half the width of AVX-512, if at all, and rounds differently in its scalar
remainders. Explicit vectors are split to fit whatever unit the machine has, and treat every lane alike, so a lane's
result does not depend on its neighbours. Memory is counted in vectors, and reached through aligned pointers (`load`
and `store`) or through arrays whose last axis is the lanes (`get` and `put`). A plain number stands for itself in every
lane.

Numba's cache does not notice a change here: touch each file of kernels after one.
"""

import math
import operator
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

VECTOR_BYTES = 64
LANES = VECTOR_BYTES // 8
"""Of float64."""

# Callers leave out the first parameter of an intrinsic, which its declared type does not allow for.
_intrinsic: Any = intrinsic

# By the number of bits. With AVX-512 the processor is told to flush subnormals, which are slow. Elsewhere they are kept
# away by counting a term as at most this many binary places below the largest, and a negligible weight as zero.
_DEEPEST_SHIFT = {32: -72.0, 64: -300.0}
_NEGLIGIBLE = {32: 2.0**-36, 64: 2.0**-200}
_FLUSH_TO_ZERO = 0x8000
_FRACTION_BITS = {32: 23, 64: 52}
_EXPONENT_BIAS = {32: 127, 64: 1023}


class Lanes(types.Type):
    """As many floats as fill a vector."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def _has_avx512(context: Any) -> bool:
    return {"+avx512f", "+avx512dq"} <= set(context.codegen().magic_tuple()[2].split(","))


class _Emitter:
    """Writes LLVM instructions on vectors of one type."""

    def __init__(self, context: Any, builder: Any, lanes: Lanes) -> None:
        self.builder, self.bits, self.count = builder, lanes.dtype.bitwidth, lanes.count
        self.floats = context.get_value_type(lanes)
        self.integers = ir.VectorType(ir.IntType(self.bits), self.count)
        self.has_avx512 = _has_avx512(context)

    def real(self, value: float) -> Any:
        return ir.Constant(self.floats, [float(value)] * self.count)

    def integer(self, value: int) -> Any:
        return ir.Constant(self.integers, [value] * self.count)

    def repeated(self, number: Any) -> Any:
        index = ir.IntType(32)
        first = self.builder.insert_element(self.floats(ir.Undefined), number, index(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(index, self.count)(None))

    def call(self, name: str, *arguments: Any) -> Any:
        signature = ir.FunctionType(self.floats, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), arguments)

    def generic(self, name: str, *arguments: Any) -> Any:
        return self.call(f"llvm.{name}.v{self.count}f{self.bits}", *arguments)

    def avx512(self, name: str, *arguments: Any) -> Any:
        every_lane, current_rounding = ir.IntType(self.count)(-1), ir.IntType(32)(4)
        name = f"llvm.x86.avx512.mask.{name}.{'ps' if self.bits == 32 else 'pd'}.512"
        return self.call(name, *arguments, arguments[0], every_lane, current_rounding)

    def transposed(self, rows: list[Any]) -> list[Any]:
        """Transpose a square block by interleaving its two halves, once for each bit of an index."""
        half, indices = self.count // 2, ir.VectorType(ir.IntType(32), self.count)
        masks = [indices([start + k // 2 + k % 2 * self.count for k in range(self.count)]) for start in (0, half)]
        for _ in range(half.bit_length()):
            rows = [self.builder.shuffle_vector(rows[k], rows[k + half], mask) for k in range(half) for mask in masks]
        return rows

    def lane_addresses(self, flat: Any, starts: Any, index: Any) -> list[Any]:
        builder = self.builder
        offsets = [builder.add(builder.load(builder.gep(starts, [index.type(k)])), index) for k in range(self.count)]
        return [builder.bitcast(builder.gep(flat, [offset]), self.floats.as_pointer()) for offset in offsets]

    def larger(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def vector_at(self, pointer: Any, index: Any) -> Any:
        return self.builder.gep(self.builder.bitcast(pointer, self.floats.as_pointer()), [index])


def _lanewise(emit: Callable[..., Any], function: Any = None) -> Any:
    """Make `function`, by default `emit` itself, callable on vectors in compiled code, as `emit` writes it."""
    function = function or emit

    def typer(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Any:
        kinds = {kind for kind in (a, b, c, d) if kind is not None and not isinstance(kind, types.Float)}
        return kind if len(kinds) == 1 and isinstance(kind := kinds.pop(), Lanes) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = signature.return_type
        out = _Emitter(context, builder, lanes)
        vectors = [
            value if kind == lanes else out.repeated(context.cast(builder, value, kind, lanes.dtype))
            for kind, value in zip(signature.args, arguments)
        ]
        return emit(out, *vectors)

    type_callable(function)(lambda context: typer)
    for kinds in product((Lanes, types.Float), repeat=emit.__code__.co_argcount - 1):
        if Lanes in kinds:
            lower_builtin(function, *kinds)(lower)
    return function


_lanewise(lambda out, a, b: out.builder.fadd(a, b), operator.add)
_lanewise(lambda out, a, b: out.builder.fadd(a, b), operator.iadd)
_lanewise(lambda out, a, b: out.builder.fsub(a, b), operator.sub)
_lanewise(lambda out, a, b: out.builder.fsub(a, b), operator.isub)
_lanewise(lambda out, a, b: out.builder.fmul(a, b), operator.mul)
_lanewise(lambda out, a, b: out.builder.fdiv(a, b), operator.truediv)
_lanewise(lambda out, a: out.generic("fabs", a), abs)


@_lanewise
def multiply_add(out: _Emitter, a: Any, b: Any, c: Any) -> Any:
    """Return `a * b + c`."""
    return out.generic("fmuladd", a, b, c)


@_lanewise
def larger(out: _Emitter, a: Any, b: Any) -> Any:
    """Return the maximum."""
    return out.larger(a, b)


@_lanewise
def smaller(out: _Emitter, a: Any, b: Any) -> Any:
    """Return the minimum."""
    return out.builder.select(out.builder.fcmp_ordered("<", a, b), a, b)


@_lanewise
def where_above(out: _Emitter, value: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where `value > bound`, which is never so for NaN, and `otherwise` in the rest."""
    return out.builder.select(out.builder.fcmp_ordered(">", value, bound), then, otherwise)


@_lanewise
def fraction_of(out: _Emitter, a: Any) -> Any:
    """Return `a` less the nearest whole number."""
    if out.has_avx512:
        return out.avx512("reduce", a, ir.IntType(32)(0))
    return out.builder.fsub(a, out.generic("rint", a))


@_lanewise
def flushed(out: _Emitter, a: Any) -> Any:
    """Return a weight, or zero where it is negligible."""
    if out.has_avx512:
        return a
    return out.builder.select(out.builder.fcmp_ordered(">", a, out.real(_NEGLIGIBLE[out.bits])), a, out.real(0))


@_lanewise
def exp2_fraction(out: _Emitter, a: Any) -> Any:
    """Return `2 ** a` for `|a| <= 1/2`, to rounding, and exactly 1 at 0."""
    if out.bits == 32:
        nodes = np.linspace(-0.5, 0.5, 100)
        fit = np.polynomial.polynomial.polyfit(nodes, np.exp2(nodes) - 1, [1, 2, 3, 4, 5], w=np.exp2(-nodes))
        coefficients = [1.0, *fit[1:]]
    else:
        coefficients = [math.log(2) ** power / math.factorial(power) for power in range(14)]
    result = out.real(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = out.generic("fmuladd", result, a, out.real(coefficient))
    return result


@_lanewise
def shifted(out: _Emitter, a: Any, places: Any) -> Any:
    """Return `a * 2 ** places` for whole `places <= 0`, which may be minus infinity."""
    if out.has_avx512:
        return out.avx512("scalef", a, places)
    builder, fraction_bits = out.builder, _FRACTION_BITS[out.bits]
    places = out.larger(places, out.real(_DEEPEST_SHIFT[out.bits]))
    # Adding 2 ** fraction_bits leaves a whole number in the lowest bits, from where it moves to the exponent's field.
    biased = builder.bitcast(builder.fadd(places, out.real(2**fraction_bits + _EXPONENT_BIAS[out.bits])), out.integers)
    return builder.fmul(a, builder.bitcast(builder.shl(biased, out.integer(fraction_bits)), out.floats))


@_lanewise
def mantissa_of(out: _Emitter, a: Any) -> Any:
    """Return positive `a` scaled by a power of two into [1, 2)."""
    if out.has_avx512:
        return out.avx512("getmant", a, ir.IntType(32)(0))
    builder, fraction_bits = out.builder, _FRACTION_BITS[out.bits]
    fraction = builder.and_(builder.bitcast(a, out.integers), out.integer(2**fraction_bits - 1))
    return builder.bitcast(builder.or_(fraction, out.integer(_EXPONENT_BIAS[out.bits] << fraction_bits)), out.floats)


@_lanewise
def exponent_of(out: _Emitter, a: Any) -> Any:
    """Return `floor(log2(a))` for positive `a`."""
    if out.has_avx512:
        return out.avx512("getexp", a)
    builder = out.builder
    field = builder.lshr(builder.bitcast(a, out.integers), out.integer(_FRACTION_BITS[out.bits]))
    return builder.sitofp(builder.sub(field, out.integer(_EXPONENT_BIAS[out.bits])), out.floats)


@_intrinsic
def load(typing: Any, pointer: Any, index: Any) -> Any:
    """Return the vector at `index`."""
    lanes = Lanes(pointer.dtype)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_Emitter(context, builder, lanes).vector_at(*arguments), align=VECTOR_BYTES)

    return lanes(pointer, types.intp), lower


@_intrinsic
def store(typing: Any, pointer: Any, index: Any, lanes: Any) -> Any:
    """Write the vector at `index`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _Emitter(context, builder, lanes).vector_at(*arguments[:2]), align=VECTOR_BYTES)

    return types.void(pointer, types.intp, lanes), lower


def _in_array(context: Any, builder: Any, array: Any, arguments: Any) -> Any:
    data = context.make_array(array)(context, builder, arguments[0]).data
    return _Emitter(context, builder, Lanes(array.dtype)).vector_at(data, arguments[1])


@_intrinsic
def get(typing: Any, array: Any, index: Any) -> Any:
    """Return the vector of a contiguous array at the flat `index` of all its axes but the last."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_in_array(context, builder, array, arguments), align=array.dtype.bitwidth // 8)

    return Lanes(array.dtype)(array, types.intp), lower


@_intrinsic
def put(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Do the reverse of `get`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _in_array(context, builder, array, arguments), align=array.dtype.bitwidth // 8)

    return types.void(array, types.intp, Lanes(array.dtype)), lower


@_intrinsic
def zero(typing: Any) -> Any:
    """Return float64 zeros."""
    lanes = Lanes(types.float64)
    return lanes(), lambda context, builder, *_: _Emitter(context, builder, lanes).real(0)


@_intrinsic
def pack_block(typing: Any, packed: Any, flat: Any, starts: Any, index: Any) -> Any:
    """Set lane k of the vectors from `index` on to `flat[starts[k] + index:]`, for as many vectors as lanes."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out = _Emitter(context, builder, Lanes(packed.dtype))
        rows = [builder.load(source, align=1) for source in out.lane_addresses(*arguments[1:])]
        for k, vector in enumerate(out.transposed(rows)):
            target = out.vector_at(arguments[0], builder.add(arguments[3], arguments[3].type(k)))
            builder.store(vector, target, align=1)

    return types.void(packed, flat, starts, types.intp), lower


@_intrinsic
def unpack_block(typing: Any, packed: Any, flat: Any, starts: Any, index: Any) -> Any:
    """Do the reverse of `pack_block`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out = _Emitter(context, builder, Lanes(packed.dtype))
        sources = [
            out.vector_at(arguments[0], builder.add(arguments[3], arguments[3].type(k))) for k in range(out.count)
        ]
        rows = out.transposed([builder.load(source, align=1) for source in sources])
        for vector, target in zip(rows, out.lane_addresses(*arguments[1:])):
            builder.store(vector, target, align=1)

    return types.void(packed, flat, starts, types.intp), lower


@_intrinsic
def flush_subnormals(typing: Any, wanted: Any) -> Any:
    """On x86, set whether this thread flushes subnormal results to zero, and return whether it did."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not context.codegen().magic_tuple()[0].startswith("x86_64"):
            return arguments[0]
        word = ir.IntType(32)
        register = cgutils.alloca_once(builder, word)

        def transfer(name: str) -> None:
            function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
            function = cgutils.get_or_insert_function(builder.module, function_type, name)
            builder.call(function, [builder.bitcast(register, cgutils.voidptr_t)])

        transfer("llvm.x86.sse.stmxcsr")
        before = builder.load(register)
        flag = builder.select(arguments[0], word(_FLUSH_TO_ZERO), word(0))
        builder.store(builder.or_(builder.and_(before, word(~_FLUSH_TO_ZERO)), flag), register)
        transfer("llvm.x86.sse.ldmxcsr")
        return builder.icmp_unsigned("!=", builder.and_(before, word(_FLUSH_TO_ZERO)), word(0))

    return types.boolean(types.boolean), lower


@_intrinsic
def filled(typing: Any, pointer: Any, value: Any) -> Any:
    """Return `value` in every lane, in the precision of `pointer`."""
    lanes = Lanes(pointer.dtype)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _Emitter(context, builder, lanes).repeated(arguments[1])

    return lanes(pointer, pointer.dtype), lower


@_intrinsic
def lane_count(typing: Any, pointer: Any) -> Any:
    """Return the number of lanes in the precision of `pointer`, as a constant."""
    count = Lanes(pointer.dtype).count
    return types.intp(pointer), lambda context, *_: context.get_constant(types.intp, count)


@_intrinsic
def address(typing: Any, array: Any) -> Any:
    """Return a pointer to a contiguous array, which the caller must keep alive."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), lower


@_intrinsic
def ahead(typing: Any, pointer: Any, vectors: Any) -> Any:
    """Return `pointer` moved on by a number of vectors."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        moved = _Emitter(context, builder, Lanes(pointer.dtype)).vector_at(*arguments)
        return builder.bitcast(moved, arguments[0].type)

    return pointer(pointer, types.intp), lower


@_intrinsic
def take_ticket(typing: Any, counter: Any) -> Any:
    """Return the integer behind a pointer and add one to it, atomically."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", arguments[0], context.get_constant(counter.dtype, 1), "monotonic")

    return counter.dtype(counter), lower
