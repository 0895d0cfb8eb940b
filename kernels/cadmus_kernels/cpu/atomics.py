"""Atomic operations on an element of a 1D array, for threads that run the same kernel."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return cgutils.get_item_pointer(
        context,
        builder,
        signature.args[0],
        array,
        [args[1]],
        boundscheck=context.enable_boundscheck,
    )


@intrinsic
def atomic_read(context: Any, array: Any, i: Any) -> Any:
    """A plain read would be taken out of the loop around it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.load_atomic(address, "monotonic", array.dtype.bitwidth // 8)

    return array.dtype(array, types.int64), generate


@intrinsic
def atomic_add(context: Any, array: Any, i: Any, value: Any) -> Any:
    """Return the old value."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.atomic_rmw("add", address, args[2], "monotonic")

    return array.dtype(array, types.int64, array.dtype), generate


@intrinsic
def compare_and_swap(context: Any, array: Any, i: Any, old: Any, new: Any) -> Any:
    """Return the value found. Who follows the new value sees all that was written before it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        result = builder.cmpxchg(address, args[2], args[3], "acq_rel", "acquire")
        return builder.extract_value(result, 0)

    return array.dtype(array, types.int64, array.dtype, array.dtype), generate
