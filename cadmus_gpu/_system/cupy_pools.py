"""CuPy on one GPU, with memory of our own. The only module to import CuPy."""

import contextlib
import ctypes
import threading
import traceback
from collections.abc import Iterator
from typing import Any, NamedTuple

import cupy

from . import driver

xp = cupy

_open = threading.local()


class Pools(NamedTuple):
    number: int
    device: Any
    pinned: Any


@contextlib.contextmanager
def on_gpu(number: int) -> Iterator[Pools]:
    """Inside, this thread works on that GPU and its default stream.

    At the end its memory goes back to the driver, and the caller's device and pools are as before.
    Arrays must be gone by then: freeing one later would open a context on another GPU.
    """
    outer = getattr(_open, "pools", None)
    if outer is not None and outer.number == number:
        yield outer
        return
    with driver.current(number):
        cupy.cuda.runtime.deviceSynchronize()  # the caller's streams may still be writing the input
        pools = _open.pools = Pools(number, cupy.cuda.MemoryPool(), cupy.cuda.PinnedMemoryPool())
        try:
            pools.device.set_limit(size=cupy.get_default_memory_pool().get_limit())
            with cupy.cuda.Stream.null, cupy.cuda.using_allocator(pools.device.malloc):
                yield pools
        except BaseException as error:
            _let_go(error)
            raise
        finally:
            _open.pools = outer
            _give_back(pools)


def _give_back(pools: Pools) -> None:
    """In a dead context nothing can be freed, and CuPy would print a traceback for each block."""
    try:
        cupy.cuda.runtime.deviceSynchronize()
        pools.device.free_all_blocks()
        pools.pinned.free_all_blocks()
    except RuntimeError:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(pools))  # not even when Python exits


def _let_go(error: BaseException | None) -> None:
    """A traceback holds the arrays of all its frames."""
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__cause__ or error.__context__
