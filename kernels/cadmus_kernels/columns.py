"""Arithmetic on columns over Z/2, which are sorted runs of row indices in a pool."""

from typing import NamedTuple

from .cells import CLEARED, Ledger, finalise
from .jit import Array, shared


class Matrix(NamedTuple):
    """Column c is pool[start[c] : start[c] + length[c]], with its low first.

    A column that changes is written to free space at the end of the pool.
    """

    start: Array
    length: Array
    pool: Array
    pivot: Array  #: by row: the column whose low it is, or NONE


@shared
def add_columns(pool: Array, a: int, a_length: int, b: int, b_length: int, out: int) -> int:
    """Write the sum of the sorted runs at a and b to `out`, and return its length."""
    a_end, b_end, at = a + a_length, b + b_length, out
    while (a < a_end) & (b < b_end):  # no branch on the data: it would be a coin toss
        x, y = pool[a], pool[b]
        pool[at] = min(x, y)
        at += x != y
        a += x <= y
        b += y <= x
    if a == a_end:
        a, a_end = b, b_end
    while a < a_end:
        pool[at] = pool[a]
        at += 1
        a += 1
    return at - out


@shared
def is_left_of(column: int, other: int) -> bool:
    """The coboundary matrix runs against the filtration. NONE is to the right of everything."""
    return column > other


@shared
def survives_sparsify(shared_column: int, pivot: int) -> bool:
    """A row stays in a shared column unless an ultrasparse column to the left cancels it."""
    return not is_left_of(pivot, shared_column)


@shared
def retire_pivot(
    ledger: Ledger, column: int, low: int, held: bool, entries: Array, at: int
) -> None:
    """A pair is final unless a shared column holds its low. If one does, write the entry."""
    if held:
        entries[at, 0], entries[at, 1] = column, low
        ledger.fate[low] |= CLEARED
    else:
        finalise(ledger, column, low)
