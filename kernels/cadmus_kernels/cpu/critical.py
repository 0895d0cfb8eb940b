"""From the values of a block to its sorted table of critical cells."""

from typing import NamedTuple

import numpy as np

from ..cells import POSITION_BITS
from ..jit import Array, compiled, shared
from ..keys import KeyRule, is_nan, order_key
from ..stars import (
    OUTSIDE,
    Neighbours,
    Placement,
    Stars,
    StarTables,
    describe_cell,
    lower_neighbours,
    match_cubical_star,
    table_row,
)
from .bits import trailing_zeros
from .matching import match_star
from .sort import SortSpace, radix_sort

#: Stars are matched this many voxels at a time, so that the notes on them stay in cache.
RUN = 2048


class Found(NamedTuple):
    """The critical cells so far. A count beyond the room in `names` means that some were lost."""

    names: Array  #: [dimension, i]: (vertex << POSITION_BITS) + position, ascending
    count: Array
    marks: Array  #: RUN notes, not zero where a voxel has critical cells
    marked: Array  #: RUN indices into `marks`


@compiled
def make_keys(keys: Array, sites: Array, rule: KeyRule) -> bool:
    """Turn the bits of floats into keys, in place, and tell whether one was NaN."""
    nan = False
    for v in range(len(keys)):
        bits, inside = keys[v], sites[v] != OUTSIDE
        nan |= inside & is_nan(bits, rule)
        keys[v] = order_key(bits, rule) if inside else rule.absent
    return nan


@shared
def _is_vertex(stars: Stars, v: int) -> bool:
    key = stars.keys[np.uint64(v)]
    return (key != stars.absent) & (key != -stars.absent)


@shared
def _list_marked(found: Found, length: int) -> int:
    count = 0
    for group in range(0, length, 32):
        seen = np.uint32(0)
        for i in range(32):
            seen |= found.marks[np.uint64(group + i)]
        if seen:
            for i in range(group, min(group + 32, length)):
                found.marked[np.uint64(count)] = i
                count += found.marks[np.uint64(i)] != 0
    return count


@shared
def _note(found: Found, tables: StarTables, v: int, position: int) -> None:
    dim = tables.dim[np.uint64(position)]
    at = found.count[dim]
    found.names[dim, np.uint64(min(at, found.names.shape[1] - 1))] = v << POSITION_BITS | position
    found.count[dim] = at + 1


@compiled
def find_cubical(
    stars: Stars, sites: Array, neighbours: Neighbours, margin: int, tables: StarTables,
    found: Found,
) -> None:  # fmt: skip
    """Match the 3D cubical stars of a block."""
    for start in range(margin, len(sites) - margin, RUN):
        length = min(RUN, len(sites) - margin - start)
        for i in range(length):
            v = start + i
            lower = lower_neighbours(stars.keys, v, neighbours)
            stars.state[np.uint64(v)], critical = match_cubical_star(lower, sites[np.uint64(v)])
            found.marks[i] = critical if _is_vertex(stars, v) else 0
        for j in range(_list_marked(found, length)):
            i = found.marked[j]
            positions = np.int64(found.marks[i])
            while positions:
                _note(found, tables, start + i, trailing_zeros(positions))
                positions &= positions - 1


@compiled
def find_tabulated(
    stars: Stars, sites: Array, neighbours: Neighbours, margin: int, tables: StarTables,
    critical: Array, found: Found,
) -> None:  # fmt: skip
    """Look up the stars of a block. `critical` is as `tabulate` wrote it."""
    for start in range(margin, len(sites) - margin, RUN):
        length = min(RUN, len(sites) - margin - start)
        for i in range(length):
            v = start + i
            lower = lower_neighbours(stars.keys, v, neighbours)
            row = table_row(lower, sites[np.uint64(v)], neighbours)
            stars.state[np.uint64(v)] = row
            found.marks[i] = critical[np.uint64(row)] if _is_vertex(stars, v) else 0
        for j in range(_list_marked(found, length)):
            i = found.marked[j]
            row, left, position = stars.state[start + i], found.marks[i] >> 8, found.marks[i] & 0xFF
            while left:
                if stars.matching[row, position] == position:
                    _note(found, tables, start + i, position)
                    left -= 1
                position += 1


@compiled
def find_one_by_one(
    stars: Stars, sites: Array, tips: Array, tables: StarTables, found: Found
) -> None:
    """Match each star on its own. `tips` is the offset of one far corner of each position."""
    for v in range(len(sites)):
        if not _is_vertex(stars, v):
            continue
        stars.state[v] = v
        for position in range(len(tips)):
            key = stars.keys[v + tips[position]]
            stars.matching[v, position] = key < stars.keys[v] + (tips[position] <= 0)
        if match_star(stars.matching, v, sites[v], tables):
            for position in range(len(tips)):
                if stars.matching[v, position] == position:
                    _note(found, tables, v, position)


@compiled
def sort_cells(
    stars: Stars, sites: Array, tables: StarTables, placement: Placement, block_index: int,
    found: Found, space: SortSpace, cells: Array, index: Array,
) -> None:  # fmt: skip
    """Fill the cell table, and give each found cell its index there.

    Cells were found in the order of their uids, so a stable sort by key is enough.
    """
    first = 0
    for dim in range(len(found.count)):
        count = found.count[dim]
        for i in range(count):
            space.keys[0, i] = stars.keys[np.uint64(found.names[dim, i] >> POSITION_BITS)]
        side = radix_sort(space, count)
        for i in range(count):
            index[dim, np.uint64(space.order[side, i])] = first + i
        for i in range(count):
            name = found.names[dim, i]
            site = sites[np.uint64(name >> POSITION_BITS)]
            describe_cell(stars, tables, placement, name, 0, block_index, site, cells, index[dim, i])
        first += count
