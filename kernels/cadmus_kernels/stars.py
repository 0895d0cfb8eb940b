"""Lower stars, and the matching that cancels cells inside each of them.

A block is a flat array with a border of absent voxels, laid out so that the flat index breaks ties
between equal keys as the global index does. A cell is named by its last vertex and its *position*
in that vertex's star.

The 3D cubical star is matched with bit operations. Any other is matched from tables: once for
each possible star where those are few, else vertex by vertex.
"""

from typing import NamedTuple

import numpy as np

from .cells import KEY, POSITION_BITS, POSITION_MASK, SHARE, UID
from .jit import Array, shared
from .keys import wide_key

# A voxel's *site* byte has bit a set on a cut across axis a, and bit a + 4 too if that cut is the
# block's lower one, where the neighbour owns the cells. No real site looks like this one:
OUTSIDE = 0xF0
CUT_BITS = 0x0F

#: In a row of a matching table: the position is not in the lower star, or not yet matched.
NOT_LOWER, UNMATCHED = 0xFF, 0xFE

# Position 9z + 3y + x of the cubical star reaches back (0), is flat (1) or reaches forward (2)
# on each axis. These are the positions that are flat on z, on y and on x.
FLAT_Z = 0b000000000_111111111_000000000
FLAT_Y = 0b000111000_000111000_000111000
FLAT_X = 0b010010010_010010010_010010010
CENTRE = 1 << 13

#: For each pair of opposite neighbours: their distance in memory, and the bit of the earlier
#: and of the later one. It is a tuple so that the loop over it unrolls.
Neighbours = tuple[tuple[int, int, int], ...]


class Stars(NamedTuple):
    """The matched lower stars of a block, or of a batch of blocks."""

    keys: Array
    #: Per voxel. Bitwise: two 32-bit planes that give each position the axis (1 to 3) along
    #: which it is matched, or 0. Otherwise: a row of `matching`.
    state: Array
    #: Bitwise: [position, axis] is the first partner to try. Otherwise: [row, position] is the
    #: partner, which is the position itself for a critical cell.
    matching: Array
    absent: int
    bitwise: bool


class StarTables(NamedTuple):
    """The shape of a star, by position."""

    dim: Array
    flat: Array  #: bit a is set if the cell has no extent on axis a
    facets: Array  #: the facets that hold the star's vertex, padded with -1


class Placement(NamedTuple):
    """Where the voxels of a block lie in the whole grid."""

    row_index: Array  #: the global index of each row's start, relative to the block's
    row_length: int
    step: int  #: the change of global index along a row


@shared
def lower_neighbours(keys: Array, v: int, neighbours: Neighbours) -> np.uint32:
    """A bit for each neighbour that comes before v. Unsigned indices let the loads vectorise."""
    key = keys[np.uint64(v)]
    lower = np.uint32(0)
    for distance, earlier, later in neighbours:
        lower |= np.uint32(earlier if keys[np.uint64(v - distance)] <= key else 0)
        lower |= np.uint32(later if keys[np.uint64(v + distance)] < key else 0)
    return np.uint32(lower)


@shared
def _close(star: np.uint32, flat: int, shift: int) -> np.uint32:
    """Drop each cell whose facet across this axis is missing."""
    facets = np.uint32(star & flat)
    return np.uint32(star & (facets | np.uint32(facets << shift) | np.uint32(facets >> shift)))


@shared
def _match_along(free: np.uint32, flat: int, shift: int, cut: int) -> np.uint32:
    """Match free flat cells backward, then forward. Across a cut, that would change blocks."""
    allowed = np.uint32(0 if cut else flat)
    back = np.uint32(free & allowed & np.uint32(free << shift))
    forward = np.uint32(np.uint32(free & ~back) & allowed & np.uint32(free >> shift))
    return np.uint32(back | np.uint32(back >> shift) | forward | np.uint32(forward << shift))


@shared
def match_cubical_star(lower: np.uint32, site: int) -> tuple[np.int64, np.uint32]:
    """The state of a vertex with these lower neighbours, and its critical positions as bits."""
    free = _close(_close(_close(np.uint32(lower | CENTRE), FLAT_X, 1), FLAT_Y, 3), FLAT_Z, 9)
    along_x = _match_along(free, FLAT_X, 1, site & 4)
    free = np.uint32(free ^ along_x)
    along_y = _match_along(free, FLAT_Y, 3, site & 2)
    free = np.uint32(free ^ along_y)
    along_z = _match_along(free, FLAT_Z, 9, site & 1)
    state = np.int64(np.uint32(along_x | along_z)) | np.int64(np.uint32(along_y | along_z)) << 32
    return state, np.uint32(free ^ along_z)


@shared
def table_row(lower: np.uint32, site: int, neighbours: Neighbours) -> np.int64:
    """The row of a tabulated matching for these lower neighbours and cuts."""
    return np.int64(np.uint32(np.uint32(np.uint32(site & CUT_BITS) << 2 * len(neighbours)) | lower))


@shared
def _matched_axis(state: int, position: int) -> int:
    return ((state >> position) & 1) | ((state >> (position + 31)) & 2)


@shared
def partner(stars: Stars, v: int, position: int) -> int:
    """The position that a cell of v's lower star is matched with; its own if it is critical."""
    state = stars.state[np.uint64(v)]
    if not stars.bitwise:
        return np.int64(stars.matching[np.uint64(state), np.uint64(position)])
    axis = _matched_axis(state, position)
    first = np.int64(stars.matching[np.uint64(position), np.uint64(axis)])
    return first if _matched_axis(state, first) == axis else 2 * position - first


@shared
def describe_cell(
    stars: Stars, tables: StarTables, placement: Placement, name: int, block_start: int,
    block_index: int, site: int, cells: Array, at: int,
) -> None:  # fmt: skip
    """Fill a row of the cell table for the cell `name`, which is (vertex, position) packed."""
    v, position = name >> POSITION_BITS, name & POSITION_MASK
    row = np.uint32(v - block_start) // np.uint32(placement.row_length)
    along = v - block_start - np.int64(row) * placement.row_length
    voxel = block_index + placement.row_index[row] + along * placement.step
    cuts = np.int64(site & tables.flat[position])
    copies = (1 + (cuts & 1)) << ((cuts >> 1 & 1) + (cuts >> 2 & 1) + (cuts >> 3))
    cells[at, KEY] = wide_key(stars.keys[v], stars.absent)
    cells[at, UID] = voxel << POSITION_BITS | position
    cells[at, SHARE] = 1 if (site >> 4) & cuts else 1 - copies
