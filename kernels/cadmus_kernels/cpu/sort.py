"""Stable radix sort of integer keys."""

from typing import NamedTuple

import numpy as np

from ..jit import Array, compiled, shared
from .bits import trailing_zeros

DIGIT_BITS = 11


class SortSpace(NamedTuple):
    """Keys go in keys[0]; each pass moves keys and indices to the other row."""

    keys: Array  #: (2, n) int64
    order: Array  #: (2, n) int32
    counts: Array  #: 2 ** DIGIT_BITS


@shared
def _varying_bits(keys: Array, n: int) -> tuple[int, int, int]:
    """The least key, and the range of bits in which the distances from it differ."""
    least = most = keys[0, 0]
    changes = 0
    for i in range(n):
        least, most = min(least, keys[0, i]), max(most, keys[0, i])
        changes |= keys[0, i] ^ keys[0, 0]
    if changes == 0:
        return least, 0, 0
    high, span = 0, np.uint64(most - least)
    while span:
        high, span = high + 1, span >> np.uint64(1)
    return least, trailing_zeros(changes), high


@compiled
def radix_sort(space: SortSpace, n: int) -> int:
    """Find the order of the first n keys, which are used up. Return its row in `order`."""
    keys, order, counts = space
    if n == 0:
        return 0
    least, low, high = _varying_bits(keys, n)
    widest = DIGIT_BITS if n > 2048 else 8 if n > 64 else 5
    passes = (high - low + widest - 1) // widest
    width = (high - low + passes - 1) // max(passes, 1)
    mask = (1 << width) - 1
    # Where there is room, the index rides in the low half of the key's word.
    packed = high - low <= 32
    for i in range(n):
        keys[0, i] = _digit(keys[0, i] - least, low, -1) << (32 if packed else 0) | (
            i if packed else 0
        )
        order[0, i] = i
    for step in range(passes):
        source, target, shift = step & 1, ~step & 1, 32 * packed + step * width
        for digit in range(mask + 1):
            counts[digit] = 0
        for i in range(n):
            counts[_digit(keys[source, i], shift, mask)] += 1
        total = 0
        for digit in range(mask + 1):
            counts[digit], total = total, total + counts[digit]
        for i in range(n):
            key = keys[source, i]
            at = counts[_digit(key, shift, mask)]
            counts[_digit(key, shift, mask)] = at + 1
            keys[target, at] = key
            if not packed:
                order[target, at] = order[source, i]
    for i in range(n if packed else 0):
        order[passes & 1, i] = keys[passes & 1, i] & 0x7FFFFFFF
    return passes & 1


@shared
def _digit(word: int, shift: int, mask: int) -> int:
    return np.int64(np.uint64(word) >> np.uint64(shift)) & mask
