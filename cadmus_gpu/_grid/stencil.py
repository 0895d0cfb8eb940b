"""The cells around one vertex of a cubical or Freudenthal grid, as tables."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from cadmus_kernels.cpu.matching import tabulate
from cadmus_kernels.jit import Array
from cadmus_kernels.stars import StarTables

Point = tuple[int, ...]
Cell = frozenset[Point]

#: Stars with up to this many neighbours are matched once for all, in a table.
MOST_TABULATED = 14


class Routes(NamedTuple):
    """`Paths` before strides are known: each cell is its anchor's coordinates, then its kind."""

    corners: Array
    positions: Array
    home: Array
    links: Array
    link_counts: Array


class Stencil:
    """The star of the origin. A cell is the set of its corners."""

    def __init__(self, simplicial: bool, ndim: int) -> None:
        self.ndim = ndim
        self.simplicial = simplicial
        self.bitwise = ndim == 3 and not simplicial
        self.origin = (0,) * ndim
        self.star = _simplices(ndim) if simplicial else _cubes(ndim)
        if not self.bitwise:
            self.star.sort(key=self.dim)
        self.position = {cell: i for i, cell in enumerate(self.star)}
        #: For each position, a corner that decides, with the facets, if it is in the lower star.
        self.tips = [max(sorted(cell), key=lambda p: sum(map(abs, p))) for cell in self.star]
        points = sorted({point for point in self.tips if point != self.origin})
        self.neighbour_bit = {
            point: 1 << (self.tips.index(point) if self.bitwise else i)
            for i, point in enumerate(points)
        }
        self.tabulated = len(points) <= MOST_TABULATED
        self.tables = self._star_tables()

    def dim(self, cell: Cell) -> int:
        return len(cell) - 1 if self.simplicial else len(cell).bit_length() - 1

    def facets(self, cell: Cell) -> list[Cell]:
        if len(cell) == 1:
            return []
        if self.simplicial:
            return [cell - {corner} for corner in sorted(cell)]
        sides = [(axis, sorted({point[axis] for point in cell})) for axis in range(self.ndim)]
        return [
            frozenset(point for point in cell if point[axis] == side)
            for axis, both in sides
            if len(both) == 2
            for side in both
        ]

    def _near_facets(self, cell: Cell) -> list[int]:
        return [self.position[facet] for facet in self.facets(cell) if self.origin in facet]

    def _star_tables(self) -> StarTables:
        facets = np.full((len(self.star), self.ndim), -1, np.int32)
        for position, cell in enumerate(self.star):
            facets[position, : self.dim(cell)] = self._near_facets(cell)
        flat = [
            sum(1 << axis for axis in range(self.ndim) if not any(point[axis] for point in cell))
            for cell in self.star
        ]
        dims = [self.dim(cell) for cell in self.star]
        return StarTables(np.array(dims, np.uint8), np.array(flat, np.uint8), facets)

    @functools.cached_property
    def matchings(self) -> tuple[Array, Array]:
        """The table for `Stars.matching`, and for a tabulated star the notes on critical cells."""
        if self.bitwise:
            first = [
                [p, *(p + step if p // step % 3 == 0 else max(p - step, 0) for step in (1, 3, 9))]
                for p in range(len(self.star))
            ]
            return np.array(first, np.uint8), np.zeros(0, np.uint32)
        neighbours = len(self.neighbour_bit)
        rows = 1 << (neighbours + self.ndim)
        matching, critical = np.empty((rows, len(self.star)), np.uint8), np.empty(rows, np.uint32)
        tip_bits = np.array([self.neighbour_bit.get(tip, 0) for tip in self.tips], np.int64)
        tabulate(self.tables, tip_bits, neighbours, matching, critical)
        return matching, critical

    @functools.cached_property
    def routes(self) -> list[Routes]:
        """By dimension. Top cells flow through their facets, all others through cofacets."""
        return [self._routes(dim) for dim in range(self.ndim + 1)]

    def _routes(self, dim: int) -> Routes:
        cells = [cell for cell in self.star if self.dim(cell) == dim]
        kinds = sorted({tuple(sorted(_moved(cell, _anchor(cell)))) for cell in cells})

        def name(cell: Cell) -> tuple[int, ...]:
            return *_anchor(cell), kinds.index(tuple(sorted(_moved(cell, _anchor(cell)))))

        size, top = len(self.star), dim == self.ndim
        home = np.zeros((size, self.ndim + 1), np.int64)
        links = np.zeros((size, size, 2 if top else 2 * dim + 2, self.ndim + 1), np.int64)
        counts = np.zeros((size, size), np.int64)
        for cell in cells:
            home[self.position[cell]] = name(cell)
        for via, cell in enumerate(self.star):
            if self.dim(cell) != (dim - 1 if top else dim + 1):
                continue
            around = [other for other in cells if cell < other] if top else self.facets(cell)
            for start in [cell, *(other for other in around if self.origin in other)]:
                rest = [name(other) for other in around if other != start]
                links[self.position[start], via, : len(rest)] = rest
                counts[self.position[start], via] = len(rest)
        positions = [[self.position[_moved(frozenset(kind), at)] for at in kind] for kind in kinds]
        return Routes(np.array(kinds), np.array(positions), home, links, counts)


@functools.cache
def stencil_for(simplicial: bool, ndim: int) -> Stencil:
    return Stencil(simplicial and ndim > 1, ndim)


def _cubes(ndim: int) -> list[Cell]:
    return [
        frozenset(itertools.product(*({0, step} for step in reach)))
        for reach in itertools.product((-1, 0, 1), repeat=ndim)
    ]


def _simplices(ndim: int) -> list[Cell]:
    """Each top simplex is a path from a cube's least corner to its greatest, an axis at a time."""
    star = set()
    for axes in itertools.permutations(range(ndim)):
        path = [tuple(int(a in axes[:i]) for a in range(ndim)) for i in range(ndim + 1)]
        for size in range(1, ndim + 2):
            for face in itertools.combinations(path, size):
                star |= {_moved(frozenset(face), corner) for corner in face}
    return sorted(star, key=sorted)


def _anchor(cell: Cell) -> Point:
    return tuple(map(min, zip(*cell, strict=True)))


def _moved(cell: Cell, origin: Point) -> Cell:
    return frozenset(tuple(x - o for x, o in zip(point, origin, strict=True)) for point in cell)
