"""The longest loops of a volume, without the surfaces that they bound.

By Alexander duality a bar is a pair of linked loops: an early one through its birth voxel, and a
late one through its death voxel. A shortest early loop represents the bar once it is linked with
no late loop of a bar that contains this one, and adding their early loops mends that. Only longer
bars contain a bar, so for the longest there are few.

Under T, the order is reversed, and the loop that is wanted is the late one.
"""

import itertools
import threading
from typing import NamedTuple

import numpy as np

from cadmus_kernels.aside import aside
from cadmus_kernels.features import paths
from cadmus_kernels.jit import Array

from .._grid.field import Field
from .._results.record import Record
from .._system import machine
from .._system.threads import Crew
from .subject import Bars, settled_times

#: Only so many of the longest bars are found this way. The work grows as their square.
LONGEST = 512
#: The whole grid is read, which is worth it for a bar in every so many voxels.
VOXELS_A_BAR = 1 << 21
#: In a grid with fewer voxels for each, the surfaces are too small to be worth avoiding.
LEAST_VOXELS_A_BAR = 1 << 10
#: Two layers around the grid: one that never enters, and one of NaN.
PAD = 2
MOST_EDGES = 1 << 22
#: An early or a late loop with fewer edges goes around nothing.
SHORTEST = 6, 4


class Loop(NamedTuple):
    """Its cells, each as its last voxel and the doubled offset from there to its centre."""

    voxels: Array
    offsets: Array
    is_taut: bool


class _Sum(NamedTuple):
    """Of shortest loops of one side; both fields have a bit for each."""

    parts: int
    linked: int  #: those of the other side that it goes around an odd number of times

    def links(self, other: "_Sum") -> bool:
        return bool((self.linked & other.parts).bit_count() & 1)

    def plus(self, other: "_Sum") -> "_Sum":
        return _Sum(self.parts ^ other.parts, self.linked ^ other.linked)


def longest_loops(field: Field, record: Record, bars: Bars, threads: int) -> dict[int, Loop]:
    """By row, for those of the bars that can be found this way."""
    is_plain = field.stencil.ndim == 3 and not (field.stencil.simplicial or any(field.periodic))
    least = LEAST_VOXELS_A_BAR * min(len(bars.rows), LONGEST)
    is_worth_it = least <= field.voxels <= VOXELS_A_BAR * len(bars.rows)
    if not (is_plain and is_worth_it and bars.dim == 1):
        return {}
    if field.voxels * 2 * (np.dtype(field.floats).itemsize + threads) > machine.free_memory():
        return {}
    rows, inside = _nesting(record, bars.rows, field.dual)
    if not len(rows):
        return {}
    grid = _Padded(field)
    side = slice(None, None, -1 if field.dual else 1)
    times = (-record.sign if field.dual else record.sign) * record.values[1][rows, side]
    voxels = grid.flat(record.voxels[1][rows, side])
    if (grid.times.ravel()[voxels] != times).any():
        return {}
    found = grid.loops_through(voxels, threads)
    centres = [[grid.centres(loop, s) for bar in found for loop in bar[s]] for s in (0, 1)]
    sums = [iter(_linked(centres, s)) for s in (0, 1)]
    candidates = [[list(itertools.islice(sums[s], len(bar[s]))) for s in (0, 1)] for bar in found]
    order = np.lexsort((voxels[:, 1], times[:, 1], voxels[:, 0], times[:, 0]))
    wanted, asked = centres[field.dual], np.isin(rows, bars.rows)
    # Of bars with the same two voxels, only a reduction can tell whose loop is whose.
    _, twins, counts = np.unique(voxels, axis=0, return_inverse=True, return_counts=True)
    asked &= counts[twins.ravel()] == 1
    return {
        int(rows[i]): grid.loop([wanted[part] for part in _bits(pair[field.dual].parts)])
        for i, pair in _pairs(candidates, inside, order, field.dual).items()
        if asked[i]
    }


def _nesting(record: Record, asked: Array, dual: bool) -> tuple[Array, Array]:
    """The rows to find, each after all that contain it; and whether row i is inside row j."""
    values, voxels, ties = record.values[1], record.voxels[1], -1 if dual else 1
    with np.errstate(over="ignore"):
        shortness = -np.abs(values[:, 1] - values[:, 0])
    rows = _first(LONGEST, shortness, record.sign * values[:, 0], ties * voxels[:, 0])
    times, places = record.sign * values[rows].T, ties * voxels[rows].T
    order = np.lexsort((-places[1], -times[1], places[0], times[0], shortness[rows]))
    rows, times, places = rows[order], times[:, order], places[:, order]
    later = (times[:, :, None] > times[:, None]) | (
        (times[:, :, None] == times[:, None]) & (places[:, :, None] > places[:, None])
    )
    inside = np.tril(~later[0].T & ~later[1], -1)
    is_essential = voxels[rows, 1] < 0
    is_wanted = np.isin(rows, asked) & ~is_essential & ~inside[:, is_essential].any(axis=1)
    is_needed = is_wanted | inside[is_wanted].any(axis=0)
    return rows[is_needed], inside[is_needed][:, is_needed]


def _first(count: int, *keys: Array) -> Array:
    """About that many rows, which come first by these keys, without sorting the others."""
    rows, chosen = np.arange(len(keys[0])), []
    for key in keys:
        if len(rows) > count:
            theirs = key[rows]
            last = np.partition(theirs, count)[count]
            chosen.append(rows[theirs < last])
            rows, count = rows[theirs == last], count - len(chosen[-1])
    return np.concatenate([*chosen, rows])


def _pairs(
    candidates: list[list[list[_Sum]]], inside: Array, order: Array, dual: bool
) -> dict[int, tuple[_Sum, _Sum]]:
    """An early and a late loop for each bar. In that order, their linking is triangular."""
    pairs: dict[int, tuple[_Sum, _Sum]] = {}
    for i, (early, late) in enumerate(candidates):
        around = order[inside[i, order]].tolist()
        if not all(j in pairs for j in around):
            continue
        outer = [pairs[j] for j in around]
        early = [_unlinked(loop, outer[::-1]) for loop in early]
        late = [_unlinked(loop, [pair[::-1] for pair in outer]) for loop in late]
        if linked := [(one, other) for one in early for other in late if one.links(other)]:
            pairs[i] = min(linked, key=lambda pair: pair[dual].parts.bit_count())
    return pairs


def _unlinked(loop: _Sum, pairs: list[tuple[_Sum, _Sum]]) -> _Sum:
    for same_side, other_side in pairs:
        if loop.links(other_side):
            loop = loop.plus(same_side)
    return loop


def _linked(centres: list[list[Array]], side: int) -> list[_Sum]:
    """For each loop of one side. Seen along the first axis, count where the early one is behind."""
    mine, loops = len(centres[side]), centres[side] + centres[1 - side]
    owners = np.arange(len(loops)).repeat([len(loop) for loop in loops])
    depths, ys, xs = np.concatenate([np.empty((0, 3), np.int64), *loops]).T
    columns = ys << 32 | xs
    shared = np.isin(columns, np.intersect1d(columns[owners < mine], columns[owners >= mine]))
    order = np.flatnonzero(shared)[
        np.lexsort(((-depths if side else depths)[shared], columns[shared]))
    ]
    linked, last, passed = [0] * mine, -1, 0
    for column, owner in zip(columns[order].tolist(), owners[order].tolist(), strict=True):
        if column != last:
            last, passed = column, 0
        if owner < mine:
            linked[owner] ^= passed
        else:
            passed ^= 1 << owner - mine
    return [_Sum(1 << i, bits) for i, bits in enumerate(linked)]


def _bits(number: int) -> list[int]:
    return [i for i, digit in enumerate(reversed(f"{number:b}")) if digit == "1"]


class _Padded:
    """The whole grid, in the order in which it is a V construction."""

    def __init__(self, field: Field) -> None:
        self._shape = tuple(field.source.shape[axis] for axis in field.source_axes)
        self.times = np.empty(np.add(self._shape, 2 * PAD), field.floats)
        flip, inner = -1 if field.dual else 1, self.times[(slice(PAD, -PAD),) * 3]
        for layers, value in (([1, -2], flip * np.inf), ([0, -1], np.nan)):
            for axis in range(3):
                self.times.swapaxes(0, axis)[layers] = value
        box = tuple(slice(0, n) for n in field.source.shape)
        settled_times(field, box, inner.reshape(field.source.shape), flip)
        self._strides = np.array(self.times.strides) // self.times.itemsize

    def flat(self, voxels: Array) -> Array:
        return (np.stack(np.unravel_index(voxels, self._shape), axis=-1) + PAD) @ self._strides

    def loops_through(self, voxels: Array, threads: int) -> list[list[list[Array]]]:
        """[bar, early or late, loop]: edges."""
        found: list[list[list[Array]]] = [[[], []] for _ in voxels]
        own, steps = threading.local(), np.outer(self._strides, [-1, 1]).ravel()
        far = self.times.size >> 6  # a search seldom sees much of the grid

        def work(task: tuple[int, int]) -> None:
            if not hasattr(own, "search"):
                sizes = self.times.size, (2, paths.MOST_SOURCES), MOST_EDGES, paths.MOST_SOURCES
                marks = np.zeros(self.times.size, np.uint8)
                tables = (np.zeros(size, np.int64) for size in sizes)
                own.search = paths.Search(self.times.ravel(), steps, marks, *tables)
            count = aside(paths.loops_through, own.search, voxels[task], bool(task[1]), size=far)
            ends = itertools.pairwise(own.search.ends[: count + 1].tolist())
            loops = (own.search.edges[a:b].copy() for a, b in ends)
            found[task[0]][task[1]] = [loop for loop in loops if len(loop) >= SHORTEST[task[1]]]

        with Crew(threads) as crew:
            crew.for_each(itertools.product(range(len(voxels)), (0, 1)), work, len(voxels))
        return found

    def centres(self, edges: Array, is_late: int) -> Array:
        """In doubled coordinates."""
        places = 2 * np.stack(np.unravel_index(edges // 3, self.times.shape), axis=-1) + is_late
        places[np.arange(len(edges)), edges % 3] += 1
        return places

    def loop(self, parts: list[Array]) -> Loop:
        centres = np.concatenate(parts)
        corners = (centres[:, None] + list(itertools.product((0, 1), repeat=3))) // 2
        times = self.times.ravel()[corners @ self._strides]
        last = corners[np.arange(len(corners)), 7 - times[:, ::-1].argmax(axis=1)]
        return Loop(last - PAD, centres - 2 * last, len(parts) == 1)
