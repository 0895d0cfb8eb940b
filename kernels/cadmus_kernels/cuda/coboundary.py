"""The coboundary of a batch's critical cells. `names` is in the order of the cell table.

Paths that do not branch are walked by one thread each, which shortens them for the others.
Sets are found in two runs of waves. The first goes down from the rows, and counts for each cell
that it reaches how many sets it must wait for. The second comes back up as those counts reach 0.
"""

from typing import NamedTuple

import numpy as np

from ..cells import NONE, Ledger, has_column, has_row
from ..flow import (
    ARROWS,
    EMPTY,
    FULL,
    Paths,
    arrow,
    flow_end,
    home_slot,
    incident_slot,
    next_slot,
    room_for_sum,
    trivial_sum,
    write_sum,
)
from ..graph import Graph, has_edge
from ..jit import Array, shared
from .launch import Kernel, atomic_add, atomic_min
from .work import Arena, Queue, allocate, draining, item, push, queue_kernel


class Flow(NamedTuple):
    """The memo of a cell that was reached is its arrow - ARROWS * (1 + the sets it waits for)."""

    paths: Paths
    #: [kind, i]: an arrow that can lead to such a cell, or 0, and the offset of the slot it is in.
    sources: Array
    memo: Array
    sets: Arena
    ready: Queue  #: the cells that wait for nothing from the start


@Kernel
def draw_arrows(anchor: int, codes: Array, paths: Paths, memo: Array) -> None:
    voxels, last = codes.shape[1], paths.corners.shape[1] - 1
    for kind in range(len(paths.corners)):
        found = np.int32(EMPTY)
        if anchor + paths.corners[kind, last, 0] < voxels:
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
    if -ARROWS <= pending < 0 and atomic_min(memo, slot, np.int32(pending - ARROWS)) == pending:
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
def reach_down(i: int, queue: Queue, flow: Flow) -> None:
    slot, waiting = np.int64(item(queue, i)), 0
    for j in range(len(flow.paths.fan)):
        child = next_slot(flow.paths, slot, flow.memo[slot], j)
        _ask_for(queue, flow.memo, child)
        waiting += 1 if flow.memo[child] < 0 else 0
    if waiting:
        atomic_add(flow.memo, slot, np.int32(-ARROWS * waiting))
    else:
        push(flow.ready, slot)


@queue_kernel
def sum_up(i: int, queue: Queue, flow: Flow) -> None:
    paths, sources, memo = flow.paths, flow.sources, flow.memo
    slot, total = np.int64(item(queue, i)), EMPTY
    for j in range(len(paths.fan)):
        total = _add(flow.sets, total, np.int64(memo[next_slot(paths, slot, memo[slot], j)]))
    memo[slot] = total
    kind = slot // (len(memo) // len(sources))
    for j in range(sources.shape[1]):
        source = slot + sources[kind, j, 1]
        state = memo[source] if 0 <= source < len(memo) else EMPTY
        waits_for_this = state < -ARROWS and (state | -ARROWS) == sources[kind, j, 0]
        if waits_for_this and atomic_add(memo, source, np.int32(ARROWS)) >= -3 * ARROWS:
            push(queue, source)


reach_down_tail, sum_up_tail = draining(reach_down), draining(sum_up)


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
