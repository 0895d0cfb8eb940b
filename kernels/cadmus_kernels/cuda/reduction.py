"""Batched column reduction, and ultrasparsification.

A round has two launches. In `claim_lows` the leftmost column takes each low; a column that had it
before is swapped out. In `add_pivots` the losers add pivots, none of which changes in that launch.
"""

import numpy as np

from ..cells import NONE, Ledger, has_column, has_row, is_shared
from ..columns import Matrix, is_left_of, retire_pivot, survives_sparsify
from ..flow import FULL
from ..jit import Array, shared
from .heap import add_rest, pop_low
from .launch import Kernel, atomic_add, atomic_max
from .work import Arena, Queue, allocate, item, push, queue_kernel

#: The fields of `tally`.
POOL_FILL, ADDITIONS, SWAPS = 0, 1, 2
#: Sorts after every live entry.
DEAD = (1 << 63) - 1


@Kernel
def pack_entries(
    i: int, ledger: Ledger, first_column: int, first_row: int, entries: Array, packed: Array
) -> None:
    column, row = np.int64(entries[i, 0]), np.int64(entries[i, 1])
    live = has_column(ledger, column) and has_row(ledger, row)
    packed[i] = (column - first_column) << 32 | (row - first_row) if live else DEAD


@Kernel
def queue_interior(
    column: int, queue: Queue, ledger: Ledger, first_column: int, matrix: Matrix
) -> None:
    if matrix.length[column] and not is_shared(ledger, first_column + column):
        push(queue, column)


@shared
def _claim(matrix: Matrix, column: int, tally: Array) -> int:
    """The column that loses, or NONE if the low was free."""
    other = atomic_max(matrix.pivot, matrix.pool[matrix.start[column]], np.int32(column))
    if is_left_of(other, column):
        return np.int64(column)
    if other != NONE:
        atomic_add(tally, SWAPS, 1)
    return np.int64(other)


@shared
def _add_pivots(matrix: Matrix, column: int, heaps: Arena, tally: Array) -> bool:
    """Reduce a column as far as the pivots go. If room runs out, it stays as it was: False."""
    low = np.int64(matrix.pool[matrix.start[column]])
    heap = add_rest((0, 0, 0), heaps, matrix, column)
    additions = 0
    while low != NONE and is_left_of(matrix.pivot[low], column):
        low, heap = pop_low(add_rest(heap, heaps, matrix, matrix.pivot[low]), heaps)
        additions += 1
    if heap[0] == FULL:
        return False
    start = at = allocate(Arena(matrix.pool, tally, POOL_FILL), heap[1] + 1)
    if start == FULL:
        return False
    while low != NONE:
        matrix.pool[at] = low
        at += 1
        low, heap = pop_low(heap, heaps)
    matrix.start[column], matrix.length[column] = start, at - start
    atomic_add(tally, ADDITIONS, additions)
    return True


@queue_kernel
def claim_lows(i: int, queue: Queue, matrix: Matrix, tally: Array) -> None:
    loser = _claim(matrix, item(queue, i), tally)
    if loser != NONE:
        push(queue, loser)


@queue_kernel
def add_pivots(i: int, queue: Queue, matrix: Matrix, heaps: Arena, tally: Array) -> None:
    column = item(queue, i)
    _add_pivots(matrix, column, heaps, tally)
    if matrix.length[column]:
        push(queue, column)


@Kernel
def reduce_tail(_: int, queue: Queue, matrix: Matrix, heaps: Arena, tally: Array) -> None:
    """One thread follows each column's chain of collisions to its end."""
    most = 0
    for i in range(queue.counts[queue.wave]):
        column = _claim(matrix, item(queue, i), tally)
        while column != NONE:
            heaps.fill[heaps.at] = 0
            done = _add_pivots(matrix, column, heaps, tally)
            most = max(most, heaps.fill[heaps.at])
            if not done:
                push(queue, column)
            column = _claim(matrix, column, tally) if done and matrix.length[column] else NONE
    heaps.fill[heaps.at] = most


@Kernel
def sparsify(
    column: int,
    ledger: Ledger,
    first_column: int,
    first_row: int,
    matrix: Matrix,
    heaps: Arena,
    held: Array,
    out: Arena,
) -> None:
    """List a shared column as it is once each interior column is down to its low."""
    if not (matrix.length[column] and is_shared(ledger, first_column + column)):
        return
    row = np.int64(matrix.pool[matrix.start[column]])
    heap = add_rest((0, 0, 0), heaps, matrix, column)
    while row != NONE:
        pivot = matrix.pivot[row]
        if pivot != NONE:
            heap = add_rest(heap, heaps, matrix, pivot)
        if survives_sparsify(column, pivot):
            held[row] = True
            at = allocate(out, 1)
            if at != FULL:
                out.data[at, 0], out.data[at, 1] = first_column + column, first_row + row
        row, heap = pop_low(heap, heaps)


@Kernel
def retire_pivots(
    row: int,
    ledger: Ledger,
    first_column: int,
    first_row: int,
    pivot: Array,
    held: Array,
    entries: Array,
) -> None:
    """Each row has one row of `entries`, which is NONE if it is not used."""
    entries[row, 0] = NONE
    if pivot[row] != NONE:
        retire_pivot(ledger, first_column + pivot[row], first_row + row, held[row], entries, row)
