"""Queues and arenas: how items hand work to the next launch, and find room for results."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..flow import FULL
from ..jit import Array, shared
from .launch import Kernel, atomic_add


class Queue(NamedTuple):
    """Launch number `wave` reads one row of `items` and fills the other.

    The counts stay on the device, so the host can queue many launches without waiting. A count
    beyond the length of a row means that items were lost.
    """

    items: Array
    counts: Array  #: by wave
    wave: int


class Arena(NamedTuple):
    """Room that items take from. A fill beyond the length of `data` means that some got none."""

    data: Array
    fill: Array
    at: int  #: which element of `fill` counts


@shared
def _queued(items: int, queue: Queue) -> int:
    return min(queue.counts[queue.wave], queue.items.shape[1])


def queue_kernel(body: Callable[..., None]) -> Kernel:
    """A kernel over the items of its first argument, a `Queue`."""
    return Kernel(body, _queued)


def draining(kernel: Kernel) -> Kernel:
    """A kernel in which one thread runs wave after wave of `kernel`, while they are narrow.

    Its queue is at wave 0 before and after, and counts[2] is how many items it took.
    """
    body = kernel.body

    def drain(_: int, queue: Queue, state: Any, narrow: int) -> None:
        items, counts = queue.items, queue.counts
        while 0 < counts[0] <= min(narrow, items.shape[1]):
            for i in range(counts[0]):
                body(i, queue, state)
            counts[0], counts[1], counts[2] = counts[1], 0, counts[2] + counts[0]
            for i in range(min(counts[0], items.shape[1])):
                items[0, i] = items[1, i]

    drain.__name__ = drain.__qualname__ = f"{kernel.name}_tail"
    return Kernel(drain)


@shared
def item(queue: Queue, i: int) -> int:
    return queue.items[queue.wave & 1, i]


@shared
def push(queue: Queue, value: int) -> None:
    at = atomic_add(queue.counts, queue.wave + 1, 1)
    if at < queue.items.shape[1]:
        queue.items[~queue.wave & 1, at] = value


@shared
def allocate(arena: Arena, size: int) -> int:
    at = atomic_add(arena.fill, arena.at, size)
    return at if at + size <= len(arena.data) else FULL


@Kernel
def probe(i: int, out: Array) -> None:
    """Shows that kernels compile and run at all."""
    out[i] = 1
