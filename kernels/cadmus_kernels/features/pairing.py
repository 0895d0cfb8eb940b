"""Reducing one column, and only those others that it turns out to need.

If the boundary of t can be reduced until its low is f, then f is paired with t or something
earlier. If the coboundary of f can be reduced until its low is t, then with t or something later.
So to learn who has the pivot at a low, the low's own column is reduced in the other direction. That
either comes back to the asker, and they are a pair, or asks in turn about a pair that is nested
inside.
"""

from typing import NamedTuple

import numpy as np

from ..cpu.arena import ArenaFullError
from ..jit import Array, compiled, shared
from .heap import pop, push
from .space import Space, check_wanted, is_above, neighbours, slot_for

#: A record is the column that has a given low: its cell; its flip; the sizes of the next two; its
#: entries after the low; and the cells that were added to it.
OWNER, DIRECTION, SIZES, ENTRIES = range(4)
#: What `reduce` gives in the place of a record.
ZERO, BELOW = -1, -2
#: The fields of `fills`.
POOL, RECORDS, CHAIN = range(3)


class Memo(NamedTuple):
    """All are tables of two columns, apart from the frames and the fills."""

    heap: Array
    chain: Array  #: the cells that were added to the columns at work
    frames: Array  #: for each of those: its key, its id, and where its heap and its chain start
    near: Array  #: [3]: room for the neighbours of a cell
    table: Array  #: ids of lows, and their records or 0
    pool: Array
    fills: Array
    chain_flip: int  #: the direction in which chains are wanted, or 1 for neither


@shared
def _slot(memo: Memo, cell: int) -> int:
    slot = slot_for(cell, len(memo.table))
    while memo.table[slot, 1] and memo.table[slot, 0] != cell:
        slot = (slot + 1) & (len(memo.table) - 1)
    return slot


@shared
def record_of(memo: Memo, cell: int) -> int:
    """That of the column whose low is this cell, or 0."""
    return memo.table[_slot(memo, cell), 1]


@shared
def partner_in(memo: Memo, record: int) -> int:
    return memo.pool[record + OWNER, 1] ^ memo.pool[record + DIRECTION, 0]


@shared
def apparent(space: Space, near: Array, cell: int, flip: int) -> int:
    """If the cell is the low of its own nearest neighbour's column, the length of that; else 0.

    The neighbour is left in near[0], flipped the other way, and its column in near[1].
    """
    if not neighbours(space, cell, flip + 1, ~flip, near[0]):
        return 0
    count = neighbours(space, near[0, 0, 1] ^ ~flip, -flip, flip, near[1])
    return count if near[1, 0, 1] ^ flip == cell else 0


@shared
def _note(memo: Memo, flip: int, key: int, cell: int) -> None:
    if flip == memo.chain_flip:
        at = memo.fills[CHAIN]
        if at == len(memo.chain):
            raise ArenaFullError
        memo.chain[at, 0], memo.chain[at, 1], memo.fills[CHAIN] = key, cell, at + 1


@compiled
def _store(memo: Memo, depth: int, flip: int, low: int, end: int) -> int:
    """Make a record of a frame's column, whose low has been popped."""
    pool, frame, record = memo.pool, memo.frames[depth], memo.fills[POOL]
    chain = memo.fills[CHAIN] - frame[3]
    memo.fills[RECORDS] += 1
    if record + ENTRIES + end - frame[2] + chain > len(pool):
        raise ArenaFullError
    if 2 * memo.fills[RECORDS] > len(memo.table):
        raise ArenaFullError
    at = record + ENTRIES
    while end > frame[2]:
        is_there, pool[at, 0], pool[at, 1], end = pop(memo.heap, frame[2], end)
        at += is_there
    for i in range(chain):
        pool[at + i, 0], pool[at + i, 1] = memo.chain[frame[3] + i, 0], memo.chain[frame[3] + i, 1]
    pool[record + OWNER, 0], pool[record + OWNER, 1] = frame[0], frame[1]
    pool[record + DIRECTION, 0] = flip
    pool[record + SIZES, 0], pool[record + SIZES, 1] = at - record - ENTRIES, chain
    slot = _slot(memo, low)
    memo.table[slot, 0], memo.table[slot, 1] = low, record
    memo.fills[POOL], memo.fills[CHAIN] = at + chain, frame[3]
    return record


@compiled
def reduce(space: Space, memo: Memo, key: int, cell: int, flip: int, floor: tuple[int, int]) -> int:
    """The record of a critical cell's column; ZERO; or BELOW, once its low is under the floor.

    The cell and the floor come flipped. After ZERO, `memo.chain` holds what was added.
    """
    heap, frames, near, pool = memo.heap, memo.frames, memo.near, memo.pool
    depth, end, is_new = np.int64(-1), np.int64(0), True
    memo.fills[CHAIN] = 0
    while True:
        check_wanted(space)
        if is_new:
            depth, is_new = depth + 1, False
            if depth == len(frames):
                raise ArenaFullError
            frames[depth, 0], frames[depth, 1] = key, cell
            frames[depth, 2], frames[depth, 3] = end, memo.fills[CHAIN]
            for i in range(neighbours(space, cell ^ flip, -flip, flip, near[1])):
                end = push(heap, frames[depth, 2], end, near[1, i, 0], near[1, i, 1])
        base = frames[depth, 2]
        is_there, key, cell, end = pop(heap, base, end)
        if not is_there:
            return ZERO
        if depth == 0 and is_above(floor[0], floor[1], key, cell):
            return BELOW
        if depth and cell == ~frames[depth - 1, 1]:
            _store(memo, depth, flip, cell ^ flip, end)
            record = _store(memo, depth - 1, ~flip, frames[depth, 1] ^ flip, base)
            if depth == 1:
                return record
            # The frame below goes on from its low, which is the one that has just been paired.
            depth, end = depth - 2, frames[depth - 1, 2]
            end = push(heap, frames[depth, 2], end, ~frames[depth + 1, 0], ~frames[depth + 1, 1])
            continue
        count = apparent(space, near, cell ^ flip, flip)
        record = 0 if count else record_of(memo, cell ^ flip)
        if count:
            for i in range(1, count):
                end = push(heap, base, end, near[1, i, 0], near[1, i, 1])
            _note(memo, flip, ~near[0, 0, 0], ~near[0, 0, 1])
        elif record:
            for i in range(record + ENTRIES, record + ENTRIES + pool[record + SIZES, 0]):
                end = push(heap, base, end, pool[i, 0], pool[i, 1])
            _note(memo, flip, pool[record + OWNER, 0], pool[record + OWNER, 1])
        else:
            key, cell, flip, is_new = ~key, ~cell, ~flip, True


@compiled
def write_chain(memo: Memo, added: Array, flip: int, out: Array) -> int:
    """The cells behind those that were added to a column. Return how many there are."""
    heap, pool, end, count = memo.heap, memo.pool, np.int64(0), 0
    for i in range(len(added)):
        end = push(heap, 0, end, added[i, 0], added[i, 1])
    while end:
        is_there, _, cell, end = pop(heap, np.int64(0), end)
        if not is_there:
            break
        if count == len(out):
            raise ArenaFullError
        out[count], count = cell ^ flip, count + 1
        record = record_of(memo, cell ^ flip)
        if record:
            record = record_of(memo, partner_in(memo, record))
            start = record + ENTRIES + pool[record + SIZES, 0]
            for i in range(start, start + pool[record + SIZES, 1]):
                end = push(heap, 0, end, pool[i, 0], pool[i, 1])
    return count
