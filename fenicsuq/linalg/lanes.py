"""A Numba type for one number of each of several samples, which compiles to SIMD registers.

Numba does not reliably vectorise short loops over samples, nor keep their sums in registers. With this
type a kernel reads like scalar code, and LLVM maps it to AVX-512, AVX2 or NEON, whichever there is.
"""

import math
import operator
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fenicsuq.cache import digest
from fenicsuq.jit import (
    INNER,
    NO_ALLOCATION,
    PROCESSOR,
    BaseContext,
    DataModelManager,
    Signature,
    cached_jit,
    cgutils,
)
from fenicsuq.model import Array

LANES = 8  # doubles in a register of AVX-512, and in a cache line

HAS_AVX512 = "+avx512f" in PROCESSOR["features"] or os.environ.get("FENICSUQ_VECTOR_BITS") == "512"
"""Whether kernels take the shapes that suit AVX-512. LLVM splits its vectors for a processor without."""

type Width = tuple[int, ...]

type Intrinsic = tuple[Signature, Callable[..., ir.Value | None]]
"""What Numba wants of an intrinsic, which is given types: its signature, and what writes its code."""

WIDE = (0,) * LANES
NARROW = (0,)
"""Widths. They are tuples because a tuple's length is part of its type, and so known when compiling."""

OPTIONS = {**NO_ALLOCATION, "error_model": "numpy"}
subroutine = numba.njit(**INNER, **OPTIONS)
inlined = numba.njit(forceinline=True, **INNER, **OPTIONS)


def kernel(function: Callable[..., object]) -> Callable[..., Any]:
    """An entry from Python, whose machine code is cached.

    Its subroutines lie in other files, so it depends on all sources in its own folder and in this one.
    """
    folders = Path(__file__).parent, Path(function.__code__.co_filename).parent
    sources = [path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py"))]
    return cached_jit(depends_on=digest(sources, HAS_AVX512), **OPTIONS)(function)


def aligned_empty(*shape: int) -> Array:
    """An uninitialised array that starts on a cache line, so that no load of lanes straddles two."""
    size = math.prod(shape)
    memory = np.empty(size + LANES)
    start = -memory.ctypes.data % (8 * LANES) // 8
    return memory[start : start + size].reshape(shape)


def in_lanes(matrices: Array, width: int) -> tuple[Array, tuple[int, int]]:
    """The lanes of the first entry of (cells, entries, samples), and the steps to the next cell and entry.

    They are copied only if they do not lie in whole blocks; the last sample then fills the last block.
    """
    samples, (cell_bytes, entry_bytes, sample_bytes) = matrices.shape[-1], matrices.strides
    is_whole = not (samples % width or cell_bytes % (8 * width) or entry_bytes % (8 * width))
    if not (is_whole and matrices.dtype == np.float64 and (sample_bytes == 8 or width == 1)):
        padded = aligned_empty(*matrices.shape[:-1], samples + -samples % width)
        padded[..., :samples], padded[..., samples:] = matrices, matrices[..., -1:]
        matrices = padded
    return matrices[0, 0], (matrices.strides[0] // (8 * width), matrices.strides[1] // (8 * width))


def in_columns(vectors: Array, size: int, samples: int, width: int = LANES) -> Array:
    """A copy with one column for each sample, filled up to whole blocks."""
    columns = aligned_empty(size, samples + -samples % width)
    columns[:, :samples], columns[:, samples:] = np.reshape(vectors, (size, -1)), 0.0
    return columns


class Lanes(types.Type):
    def __init__(self, width: int):
        self.width = width
        super().__init__(f"Lanes{width}")


class LanesPointer(types.Type):
    """Supports `pointer[i]`, `pointer[i] = value` and `pointer + i`, without bounds checks."""

    def __init__(self, width: int):
        self.width = width
        super().__init__(f"LanesPointer{width}")

    if TYPE_CHECKING:

        def __add__(self, offset: int | np.integer) -> "LanesPointer": ...


def _vector(width: int) -> ir.VectorType:
    return ir.VectorType(ir.DoubleType(), width)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Lanes):
        super().__init__(manager, kind, _vector(kind.width))


@register_model(LanesPointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: LanesPointer):
        super().__init__(manager, kind, _vector(kind.width).as_pointer())


def _spread(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, width: int
) -> ir.Value:
    """Lanes as they are, and a number or a single lane copied to every lane."""
    blank, index = ir.Constant(_vector(width), ir.Undefined), ir.IntType(32)
    if isinstance(kind, Lanes):
        if kind.width == width:
            return value
        value, kind = builder.extract_element(value, index(0)), types.float64
    first = builder.insert_element(blank, context.cast(builder, value, kind, types.float64), index(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(index, width), None))


def _call_llvm(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    vector = values[0].type
    signature = ir.FunctionType(vector, [vector] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{vector.count}f64")
    return builder.call(function, values)


def _data(context: BaseContext, builder: ir.IRBuilder, kind: types.Array, array: ir.Value) -> ir.Value:
    return context.make_array(kind)(context, builder, array).data


def _widest(*kinds: types.Type) -> Lanes | None:
    return max((kind for kind in kinds if isinstance(kind, Lanes)), key=lambda kind: kind.width, default=None)


def _lanewise(build: Callable[..., ir.Value], *kinds: types.Type) -> Intrinsic:
    """The typing and the code of an operation on lanes, any of whose operands may be a plain number."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        width = signature.return_type.width
        return build(
            builder, *(_spread(context, builder, *pair, width) for pair in zip(values, kinds, strict=True))
        )

    return next(kind for kind in kinds if isinstance(kind, Lanes))(*kinds), generate


@intrinsic
def lanes_of(_: object, array: types.Array, width: types.UniTuple) -> Intrinsic:
    """A pointer to the array's memory, in steps of `len(width)` numbers. The array must outlive it."""
    pointer = _vector(len(width)).as_pointer()
    return LanesPointer(len(width))(array, width), lambda context, builder, _, values: builder.bitcast(
        _data(context, builder, array, values[0]), pointer
    )


@intrinsic
def numbers_of(_: object, array: types.Array) -> Intrinsic:
    """A pointer to the array's entries one by one, which spares the test for a negative index."""
    signature = types.CPointer(array.dtype)(array)
    return signature, lambda context, builder, _, values: _data(context, builder, array, values[0])


@intrinsic
def spaced(_: object, address: types.Integer, step: types.Integer, width: types.UniTuple) -> Intrinsic:
    """The lanes of the numbers that lie `step` apart, from an address on."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        start = builder.inttoptr(values[0], ir.DoubleType().as_pointer())
        lanes = ir.Constant(_vector(len(width)), ir.Undefined)
        for lane in map(ir.IntType(64), range(len(width))):
            number = builder.load(builder.gep(start, [builder.mul(lane, values[1])]))
            lanes = builder.insert_element(lanes, number, lane)
        return lanes

    return Lanes(len(width))(types.int64, types.int64, width), generate


@intrinsic
def call_loop(
    _: object, address: types.Integer, count: types.Integer, pointers: types.BaseTuple
) -> Intrinsic:
    """Call the machine code `loop(count, *pointers)`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> None:
        arguments = [values[1], *cgutils.unpack_tuple(builder, values[2])]
        prototype = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), arguments)

    return types.void(types.int64, types.int64, pointers), generate


@intrinsic
def any_positive(_: object, x: Lanes) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        positive, bits = builder.fcmp_ordered(">", values[0], values[0].type(None)), ir.IntType(x.width)
        return builder.icmp_unsigned("!=", builder.bitcast(positive, bits), bits(0))

    return types.boolean(x), generate


@intrinsic
def filled(_: object, like: Lanes | LanesPointer, number: types.Type) -> Intrinsic:
    """A number in every lane, as wide as `like`, which is lanes or a pointer to them."""
    signature = Lanes(like.width)(like, number)
    return signature, lambda context, builder, _, values: _spread(
        context, builder, values[1], number, like.width
    )


@intrinsic
def sqrt(_: object, x: Lanes) -> Intrinsic:
    return _lanewise(lambda builder, value: _call_llvm(builder, "sqrt", value), x)


@intrinsic
def magnitude(_: object, x: Lanes) -> Intrinsic:
    return _lanewise(lambda builder, value: _call_llvm(builder, "fabs", value), x)


@intrinsic
def where_less(
    _: object, left: types.Type, right: types.Type, then: types.Type, otherwise: types.Type
) -> Intrinsic:
    """Lane by lane, `then if left < right else otherwise`. NaN is less than nothing."""

    def build(
        builder: ir.IRBuilder, left: ir.Value, right: ir.Value, then: ir.Value, otherwise: ir.Value
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return _lanewise(build, left, right, then, otherwise)


def _define_arithmetic(instruction: str, symbol: Callable[..., object]) -> None:
    @type_callable(symbol)
    def result_type(_: object) -> Callable[..., types.Type | None]:
        return lambda left, right: _widest(left, right)

    @lower_builtin(symbol, Lanes, Lanes)
    @lower_builtin(symbol, Lanes, types.Number)
    @lower_builtin(symbol, types.Number, Lanes)
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        # "contract" lets a product and a sum fuse into one instruction.
        _, write = _lanewise(partial(getattr(ir.IRBuilder, instruction), flags=["contract"]), *signature.args)
        return write(context, builder, signature, values)


for _instruction, _name in {"fadd": "add", "fsub": "sub", "fmul": "mul", "fdiv": "truediv"}.items():
    _define_arithmetic(_instruction, getattr(operator, _name))
    _define_arithmetic(_instruction, getattr(operator, f"i{_name}"))


@type_callable(operator.add)
def _type_of_advance(_: object) -> Callable[..., types.Type | None]:
    return lambda pointer, offset: pointer if isinstance(pointer, LanesPointer) else None


@type_callable(operator.getitem)
def _type_of_load(_: object) -> Callable[..., types.Type | None]:
    return lambda pointer, offset: Lanes(pointer.width) if isinstance(pointer, LanesPointer) else None


@type_callable(operator.setitem)
def _type_of_store(_: object) -> Callable[..., types.Type | None]:
    return lambda pointer, offset, value: types.void if isinstance(pointer, LanesPointer) else None


@lower_builtin(operator.add, LanesPointer, types.Integer)
def _advance(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    offset = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(values[0], [offset], inbounds=True)


@lower_builtin(operator.getitem, LanesPointer, types.Integer)
def _load(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    return builder.load(_advance(context, builder, signature, values), align=8)


@lower_builtin(operator.setitem, LanesPointer, types.Integer, types.Any)
def _store(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    value = _spread(context, builder, values[2], signature.args[2], signature.args[0].width)
    builder.store(value, _advance(context, builder, signature, values), align=8)
    return context.get_dummy_value()
