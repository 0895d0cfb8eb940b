"""The coboundary of a batch's critical cells. `names` is in the order of the cell table.

Paths that do not branch are walked by one thread each, which shortens them for the others.
Sets are found in waves: a cell waits in the queue until all that it leads to is known.
"""

import numpy as np

from ..cells import NONE, Ledger, has_column, has_row
from ..flow import (
    EMPTY,
    FULL,
    Paths,
    arrow,
    flow_end,
    home_slot,
    incident_slot,
    next_slot,
    resolve,
    room_for_sum,
    trivial_sum,
    write_sum,
)
from ..graph import Graph, has_edge
from ..jit import Array, shared
from .launch import Kernel, atomic_max, atomic_min
from .work import Arena, Queue, allocate, item, push, queue_kernel

#: Taken from an arrow once its cell is in the queue. `Paths.onward` repeats after this many rows.
QUEUED = 256


@Kernel
def draw_arrows(anchor: int, codes: Array, paths: Paths, memo: Array) -> None:
    voxels, last = codes.shape[1], paths.corners.shape[1] - 1
    for kind in range(len(paths.corners)):
        found = np.int32(EMPTY)
        if (
            anchor + paths.corners[kind, 0, 0] >= 0
            and anchor + paths.corners[kind, last, 0] < voxels
        ):
            for corner in range(last + 1):
                found = np.int32(found | arrow(codes, paths, kind, corner, anchor))
        memo[kind * voxels + anchor] = found


@Kernel
def seed_nodes(i: int, paths: Paths, memo: Array, graph: Graph, names: Array) -> None:
    memo[home_slot(paths, names[graph.first_node + i])] = graph.first_node + i - NONE


@Kernel
def find_ends(
    i: int, paths: Paths, memo: Array, ledger: Ledger, graph: Graph, names: Array, ends: Array
) -> None:
    if has_edge(ledger, graph, graph.first_edge + i):
        for side in range(2):
            start = incident_slot(paths, names[graph.first_edge + i], side)
            ends[i, side] = flow_end(paths, memo, start) + NONE


@Kernel
def seed_columns(
    i: int, paths: Paths, memo: Array, ledger: Ledger, first: int, names: Array, pool: Array
) -> None:
    """The pool starts with the empty set, then one set for each column."""
    pool[1 + 2 * i], pool[2 + 2 * i] = 1, first + i
    memo[home_slot(paths, names[first + i])] = 1 + 2 * i if has_column(ledger, first + i) else EMPTY


@shared
def _ask_for(queue: Queue, memo: Array, slot: int) -> None:
    """Queue a cell, if it is an arrow that nobody has queued."""
    pending = memo[slot]
    if -QUEUED <= pending < 0 and atomic_min(memo, slot, np.int32(pending - QUEUED)) == pending:
        push(queue, slot)


@Kernel
def ask_for_rows(
    i: int, queue: Queue, paths: Paths, memo: Array, ledger: Ledger, first: int, names: Array
) -> None:
    for side in range(paths.incident.shape[1] if has_row(ledger, first + i) else 0):
        _ask_for(queue, memo, incident_slot(paths, names[first + i], side))


@shared
def _add(sets: Arena, a: int, b: int) -> int:
    """If the arena is full the sum is wrong, and the host starts over with a larger one."""
    if trivial_sum(a, b):
        return a ^ b
    at = allocate(sets, room_for_sum(sets.data, a, b))
    return EMPTY if at == FULL else write_sum(sets.data, a, b, at)


@queue_kernel
def flow_wave(i: int, queue: Queue, paths: Paths, memo: Array, sets: Arena, ceiling: Array) -> None:
    """A set from this very launch may not be in memory yet: only those below the ceiling are."""
    slot, known = np.int64(item(queue, i)), ceiling[queue.wave]
    if i == 0:
        atomic_max(ceiling, queue.wave + 1, known)
    pending, ready = memo[slot], True
    for j in range(len(paths.fan)):
        child = next_slot(paths, slot, pending, j)
        _ask_for(queue, memo, child)
        ready &= 0 <= memo[child] < known
    if not ready:
        push(queue, slot)
        return
    total = EMPTY
    for j in range(len(paths.fan)):
        total = _add(sets, total, np.int64(memo[next_slot(paths, slot, pending, j)]))
    if total >= known:
        atomic_max(ceiling, queue.wave + 1, total + 1)
    memo[slot] = total


@Kernel
def flow_tail(_: int, queue: Queue, paths: Paths, memo: Array, sets: Arena, stack: Array) -> None:
    """One thread finishes what is queued, as the CPU would."""
    used = sets.fill[sets.at]
    for i in range(queue.counts[queue.wave]):
        if used != FULL and memo[item(queue, i)] < 0:
            used = resolve(paths, memo, np.int64(item(queue, i)), stack, sets.data, used)
    sets.fill[sets.at] = len(sets.data) + 1 if used == FULL else used


@Kernel
def sum_rows(
    i: int,
    paths: Paths,
    memo: Array,
    ledger: Ledger,
    first: int,
    names: Array,
    sets: Arena,
    handles: Array,
    lengths: Array,
) -> None:
    total = EMPTY
    for side in range(paths.incident.shape[1] if has_row(ledger, first + i) else 0):
        total = _add(sets, total, np.int64(memo[incident_slot(paths, names[first + i], side)]))
    handles[i], lengths[i] = total, sets.data[total]


@Kernel
def list_entries(
    i: int, first: int, pool: Array, handles: Array, ends: Array, entries: Array
) -> None:
    length = pool[handles[i]]
    for j in range(length):
        entries[ends[i] - length + j, 0] = pool[handles[i] + 1 + j]
        entries[ends[i] - length + j, 1] = first + i
