"""A set of a block's rows as one value in a kernel: a bit for each row, held in vector registers.

A table of bitmaps is an array (bitmaps, BYTES). Row r is bit r // BYTES of byte r % BYTES.
LLVM picks the instructions, so the same code serves AVX2, AVX-512 and NEON.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

# A bitmap has this many bytes, and so serves a block of eight times as many rows.
BYTES = 128
BLOCK = 8 * BYTES
_CACHE_LINE = 64
_VECTOR = ir.VectorType(ir.IntType(64), BYTES // 8)
# Numba's stubs forget that an intrinsic's callers leave out its first argument.
intrinsic: Any = extending.intrinsic


def empty_table(count: int) -> np.ndarray:
    """A table of this many bitmaps, aligned to a cache line. Its memory is not cleared."""
    memory = np.empty(count * BYTES + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + count * BYTES].reshape(count, BYTES)


class _Bitmap(types.Type):
    pass


_BITMAP = _Bitmap("bitmap")
register_model(_Bitmap)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    table = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(table.data, _VECTOR.as_pointer()), [index])


@intrinsic
def load(_: Any, table: Any, index: Any) -> Any:
    """In a kernel, `load(table, index)` reads one bitmap. The index is not checked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=_CACHE_LINE)

    return _BITMAP(table, index), build


@intrinsic
def store(_: Any, table: Any, index: Any, bitmap: Any) -> Any:
    """In a kernel, `store(table, index, bitmap)` writes one bitmap. The index is not checked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=_CACHE_LINE)

    return types.void(table, index, bitmap), build


@intrinsic
def repeated(_: Any, word: Any) -> Any:
    """In a kernel, `repeated(word)` is a bitmap of the same 64 bits throughout."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[0], ir.IntType(32)(0))
        everywhere = ir.VectorType(ir.IntType(32), _VECTOR.count)(None)
        return builder.shuffle_vector(first, first, everywhere)

    return _BITMAP(types.int64), build


def _operation(instruction: str) -> Any:
    def typed(_: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values)

        return _BITMAP(first, second), build

    return intrinsic(typed)


# These are and, or and xor of two bitmaps, and the shifts of each 64-bit word.
both, either, only_one, shifted_up, shifted_down = map(
    _operation, ("and_", "or_", "xor", "shl", "lshr")
)
