"""Turning per-item functions into numba.cuda kernels. The only module that imports `cuda`."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numba import cuda, int64
from numba.core.compiler_lock import global_compiler_lock
from numba.cuda.cpython import slicing

from ..jit import Array, no_negative_indices, shared
from . import binary
from .arguments import Arguments

THREADS_PER_BLOCK = 128
#: Enough to fill any current GPU. Beyond that, a thread takes several items.
MOST_THREADS = 1 << 19
#: The threads of a team: one warp.
LANES = 32
#: The size of a thread's own array.
LOCAL_WORDS = 64
#: PTX for this is as good for any later GPU, since the linker optimises for the real one.
PTX_CAPABILITY = (7, 5)

#: Every kernel there is, by name.
KERNELS: dict[str, "Kernel"] = {}
#: Every `phase` there is, with what one lane does in it.
PHASES: dict[Callable[..., None], Callable[..., None]] = {}


@shared
def divide(number: int, divisor: int) -> tuple[int, int]:
    """`divmod` of numbers below 2^32. A GPU divides wider ones in a long subroutine."""
    quotient = np.int64(np.uint32(number) // np.uint32(divisor))
    return quotient, number - quotient * divisor


@shared
def _after(i: int, step: int) -> int:
    """The mask changes nothing. It keeps the compiler from dividing, to count a loop's turns."""
    return (i + step) & ((1 << 62) - 1)


@shared
def _as_given(items: int, first: Any) -> int:
    return items


class Kernel:
    """`body(i, *args)` for each i below `size(items, args[0])`, as found on the device.

    A thread takes an item. In the form "local", the body gets the thread's own array after i. In
    the form "team", `items` teams share the items, and the body gets the number of its team.
    """

    def __init__(
        self,
        body: Callable[..., None],
        size: Callable[..., int] = _as_given,
        form: Literal["thread", "local", "team"] = "thread",
    ) -> None:
        self.body, self.size, self.form, self.name = shared(body), size, form, body.__name__
        self._loaded: dict[Any, Any] = {}
        KERNELS[self.name] = self

    @functools.cached_property
    def entry(self) -> Callable[..., None]:
        """The loops count by hand, since a range with a step costs every thread a division."""
        body, size = self.body, self.size

        def by_thread(items: int, args: tuple[Any, ...]) -> None:
            i, count = cuda.grid(1), size(items, args[0])
            while i < count:
                body(i, *args)
                i = _after(i, cuda.gridsize(1))

        def with_local(items: int, args: tuple[Any, ...]) -> None:
            local = cuda.local.array(LOCAL_WORDS, int64)
            i, count = cuda.grid(1), size(items, args[0])
            while i < count:
                body(i, local, *args)
                i = _after(i, cuda.gridsize(1))

        def by_team(items: int, args: tuple[Any, ...]) -> None:
            i, count = cuda.grid(1) // LANES, size(items, args[0])
            while i < count:
                body(i, cuda.grid(1) // LANES, *args)
                i = _after(i, items)

        entry = {"thread": by_thread, "local": with_local, "team": by_team}[self.form]
        entry.__name__ = entry.__qualname__ = self.name  # as Nsight shows it
        return entry

    def shape(self, items: int) -> tuple[int, int]:
        """The blocks, and the threads in each."""
        if self.form == "team":
            return items, LANES
        threads = min(items, MOST_THREADS, THREADS_PER_BLOCK)
        return -(-min(items, MOST_THREADS) // threads), threads

    def ptx(self, signature: Any, capability: tuple[int, int]) -> str:
        level = min(capability, PTX_CAPABILITY)
        with global_compiler_lock, no_negative_indices(slicing):
            return cuda.compile(self.entry, signature, device=False, cc=level, abi="numba")[0]

    def prepare(
        self, items: int, args: tuple[Any, ...], capability: tuple[int, int]
    ) -> Callable[[int], None]:
        """A function of the wave that queues the kernel on the default stream.

        Numba's own launch would type and convert the arguments every time, for up to milliseconds.
        Arrays must be contiguous.
        """
        arguments = Arguments((items, args))
        key = arguments.key, capability
        if key not in self._loaded:
            signature = arguments.signature()
            ptx = functools.partial(self.ptx, signature, capability)
            self._loaded[key] = binary.load(self.name, signature, capability, ptx)
        return binary.launcher(self._loaded[key], *self.shape(items), arguments)


_on_device = cuda.extending.register_jitable


def phase(function: Callable[..., None]) -> Callable[..., None]:
    """Make `function(lane, *args)` a step that all lanes of a team take together.

    Outside phases all lanes run the same code, which may only read. It sees what phases wrote.
    """
    body = shared(function)

    def together(*args: Any) -> None:
        cuda.syncthreads()
        body(cuda.grid(1) % LANES, *args)
        cuda.syncthreads()

    together.__name__ = together.__qualname__ = f"{function.__name__}_together"
    PHASES[together] = body
    return _on_device(together)


@_on_device
def atomic_add(array: Array, i: int, value: int) -> int:
    """Like the others, this returns the old value."""
    return cuda.atomic.add(array, i, value)


@_on_device
def atomic_min(array: Array, i: int, value: int) -> int:
    return cuda.atomic.min(array, i, value)


@_on_device
def atomic_max(array: Array, i: int, value: int) -> int:
    return cuda.atomic.max(array, i, value)


@_on_device
def atomic_or(array: Array, i: int, value: int) -> int:
    return cuda.atomic.or_(array, i, value)


@_on_device
def atomic_xor(array: Array, i: int, value: int) -> int:
    return cuda.atomic.xor(array, i, value)


@_on_device
def compare_and_swap(array: Array, i: int, old: int, new: int) -> int:
    return cuda.atomic.cas(array, i, old, new)
