"""The coboundary of a block's critical cells. Cells come in memory order, for the cache's sake."""

from typing import NamedTuple

import numpy as np

from ..cells import NONE, Ledger, has_column, has_row
from ..flow import EMPTY, FULL, Paths, flow_end, flow_set, incident, slot_of_critical
from ..graph import Graph, has_edge
from ..jit import Array, compiled
from ..stars import Stars


class Critical(NamedTuple):
    """The critical cells of one dimension."""

    names: Array
    indices: Array  #: in the cell table


@compiled
def find_ends(
    stars: Stars, paths: Paths, memo: Array, epoch: int, ledger: Ledger, graph: Graph,
    nodes: Critical, edges: Critical, ends: Array,
) -> None:  # fmt: skip
    """Give each edge of the graph the two cells that it joins."""
    for i in range(len(nodes.names)):
        memo[slot_of_critical(paths, nodes.names[i])] = nodes.indices[i] - NONE + epoch
    for i in range(len(edges.names)):
        edge = edges.indices[i]
        if has_edge(ledger, graph, edge):
            base, at = incident(paths, edges.names[i])
            for side in range(2):
                cell = base + paths.links[at + 1 + side]
                ends[edge - graph.first_edge, side] = flow_end(stars, paths, memo, epoch, cell)


@compiled
def find_boundaries(
    stars: Stars, paths: Paths, memo: Array, epoch: int, ledger: Ledger, columns: Critical,
    rows: Critical, stack: Array, pool: Array, handles: Array,
) -> int:  # fmt: skip
    """Give each row the set of its columns. Return the number of entries, or FULL."""
    pool[EMPTY] = 0
    used = 1
    for i in range(len(columns.names)):
        pool[used], pool[used + 1] = 1, columns.indices[i]
        handle = used if has_column(ledger, columns.indices[i]) else EMPTY
        memo[slot_of_critical(paths, columns.names[i])] = handle + epoch
        used += 2
    entries = 0
    for i in range(len(rows.names)):
        handle = EMPTY
        if has_row(ledger, rows.indices[i]):
            handle, used = flow_set(stars, paths, memo, epoch, rows.names[i], stack, pool, used)
            if handle == FULL:
                return FULL
        handles[i] = handle
        entries += pool[handle]
    return entries


@compiled
def list_entries(rows: Critical, pool: Array, handles: Array, entries: Array) -> None:
    at = 0
    for i in range(len(rows.names)):
        for j in range(handles[i] + 1, handles[i] + 1 + pool[handles[i]]):
            entries[np.uint64(at), 0] = pool[np.uint64(j)]
            entries[np.uint64(at), 1] = rows.indices[i]
            at += 1
