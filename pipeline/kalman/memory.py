"""Two intrinsics that numba lacks: prefetching memory, and allocating arrays on the stack."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from pipeline.kalman.jit import Array, Size, step


@intrinsic
def _prefetch(_: Any, address: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        word, pointer = ir.IntType(32), cgutils.voidptr_t
        hint = builder.module.declare_intrinsic(
            "llvm.prefetch", [pointer], ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        )
        # To read, into the nearest cache, as data.
        builder.call(hint, [builder.inttoptr(arguments[0], pointer), word(0), word(3), word(1)])

    return numba.void(address), emit


@step
def prefetch(array: Array, row: int) -> None:
    """Have the processor start to load a row that will soon be needed."""
    _prefetch(array.ctypes.data + row * array.strides[0])


def _stack_allocator(dimensions: int) -> Callable[[Size], Array]:
    @intrinsic
    def allocate(_: Any, size: Any) -> Any:
        kind, k = numba.types.Array(numba.float64, dimensions, "C"), len(size)

        def emit(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
            array, whole = context.make_array(kind)(context, builder), partial(context.get_constant, numba.intp)
            cells = cgutils.alloca_once(builder, ir.DoubleType(), k**dimensions)
            shape, strides = [whole(k)] * dimensions, [whole(8 * k), whole(8)][-dimensions:]
            context.populate_array(array, data=cells, shape=shape, strides=strides, itemsize=whole(8), meminfo=None)
            return array._getvalue()

        return kind(size), emit

    return cast(Callable[[Size], Array], allocate)


# Like np.empty, but the compiler knows that nothing else overlaps these, and keeps them in registers.
# They are gone when the kernel that made them returns.
local_vector, local_matrix = _stack_allocator(1), _stack_allocator(2)
