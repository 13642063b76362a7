"""Explicit vectors for Numba kernels.

A `Vector` is a fixed number of lanes that behaves like a number: ``a * b + 1.0`` works lane by lane. LLVM
splits it into whatever registers the CPU has, so the same kernel runs on AVX-512, AVX2, SSE and NEON.
Only `lookup`, `pick` and `permute` name the instructions of a CPU, and the first has a portable route.

Arrays are addressed as flat memory, without negative indices. ``NUMBA_BOUNDSCHECK=1`` checks every access.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numpy.typing import DTypeLike

from tomorecon.arrays import Array
from tomorecon.errors.checks import unsupported_release

try:
    from numba.core import cgutils
    from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
except ImportError as error:
    raise unsupported_release("numba", numba.__version__, "the low-level extension API") from error

Lanes: TypeAlias = Any  # a `Vector` value, as a kernel's annotations name it


def _cpu_features() -> list[str]:
    """Return the features that Numba compiles for: those that its settings name, or else this CPU's."""
    if numba.config.CPU_FEATURES is not None:
        return numba.config.CPU_FEATURES.split(",")
    try:
        features = binding.get_host_cpu_features().flatten().split(",")
    except RuntimeError:  # LLVM cannot tell on some systems
        return []
    return [each for each in features if numba.config.ENABLE_AVX or not each.startswith("+avx")]


_FEATURES = _cpu_features()
_NEON = binding.get_process_triple().startswith(("aarch64-", "arm64-"))  # which every 64-bit ARM has
# The float32 lanes that can be permuted in registers by a variable index, or 0 if we know of no way.
PERMUTE_WIDTH = 16 if "+avx512f" in _FEATURES else 8 if "+avx2" in _FEATURES or _NEON else 0
TILE = 16  # the side of the square that `transpose_tile` moves
_I32 = ir.IntType(32)


def aligned_empty(size: int, dtype: DTypeLike) -> Array:
    """Return a flat array that starts on a cache line, so that no whole vector in it straddles two."""
    raw = np.empty(size + 64, dtype)
    start = -raw.__array_interface__["data"][0] % 64 // raw.itemsize
    return raw[start : start + size]


class Vector(types.Type):
    """The Numba type of `width` numbers held together."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _shuffle(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_I32, len(order)), order))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if given == vector:
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, given, vector.dtype), _I32(0))
    return _shuffle(builder, first, blank, [0] * vector.width)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, width: int) -> Any:
    view = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(width - 1))):
            with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", end, view.nitems)):
                context.call_conv.return_user_exc(builder, IndexError, ("vector access is out of bounds",))
    vector = ir.VectorType(context.get_value_type(kind.dtype), width)
    return builder.bitcast(builder.gep(view.data, [index]), vector.as_pointer())


def _load(context: Any, builder: Any, kind: Any, array: Any, index: Any, width: int) -> Any:
    return builder.load(_address(context, builder, kind, array, index, width), align=4)


def _store(context: Any, builder: Any, kind: Any, array: Any, index: Any, value: Any) -> None:
    builder.store(value, _address(context, builder, kind, array, index, value.type.count), align=4)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _lanewise(function: Callable[..., Any], floats: Any = None, integers: Any = None) -> None:
    """Teach `function` to take two vectors, or a vector and a number."""

    @type_callable(function)
    def typing(_: Any) -> Any:
        return lambda left, right: next((side for side in (left, right) if isinstance(side, Vector)), None)

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = signature.return_type
        sides = [_broadcast(context, builder, *side, vector) for side in zip(values, signature.args, strict=True)]
        return (floats if isinstance(vector.dtype, types.Float) else integers)(builder, *sides)

    for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *operands)(lowering)


def _fusable(name: str) -> Any:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _pick(comparison: str) -> Any:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _indicator(comparison: str) -> Any:
    """Comparisons give 0.0 or 1.0, ready to be multiplied with."""
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(comparison, a, b), a.type)


def maximum(left: Lanes, right: Lanes) -> Lanes:
    """Return the larger value in each lane."""
    raise TypeError("for compiled kernels only")


def minimum(left: Lanes, right: Lanes) -> Lanes:
    """Return the smaller value in each lane."""
    raise TypeError("for compiled kernels only")


_lanewise(operator.add, _fusable("fadd"), ir.IRBuilder.add)
_lanewise(operator.sub, _fusable("fsub"), ir.IRBuilder.sub)
_lanewise(operator.mul, _fusable("fmul"), ir.IRBuilder.mul)
_lanewise(operator.truediv, ir.IRBuilder.fdiv)
_lanewise(operator.gt, _indicator(">"))
_lanewise(operator.lt, _indicator("<"))
_lanewise(operator.and_, integers=ir.IRBuilder.and_)
_lanewise(operator.or_, integers=ir.IRBuilder.or_)
_lanewise(operator.rshift, integers=ir.IRBuilder.lshr)
_lanewise(maximum, _pick(">"))
_lanewise(minimum, _pick("<"))


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """Return ``array[index : index + width]``. `width` must be a constant."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _load(context, builder, array, values[0], values[1], width.literal_value)

    return Vector(array.dtype, width.literal_value)(array, types.intp, width), emit


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """Return ``array[index]``, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_load(context, builder, array, values[0], values[1], 1), _I32(0))

    return array.dtype(array, types.intp), emit


@intrinsic
def convert(_: Any, vector: Any, like: Any) -> Any:
    """Return float lanes in the number type of the array `like`, which is no wider."""
    result = Vector(like.dtype, vector.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cast = builder.fptrunc if isinstance(like.dtype, types.Float) else builder.fptosi
        return values[0] if result == vector else cast(values[0], context.get_value_type(result))

    return result(vector, like), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write `vector` to ``array[index:]``, which must have the same number type."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _store(context, builder, array, *values)

    return (types.void(array, types.intp, vector), emit) if vector.dtype == array.dtype else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start bringing ``array[index]`` into the cache. It is only a hint, so any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [builder.bitcast(place, cgutils.voidptr_t), _I32(0), _I32(2), _I32(1)])

    return types.void(array, types.intp), emit


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """Return one lane as a number."""
    return vector.dtype(vector, types.intp), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic(prefer_literal=True)
def zeros(_: Any, like: Any, width: Any) -> Any:
    """Return `width` zeros of the number type of the array `like`."""
    vector = Vector(like.dtype, width.literal_value)
    return vector(like, width), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic(prefer_literal=True)
def ramp(_: Any, width: Any) -> Any:
    """Return 0.0, 1.0, ... as `width` float64 lanes."""
    vector = Vector(types.float64, width.literal_value)
    steps = [float(step) for step in range(vector.width)]
    return vector(width), lambda context, *_: context.get_value_type(vector)(steps)


@intrinsic
def floor(_: Any, vector: Any) -> Any:
    """Round each lane down."""
    name = f"llvm.floor.v{vector.width}f{vector.dtype.bitwidth}"
    return vector(vector), lambda context, builder, signature, values: _call(builder, name, values[0])


@intrinsic
def swap_pairs(_: Any, vector: Any) -> Any:
    """Exchange each even lane with the next: the real and imaginary parts of complex numbers."""
    order = [index ^ 1 for index in range(vector.width)]
    return vector(vector), lambda context, builder, signature, values: _shuffle(builder, values[0], values[0], order)


@intrinsic
def zipped(_: Any, even: Any, odd: Any) -> Any:
    """Return the lanes of two vectors in turn, as one of twice the width."""
    order = [side * even.width + index for index in range(even.width) for side in (0, 1)]
    result = Vector(even.dtype, 2 * even.width)
    return result(even, odd), lambda context, builder, _, values: _shuffle(builder, values[0], values[1], order)


@intrinsic(prefer_literal=True)
def load_pairs(_: Any, array: Any, places: Any, first: Any, width: Any) -> Any:
    """Return ``array[at]`` and ``array[at + 1]`` as two vectors, for ``at = places[first : first + width]``."""
    count, half = width.literal_value, Vector(array.dtype, width.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = []
        # In this order, x86 sorts the pairs without crossing between the halves of a register.
        order = [index & ~6 | index >> 1 & 2 | index << 1 & 4 for index in range(count)]
        for index in order:
            at = _load(context, builder, places, values[1], builder.add(values[2], values[2].type(index)), 1)
            at = builder.sext(builder.extract_element(at, _I32(0)), values[2].type)
            parts.append(_load(context, builder, array, values[0], at, 2))
        while len(parts) > 1:
            both = list(range(2 * parts[0].type.count))
            parts = [_shuffle(builder, parts[at], parts[at + 1], both) for at in range(0, len(parts), 2)]
        sides = [_shuffle(builder, parts[0], parts[0], [2 * index + side for index in order]) for side in (0, 1)]
        return context.make_tuple(builder, signature.return_type, sides)

    return types.UniTuple(half, 2)(array, places, types.intp, width), emit


@intrinsic
def bits_as_float(_: Any, vector: Any) -> Any:
    """Read int32 lanes as the float32 numbers with the same bits."""
    result = Vector(types.float32, vector.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(vector), emit


@intrinsic(prefer_literal=True)
def lookup(_: Any, array: Any, base: Any, index: Any, windows: Any) -> Any:
    """Return ``array[base + index]`` for a vector of small indices and a float32 array.

    If every index is below `windows` (1 or 2) times `PERMUTE_WIDTH`, the values are loaded side by side and
    permuted in registers, which is several times faster than a gather. ``windows=0`` allows any index.
    """
    width, count = index.width, windows.literal_value
    result = Vector(array.dtype, width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, start, lanes = values[:3]

        def read(offset: Any, size: int) -> Any:
            return _load(context, builder, array, data, builder.add(start, offset), size)

        if count == 0:
            found = ir.Constant(context.get_value_type(result), ir.Undefined)
            for place in map(_I32, range(width)):
                one = read(builder.zext(builder.extract_element(lanes, place), start.type), 1)
                found = builder.insert_element(found, builder.extract_element(one, _I32(0)), place)
            return found
        loaded = [read(start.type(window * width), width) for window in range(count)]
        return _permute(builder, loaded, lanes)

    return result(array, types.intp, index, windows), emit


@intrinsic
def pick(_: Any, low: Any, high: Any, index: Any) -> Any:
    """Like `lookup`, in two vectors of `PERMUTE_WIDTH` lanes that stand side by side."""
    return low(low, high, index), lambda context, builder, _, values: _permute(builder, values[:2], values[2])


@intrinsic
def permute(_: Any, vector: Any, index: Any) -> Any:
    """Like `pick`, in one vector."""
    return vector(vector, index), lambda context, builder, _, values: _permute(builder, values[:1], values[1])


@intrinsic
def absolute(_: Any, vector: Any) -> Any:
    """Return the magnitude of each lane."""
    name = f"llvm.fabs.v{vector.width}f{vector.dtype.bitwidth}"
    return vector(vector), lambda context, builder, signature, values: _call(builder, name, values[0])


def _permute(builder: Any, windows: Any, lanes: Any) -> Any:
    width = lanes.type.count
    if _NEON:
        return _table_lookup(builder, windows, lanes)
    if width == 16 and len(windows) == 2:
        return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", windows[0], lanes, windows[1])
    name = "llvm.x86.avx512.permvar.sf.512" if width == 16 else "llvm.x86.avx2.permps"
    picked = [_call(builder, name, window, lanes) for window in windows]
    if len(windows) == 1:
        return picked[0]
    return builder.select(builder.icmp_signed("<", lanes, lanes.type([width] * width)), *picked)


def _table_lookup(builder: Any, windows: Any, lanes: Any) -> Any:
    """Permute by NEON's ``tbl``, which picks bytes from two or four registers of four floats each."""
    register = ir.VectorType(ir.IntType(8), 16)

    def registers(vector: Any) -> list[Any]:
        halves = (_shuffle(builder, vector, vector, list(range(first, first + 4))) for first in (0, 4))
        return [builder.bitcast(half, register) for half in halves]

    # Lane i needs the bytes 4i to 4i + 3.
    places = builder.add(builder.mul(lanes, lanes.type([0x04040404] * 8)), lanes.type([0x03020100] * 8))
    table = [part for window in windows for part in registers(window)]
    low, high = (_call(builder, f"llvm.aarch64.neon.tbl{len(table)}.v16i8", *table, part) for part in registers(places))
    return builder.bitcast(_shuffle(builder, low, high, list(range(32))), windows[0].type)


@intrinsic
def transpose_tile(_: Any, target: Any, to: Any, to_step: Any, source: Any, at: Any, at_step: Any, add: Any) -> Any:
    """Set ``target[to + i * to_step + j] = source[at + j * at_step + i]`` for i, j below `TILE`, or add it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def starts(first: Any, step: Any) -> list[Any]:
            return [builder.add(first, builder.mul(step, step.type(row))) for row in range(TILE)]

        rows = [_load(context, builder, source, values[3], start, TILE) for start in starts(*values[4:6])]
        half = TILE // 2
        zips = [[side * TILE + part + i for i in range(half) for side in (0, 1)] for part in (0, half)]
        for _ in range(TILE.bit_length() - 1):  # log2(TILE) perfect shuffles make a transpose
            rows = [_shuffle(builder, rows[i], rows[i + half], order) for i in range(half) for order in zips]
        places = list(zip(starts(*values[1:3]), rows, strict=True))
        with builder.if_else(values[6]) as branches:
            for branch, adding in zip(branches, (True, False), strict=True):
                with branch:
                    for start, row in places:
                        if adding:
                            row = builder.fadd(row, _load(context, builder, target, values[0], start, TILE))
                        _store(context, builder, target, values[0], start, row)

    index = types.intp
    return types.void(target, index, index, source, index, index, types.boolean), emit
