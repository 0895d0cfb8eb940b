"""Column reduction and ultrasparsification.

A kernel that runs out of room returns how far it came; the caller makes room and calls it again.
"""

from ..cells import NONE, Ledger, has_column, has_row, is_shared
from ..columns import Matrix, is_left_of, retire_pivot, survives_sparsify
from ..jit import Array, compiled, shared
from .bits import BitTree, pop_low, toggle

#: The fields of a reduction's `progress` array.
DONE, USED, ADDITIONS, SWAPS = 0, 1, 2, 3


@compiled
def gather_columns(
    ledger: Ledger,
    first_column: int,
    first_row: int,
    entries: Array,
    matrix: Matrix,
    interior: Array,
) -> tuple[int, int]:
    """Sort live entries into columns. List the interior ones; count them and the entries."""
    start, length, pool, pivot = matrix
    for row in range(len(pivot)):
        pivot[row] = NONE
    for column in range(len(start)):
        length[column] = 0
    for i in range(len(entries)):
        length[entries[i, 0] - first_column] += 1
    used = 0
    for column in range(len(start)):
        start[column], used = used, used + length[column]
        length[column] = 0
    for i in range(len(entries)):
        if has_column(ledger, entries[i, 0]) and has_row(ledger, entries[i, 1]):
            column, row = entries[i, 0] - first_column, entries[i, 1] - first_row
            head = start[column]
            low = pool[head] if length[column] else row
            pool[start[column] + length[column]] = max(low, row)
            pool[head] = min(low, row)
            length[column] += 1
    count = 0
    for column in range(len(start) - 1, -1, -1):
        if length[column] and not is_shared(ledger, first_column + column):
            interior[count] = column
            count += 1
    return count, used


@shared
def _add_rest(tree: BitTree, matrix: Matrix, column: int) -> None:
    """Add a column without its low."""
    start = matrix.start[column]
    for i in range(start + 1, start + matrix.length[column]):
        toggle(tree, matrix.pool[i])


@compiled
def reduce_columns(matrix: Matrix, todo: Array, tree: BitTree, progress: Array) -> None:
    """Reduce the columns `todo` against each other and against the pivots already there.

    Where the pivot lies to the right, the column takes its place and the pivot is reduced
    instead. That never happens if the table starts empty and `todo` runs from left to right.
    """
    start, length, pool, pivot = matrix
    i, used = progress[DONE], progress[USED]
    while i < len(todo) and used + len(pivot) <= len(pool):
        column = todo[i]
        low = pool[start[column]]
        other = pivot[low]
        if is_left_of(other, column):
            _add_rest(tree, matrix, column)
            while is_left_of(other, column):
                _add_rest(tree, matrix, other)
                progress[ADDITIONS] += 1
                low = pop_low(tree, low)
                other = pivot[low] if low != NONE else NONE
            start[column], row = used, low
            while row != NONE:
                pool[used] = row
                used += 1
                row = pop_low(tree, row)
            length[column] = used - start[column]
        if low != NONE:
            pivot[low] = column
        if other == NONE:
            i += 1
        else:
            todo[i] = other
            progress[SWAPS] += 1
    progress[DONE], progress[USED] = i, used


@compiled
def sparsify(
    ledger: Ledger,
    first_column: int,
    first_row: int,
    matrix: Matrix,
    tree: BitTree,
    held: Array,
    entries: Array,
    progress: Array,
) -> None:
    """List the shared columns as they are once each interior column is down to its low.

    The paper's row operations, seen from a shared column: at the low of an interior column,
    add the rest of that column. `held` marks the rows that remain.
    """
    column, used = progress[DONE], progress[USED]
    # Room for this column, and for the one entry of each interior column that `retire` adds.
    while column < len(matrix.start) and used + 2 * len(held) <= len(entries):
        if matrix.length[column] and is_shared(ledger, first_column + column):
            row = matrix.pool[matrix.start[column]]
            _add_rest(tree, matrix, column)
            while row != NONE:
                pivot = matrix.pivot[row]
                if pivot != NONE:
                    _add_rest(tree, matrix, pivot)
                if survives_sparsify(column, pivot):
                    entries[used, 0], entries[used, 1] = first_column + column, first_row + row
                    held[row] = True
                    used += 1
                row = pop_low(tree, row)
        column += 1
    progress[DONE], progress[USED] = column, used


@compiled
def retire_pivots(
    ledger: Ledger,
    first_column: int,
    first_row: int,
    pivot: Array,
    held: Array,
    entries: Array,
    used: int,
) -> int:
    """Settle each pair whose low no shared column holds. List the others, and clear their lows."""
    for row in range(len(pivot)):
        if pivot[row] != NONE:
            retire_pivot(
                ledger, first_column + pivot[row], first_row + row, held[row], entries, used
            )
            used += held[row]
    return used
