"""A vector of sixteen floats for Numba code.

Numba's own vectoriser does not keep several accumulators in registers, which the kernel needs.
These operations are plain LLVM vector instructions, which LLVM lowers to whatever the processor
has (AVX-512, AVX2, NEON). None of them checks bounds.
"""

# Numba wants a parameter for each argument, also where its type is fixed.
# ruff: noqa: ARG001

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.datamodel.manager import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing.templates import Signature
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
COLUMNS = 8
_FEATURES = getattr(config, "CPU_FEATURES", None)  # These overrule those of the processor.
HAS_AVX512 = "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES)
Vector: TypeAlias = Any  # sixteen floats; the type exists only inside compiled code
Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]  # its types, and its code builder


class Lanes(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype, self.bits = dtype, 32 if dtype == types.float32 else 64
        super().__init__(name=f"daskwfcm.Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: Lanes) -> None:
        scalar = manager.lookup(numba_type.dtype).get_value_type()
        super().__init__(manager, numba_type, ir.VectorType(scalar, LANES))


def aligned_zeros(size: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + LANES)
    start = -(spare.ctypes.data // 8) % 8
    return spare[start : start + size]


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    array_type: types.Array,
    array: ir.Value,
    index: ir.Value,
    count: int = LANES,
) -> ir.Value:
    data = context.make_array(array_type)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(array_type.dtype), count)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def call(builder: ir.IRBuilder, name: str, returns: ir.Type, args: Sequence[ir.Value]) -> ir.Value:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _converted(
    context: BaseContext,
    builder: ir.IRBuilder,
    vector: ir.Value,
    source: types.Type,
    target: types.Type,
) -> ir.Value:
    if source == target:
        return vector
    convert = builder.fpext if target == types.float64 else builder.fptrunc
    return convert(vector, context.get_value_type(Lanes(target)))


def _load(_typing: TypingContext, array: types.Array, index: types.Type) -> Intrinsic:
    def build(
        context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, array, *args), align=4)

    return Lanes(array.dtype)(array, types.intp), build


def _store(
    _typing: TypingContext, array: types.Array, index: types.Type, value: Lanes
) -> Intrinsic:
    def build(
        context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        vector = _converted(context, builder, args[2], value.dtype, array.dtype)
        builder.store(vector, _address(context, builder, array, *args[:2]), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, value), build


def _wide(_typing: TypingContext, value: Lanes) -> Intrinsic:
    def build(
        context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _converted(context, builder, args[0], value.dtype, types.float64)

    return Lanes(types.float64)(value), build


def _zeros(_typing: TypingContext, array: types.Array) -> Intrinsic:
    kind = Lanes(array.dtype)
    return kind(array), lambda context, *_: context.get_constant_null(kind)


def _shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


def _splat(_typing: TypingContext, value: types.Type) -> Intrinsic:
    dtype = value if value == types.float32 else types.float64

    def build(
        _context: BaseContext,
        builder: ir.IRBuilder,
        _signature: Signature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        empty = ir.Constant(ir.VectorType(args[0].type, LANES), ir.Undefined)
        first = builder.insert_element(empty, args[0], ir.IntType(32)(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return Lanes(dtype)(dtype), build


def _transpose(
    _typing: TypingContext,
    array: types.Array,
    start: types.Type,
    stride: types.Type,
    out: types.Array,
    at: types.Type,
) -> Intrinsic:
    def build(
        context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        source, first, step, target, offset = args

        def row(number: int) -> ir.Value:
            index = builder.add(first, builder.mul(step, step.type(number)))
            return builder.load(_address(context, builder, array, source, index, COLUMNS), align=4)

        # Two 8 × 8 squares side by side. Each round swaps one bit of row and column number.
        rows = [_shuffle(builder, row(r), row(r + 8), list(range(LANES))) for r in range(8)]
        for bit in (1, 2, 4):
            low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
            high = [LANES + lane if lane & bit else lane + bit for lane in range(LANES)]
            rows = [
                _shuffle(builder, rows[r & ~bit], rows[r | bit], high if r & bit else low)
                for r in range(8)
            ]
        for number, column in enumerate(rows):
            index = builder.add(offset, offset.type(number * LANES))
            address = _address(context, builder, out, target, index)
            converted = _converted(context, builder, column, array.dtype, out.dtype)
            builder.store(converted, address, align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp, out, types.intp), build


def _prefetch(_typing: TypingContext, array: types.Array, index: types.Type) -> Intrinsic:
    def build(
        context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        read, second_level, data = map(ir.IntType(32), (0, 2, 1))
        call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, read, second_level, data])
        return context.get_dummy_value()

    return types.void(array, types.intp), build


def _fma(_typing: TypingContext, a: Lanes, b: Lanes, c: Lanes) -> Intrinsic:
    def build(
        _context: BaseContext,
        builder: ir.IRBuilder,
        _signature: Signature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        return call(builder, f"llvm.fmuladd.v{LANES}f{a.bits}", args[0].type, args)

    return a(a, a, a), build


def _sqrt(_typing: TypingContext, a: Lanes) -> Intrinsic:
    def build(
        _context: BaseContext,
        builder: ir.IRBuilder,
        _signature: Signature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        return call(builder, f"llvm.sqrt.v{LANES}f{a.bits}", args[0].type, args)

    return a(a), build


def _if_less(
    _typing: TypingContext, a: Lanes, b: Lanes, then: Lanes, otherwise: Lanes
) -> Intrinsic:
    def build(
        _context: BaseContext,
        builder: ir.IRBuilder,
        _signature: Signature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", *args[:2]), *args[2:])

    return then(a, a, then, then), build


def _all_at_most(_typing: TypingContext, a: Lanes, b: Lanes) -> Intrinsic:
    def build(
        _context: BaseContext,
        builder: ir.IRBuilder,
        _signature: Signature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        bits = builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(LANES))
        return builder.icmp_unsigned("==", bits, bits.type(2**LANES - 1))

    return types.boolean(a, a), build


def _lanewise(combine: Callable[..., ir.Value]) -> Any:
    def typed(_typing: TypingContext, a: Lanes, b: Lanes) -> Intrinsic:
        return a(a, a), lambda _context, builder, _signature, args: combine(builder, *args)

    return intrinsic(typed)


def _define(symbol: Callable[..., object], instruction: Callable[..., ir.Value]) -> None:
    apply = _lanewise(instruction)

    @overload(symbol)
    def _(a: Any, b: Any) -> Any:
        if not isinstance(a, Lanes) or a != b:
            return None

        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation


load: Any = intrinsic(_load)  # load(array, flat index), in the array's precision
store: Any = intrinsic(_store)  # store(array, flat index, lanes)
wide: Any = intrinsic(_wide)  # to float64
zeros: Any = intrinsic(_zeros)  # zeros(array), in the array's precision
splat: Any = intrinsic(_splat)  # one number in every lane
fma: Any = intrinsic(_fma)  # a * b + c
sqrt: Any = intrinsic(_sqrt)
if_less: Any = intrinsic(_if_less)  # if_less(a, b, then, otherwise); NaN gives otherwise
all_at_most: Any = intrinsic(_all_at_most)  # all_at_most(a, b); NaN gives false
prefetch: Any = intrinsic(_prefetch)  # prefetch(array, flat index); safe past the end
# transpose(array, start, stride, out, at): 16 rows of 8 values become 8 vectors in out's precision
transpose: Any = intrinsic(_transpose)
_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
