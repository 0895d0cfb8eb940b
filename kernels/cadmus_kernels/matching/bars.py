"""From two images to their bars, matched.

Stucki, Paetzold, Shit, Menze and Bauer, "Topologically Faithful Image Segmentation via Induced
Matching of Persistence Barcodes".
"""

from typing import NamedTuple

import numpy as np

from ..cells import CLEARED, COMPRESSED, NONE, POSITION_BITS, Ledger
from ..cpu import coboundary
from ..cpu.arena import Arena, ArenaFullError, take, take_zeros, words_left
from ..cpu.coboundary import Critical
from ..cpu.sort import COUNTS, SORTED, SortSpace, radix_sort
from ..flow import Paths
from ..graph import Graph
from ..jit import Array, compiled, inlined, shared
from . import COMPARISON, FIRST, FIRST_IMAGE, SECOND, SECOND_IMAGE, stars
from .pairing import Cells, is_settled, pair_graph, pair_matrix, root_of
from .stars import LAYER, Found, Images, Star

#: The fields of a row: the image, the dimension, and then the birth and death voxels in the first
#: and in the second image. A side that has no bar is ALONE; so is each essential bar, so far. The
#: GROUP of an essential component names it on both sides.
IMAGE, DIM, VOXELS, GROUP, FIELDS = 0, 1, 2, 6, 7
ALONE = -2


class Routes(NamedTuple):
    vertices: Paths
    edges: Paths
    tops: Paths


@compiled
def match_images(
    firsts: Array,
    seconds: Array,
    is_dual: bool,
    star: Star,
    routes: Routes,
    arena: Arena,
    rows: Array,
) -> int:
    """Write the rows of a batch, [image, voxel] on either side, and count them."""
    count = np.int64(0)
    for image in range(len(firsts)):
        arena.fill[0], images = 0, Images(firsts[image], seconds[image], is_dual)
        codes, room = take(arena, (2, firsts.shape[1]), np.uint32), firsts.shape[1] // 2 + 2
        notes, before = take(arena, (stars.NOTES,), np.uint32), arena.fill[0]
        while True:
            values, tops = take(arena, (2, 27), np.float64), take(arena, (27,), np.int64)
            found = Found(
                take(arena, (star.ndim + 1, room), np.int64),
                take(arena, (star.ndim + 1, room), np.int32),
                take(arena, (star.ndim + 1, room, 2), np.int64),
                take_zeros(arena, (star.ndim + 1,), np.int64),
            )
            stars.find_critical(images, star, notes, values, tops, codes, found)
            most = 0
            for dim in range(star.ndim + 1):
                most = max(most, found.count[dim])
            if most <= room:
                break
            arena.fill[0], room = before, most
        first = take_zeros(arena, (5,), np.int64)
        for dim in range(4):
            first[dim + 1] = first[dim] + (found.count[dim] if dim <= star.ndim else 0)
        orders, places = take(arena, (3, first[4]), np.int32), take(arena, (3, first[4]), np.int32)
        cells = Cells(first, orders, places, take(arena, (5, first[4]), np.int32), is_dual)
        parent = take(arena, (first[4] + 1,), np.int32)
        _sort(images, found, cells, most, arena)
        _pair(codes, found, routes, cells, parent, arena)
        count += _write(images, found, cells, parent, np.int64(image), arena, rows[count:])
    return count


@shared
def _key(images: Images, found: Found, order: int, dim: int, i: int) -> int:
    if order == FIRST:
        return stars.key_of(images.first[found.names[dim, i] >> POSITION_BITS])
    return found.keys[dim, i, order - 1]


@compiled
def _sort(images: Images, found: Found, cells: Cells, most: int, arena: Arena) -> None:
    """The sort is stable, so each order leaves its ties as the first has them."""
    mark = arena.fill[0]
    space = SortSpace(
        take(arena, (2, most), np.int64),
        take(arena, (2, most), np.int32),
        take(arena, (COUNTS,), np.uint32),
    )
    for dim in range(len(found.count)):
        start, count = cells.first[dim], found.count[dim]
        for order in range(3):
            for i in range(count):
                at = cells.places[FIRST, start + i] - start if order else i
                space.keys[0, at] = _key(images, found, order, dim, i)
            radix_sort(space, count)
            for i in range(count):
                at = start + space.order[SORTED, i]
                cell = cells.orders[order, start + i] = cells.orders[FIRST, at] if order else at
                cells.places[order, cell] = start + i
    arena.fill[0] = mark


@inlined
def _critical(found: Found, cells: Cells, indices: Array, dim: int) -> Critical:
    start, stop = cells.first[dim], cells.first[dim + 1]
    return Critical(found.names[dim][: stop - start], indices[start:stop])


@compiled
def _pair(
    codes: Array, found: Found, routes: Routes, cells: Cells, parent: Array, arena: Arena
) -> None:
    """The graphs go first. What they pair has no row or column in the matrix between them."""
    first, ndim, mark = cells.first, len(found.count) - 1, arena.fill[0]
    indices, fate = take(arena, (first[4],), np.int32), take_zeros(arena, (first[4],), np.uint8)
    ledger = Ledger(take(arena, (0, 3), np.int64), fate, indices)
    for cell in range(first[4]):
        indices[cell] = cell
    for pairing in range(5):
        for cell in range(first[4]):
            cells.partners[pairing, cell] = NONE
    before = arena.fill[0]
    for step in range(min(ndim, 2)):
        dim, paths = (ndim - 1, routes.tops) if step else (0, routes.vertices)
        nodes = _critical(found, cells, indices, dim + step)
        edges = _critical(found, cells, indices, dim + 1 - step)
        for i in range(len(nodes.names) if step and ndim == 2 else 0):
            nodes.names[i] -= LAYER
        for i in range(len(edges.names) if step and ndim == 2 else 0):
            edges.names[i] -= LAYER
        graph = Graph(
            first[dim + step], len(nodes.names), first[dim + 1 - step], len(edges.names), step > 0
        )
        memo, ends = (
            take(arena, (codes.shape[1],), np.int32),
            take(arena, (2 * graph.edges,), np.int32),
        )
        coboundary.draw_arrows(codes, paths, memo)
        coboundary.find_ends(paths, memo, ledger, graph, nodes, edges, arena, ends)
        for pairing in range(5):
            pair_graph(cells, np.int64(pairing), np.int64(dim), ends, parent)
        arena.fill[0] = before
    if ndim == 3:
        for cell in range(first[1], first[3]):
            is_dead = (
                is_settled(cells, 0, cell) & is_settled(cells, 1, cell) & is_settled(cells, 2, cell)
            )
            fate[cell] = (CLEARED | COMPRESSED) * is_dead
        sides = _critical(found, cells, indices, 1), _critical(found, cells, indices, 2)
        room = take(arena, (words_left(arena) // 4, 2), np.int32)
        memo = take(arena, (3 * codes.shape[1],), np.int32)
        coboundary.draw_arrows(codes, routes.edges, memo)
        count = coboundary.find_entries(routes.edges, memo, ledger, sides[0], sides[1], arena, room)
        arena.fill[0] = before  # which gives back all but the entries
        entries = take(arena, (count, 2), np.int32)
        for pairing in range(5):
            pair_matrix(cells, np.int64(pairing), entries, arena)
    arena.fill[0] = mark


@shared
def _death_of(images: Images, found: Found, cells: Cells, order: int, dim: int, birth: int) -> int:
    """If this cell begins a finite bar that has a length, the cell that ends it; else NONE."""
    death, other = np.int64(cells.partners[order, birth]), dim - 1 if cells.is_dual else dim + 1
    if death == NONE or (death < birth) != cells.is_dual:
        return NONE
    born = _key(images, found, order, dim, birth - cells.first[dim])
    return NONE if born == _key(images, found, order, other, death - cells.first[other]) else death


@shared
def _voxel(found: Found, cells: Cells, order: int, dim: int, cell: int) -> int:
    at = cell - cells.first[dim]
    return found.tops[dim, at] if order == SECOND else found.names[dim, at] >> POSITION_BITS


@compiled
def _write(
    images: Images, found: Found, cells: Cells, parent: Array, image: int, arena: Arena, rows: Array
) -> int:
    """Two bars match if their births are both paired, as images, with one bar's death."""
    first, ndim, count = cells.first, len(found.count) - 1, 0
    onward = -1 if cells.is_dual else 1
    if 2 * first[4] > len(rows):
        raise ArenaFullError
    row_of = take(arena, (first[4],), np.int32)  # by the birth cell of a bar of the first image
    match = take_zeros(arena, (first[4],), np.int32)  # likewise of the second: 1 + such a cell
    for dim in range(ndim + 1):
        for birth in range(first[dim], first[dim + 1]):
            death = _death_of(images, found, cells, COMPARISON, dim, birth)
            if death != NONE:
                one, other = cells.partners[FIRST_IMAGE, death], cells.partners[SECOND_IMAGE, death]
                if _death_of(images, found, cells, FIRST, dim, one) != NONE:
                    match[other] = 1 + one
        for order in (FIRST, SECOND):
            for birth in range(first[dim], first[dim + 1]):
                death = _death_of(images, found, cells, order, dim, birth)
                if death == NONE and cells.partners[order, birth] != NONE:
                    continue
                at = row_of[match[birth] - 1] if order == SECOND and match[birth] else count
                if at == count:
                    rows[at, IMAGE], rows[at, DIM], count = (
                        image,
                        ndim - dim if cells.is_dual else dim,
                        count + 1,
                    )
                    rows[at, VOXELS] = rows[at, VOXELS + 1] = rows[at, VOXELS + 2] = rows[
                        at, VOXELS + 3
                    ] = ALONE
                    is_node = death == NONE and rows[at, DIM] == 0 and ndim > 1
                    rows[at, GROUP] = root_of(parent, np.int64(birth + 1)) if is_node else 0
                if order == FIRST:
                    row_of[birth] = at
                rows[at, VOXELS + 2 * order] = _voxel(found, cells, order, dim, birth)
                rows[at, VOXELS + 2 * order + 1] = (
                    NONE if death == NONE else _voxel(found, cells, order, dim + onward, death)
                )
    return count
