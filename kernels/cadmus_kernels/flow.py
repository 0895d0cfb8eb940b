"""Following the matching, which gives the coboundary between critical cells.

While it is followed, a cell is (anchor << KIND_BITS) + kind: its corner with the least coordinates,
and which of the cells of its dimension at that corner it is. `memo` holds one answer for each such
cell, as answer + epoch; raising the epoch forgets all answers without touching the array.
"""

from typing import NamedTuple

import numpy as np

from .cells import NONE, POSITION_BITS, POSITION_MASK
from .columns import add_columns
from .jit import Array, shared
from .stars import Stars, partner

KIND_BITS = 4
KIND_MASK = (1 << KIND_BITS) - 1

#: The handle of the empty set. A handle h names pool[h + 1 : h + 1 + pool[h]], which is sorted.
EMPTY = 0
#: Returned in place of a handle when the pool has no room.
FULL = -1


class Paths(NamedTuple):
    """How cells of one dimension lead to each other, for one layout of a block."""

    corners: Array  #: [kind, i]: the offsets of a cell's corners from its anchor, ascending
    positions: Array  #: [kind, i]: the cell's position in the star of that corner
    home: Array  #: [position]: the cell, relative to its last vertex
    #: From `link(p, q)`: a count, then the cells that position p leads to when matched with q.
    #: For p == q in the dimension next to this one: the cells that p is incident to.
    links: Array
    link_width: int


@shared
def link(paths: Paths, position: int, matched: int) -> int:
    return 1 + (position * len(paths.home) + matched) * paths.link_width


@shared
def slot(paths: Paths, cell: int) -> np.uint64:
    return np.uint64((cell >> KIND_BITS) * len(paths.corners) + (cell & KIND_MASK))


@shared
def slot_of_critical(paths: Paths, name: int) -> np.uint64:
    return slot(paths, (name >> POSITION_BITS << KIND_BITS) + paths.home[name & POSITION_MASK])


@shared
def incident(paths: Paths, name: int) -> tuple[int, int]:
    """The base and link of the cells that a critical cell is incident to."""
    position = name & POSITION_MASK
    return name >> POSITION_BITS << KIND_BITS, link(paths, position, position)


@shared
def onward(stars: Stars, paths: Paths, cell: int) -> tuple[int, int]:
    """The base and link of the cells that a matched cell leads to. Link 0 is an empty list."""
    anchor, kind = cell >> KIND_BITS, np.uint64(cell & KIND_MASK)
    last = 0
    key = stars.keys[np.uint64(anchor + paths.corners[kind, 0])]
    for i in range(1, paths.corners.shape[1]):
        other = stars.keys[np.uint64(anchor + paths.corners[kind, np.uint64(i)])]
        last = i if other >= key else last
        key = max(key, other)
    if key == stars.absent or key == -stars.absent:
        return 0, 0
    v = anchor + paths.corners[kind, np.uint64(last)]
    position = paths.positions[kind, np.uint64(last)]
    return v << KIND_BITS, link(paths, position, partner(stars, v, position))


@shared
def flow_end(stars: Stars, paths: Paths, memo: Array, epoch: int, cell: int) -> int:
    """The critical cell that a vertex or a top cell flows to, or NONE if the path leaves.

    The way out leaves a trail of negative links, and the way back writes the answer over it.
    Threads that race here all write the same links and the same answers.
    """
    start = here = slot(paths, cell)
    answer = memo[here]
    while answer < epoch:
        base, at = onward(stars, paths, cell)
        if at == 0:
            answer = memo[here] = epoch
            break
        cell = base + paths.links[np.uint64(at + 1)]
        following = slot(paths, cell)
        memo[here] = ~np.int64(following)
        here = following
        answer = memo[here]
    trail = memo[start]
    while trail < 0:
        memo[start] = answer
        start = np.uint64(~trail)
        trail = memo[start]
    return answer - epoch + NONE


@shared
def trivial_sum(a: int, b: int) -> bool:
    """Whether the handle of the sum of two sets is just a ^ b."""
    return (a == EMPTY) | (b == EMPTY) | (a == b)


@shared
def add_sets(pool: Array, a: int, b: int, at: int) -> int:
    """Write the sum of two sets at `at`, and return its handle."""
    length = add_columns(pool, a + 1, pool[a], b + 1, pool[b], at + 1)
    pool[at] = length
    return at if length else EMPTY


@shared
def flow_set(
    stars: Stars, paths: Paths, memo: Array, epoch: int, name: int, stack: Array, pool: Array,
    used: int,
) -> tuple[int, int]:  # fmt: skip
    """The boundary of a critical cell as a set of critical cells, and the pool's new fill.

    This is a depth-first walk; a frame is (slot, base, next link, end of links, sum so far).
    """
    base, at = incident(paths, name)
    at, end = at + 1, at + 1 + paths.links[at]
    total = depth = 0
    while True:
        if at < end:
            cell = base + paths.links[np.uint64(at)]
            at += 1
            here = slot(paths, cell)
            term = memo[here] - epoch
            if term < 0:
                next_base, next_at = onward(stars, paths, cell)
                count = paths.links[np.uint64(next_at)]
                if count:
                    frame = np.uint64(depth)
                    stack[frame, 0], stack[frame, 1], stack[frame, 2] = here, base, at
                    stack[frame, 3], stack[frame, 4] = end, total
                    depth += 1
                    base, at, end, total = next_base, next_at + 1, next_at + 1 + count, EMPTY
                continue
        elif depth:
            depth -= 1
            frame, term = np.uint64(depth), total
            memo[np.uint64(stack[frame, 0])] = term + epoch
            base, at, end, total = stack[frame, 1], stack[frame, 2], stack[frame, 3], stack[frame, 4]
        else:
            return total, used
        if trivial_sum(total, term):
            total ^= term
        elif used + 1 + pool[total] + pool[term] > len(pool):
            return FULL, used
        else:
            total = add_sets(pool, total, term, used)
            used += 1 + pool[used]
