"""Betti matching by five textbook reductions of the whole cubical complex."""

import itertools

import numpy as np


def cells_of(first, second, construction, exclude):
    """By doubled coordinates: the dimension, the three values, and the key of the first order."""
    is_t, cells = construction == "T", {}
    fields, sign = (first, second, np.minimum(first, second)), -1 if is_t else 1
    for cell in itertools.product(*(range(-is_t, 2 * n - 1 + is_t) for n in first.shape)):
        around = list(itertools.product(*({x // 2, (x + 1) // 2} for x in cell)))
        there = [v for v in around if all(0 <= x < n for x, n in zip(v, first.shape, strict=True))]
        there = [voxel for voxel in there if not exclude[voxel]]
        if not there or (not is_t and there != around):
            continue
        values = [(min if is_t else max)(field[v] for v in there) for field in fields]
        voxel = max(there, key=lambda v: (sign * first[v], v))
        # Within a voxel's cells: flat, back, forward; the last axis counts most.
        within = [(0, 2, 1)[x - 2 * at] for x, at in zip(cell, voxel, strict=True)][::-1]
        key = values[0], [sign * x for x in voxel], *values[1:], [sign * x for x in within]
        odd = sum(x % 2 for x in cell)
        cells[cell] = (first.ndim - odd if is_t else odd), values, key
    return cells


def reduce(cells, rows, columns, is_t):
    """Deaths and their births."""
    place, pivots, pairs = {cell: i for i, cell in enumerate(rows)}, {}, {}
    for cell in columns:
        column = 0
        for axis, step in itertools.product(range(len(cell)), (-1, 1)):
            if cell[axis] % 2 != is_t:
                column ^= 1 << place[(*cell[:axis], cell[axis] + step, *cell[axis + 1 :])]
        while column and column.bit_length() in pivots:
            column ^= pivots[column.bit_length()]
        if column:
            pivots[column.bit_length()], pairs[cell] = column, rows[column.bit_length() - 1]
    return pairs


def matching(first, second, construction, exclude):
    """For sublevel sets, by dimension: the finite matches, and each side's other finite bars."""
    cells, is_t = cells_of(first, second, construction, exclude), construction == "T"
    orders = [sorted(cells, key=lambda c: (cells[c][1][side], cells[c][2])) for side in range(3)]
    bars = [
        {
            b: d
            for d, b in reduce(cells, order, order, is_t).items()
            if cells[b][1][s] != cells[d][1][s]
        }
        for s, order in enumerate(orders)
    ]
    images = [reduce(cells, order, orders[2], is_t) for order in orders[:2]]

    def values(side, birth):
        return cells[birth][1][side], cells[bars[side].pop(birth)][1][side]

    found = [([], [], []) for _ in range(first.ndim)]
    for death in bars[2].values():
        one, other = (image[death] for image in images)
        if one in bars[0] and other in bars[1]:
            found[cells[one][0]][0].append((*values(0, one), *values(1, other)))
    for side in (0, 1):
        for birth in list(bars[side]):
            found[cells[birth][0]][1 + side].append(values(side, birth))
    return [tuple(map(sorted, parts)) for parts in found]
