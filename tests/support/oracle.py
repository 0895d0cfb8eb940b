"""The textbook boundary-matrix reduction, on complexes built cell by cell.

It shares no code with the product. A pair is (dim, birth, death, birth voxel, death voxel), with
flat voxel indices and -1 for no death.
"""

import itertools
import math

import numpy as np


def reduce(dims, times, boundaries):
    """(birth cell, death cell or None) for the cells that have a time."""
    order = sorted((c for c in dims if times[c] is not None), key=lambda c: (times[c], dims[c]))
    place = {cell: i for i, cell in enumerate(order)}
    by_low, creators = {}, set()
    for j, cell in enumerate(order):
        column = 0
        for face in boundaries[cell]:
            column ^= 1 << place[face]
        while column and column.bit_length() in by_low:
            column ^= by_low[column.bit_length()]
        if column:
            by_low[column.bit_length()] = column
            creators.remove(column.bit_length() - 1)
            yield order[column.bit_length() - 1], cell
        else:
            creators.add(j)
    yield from ((order[j], None) for j in creators)


def _cubical(shape, periodic, on_top):
    """Cells have doubled coordinates. Each one comes with the voxels that give it its value."""
    sizes = [
        2 * n if p else 2 * n + (1 if on_top else -1) for n, p in zip(shape, periodic, strict=True)
    ]
    for cell in itertools.product(*map(range, sizes)):
        faces = [
            (*cell[:a], (cell[a] + step) % sizes[a], *cell[a + 1 :])
            for a in range(len(cell))
            if cell[a] % 2
            for step in (-1, 1)
        ]
        near = []
        for x, n, p in zip(cell, shape, periodic, strict=True):
            both = {(x - 1) // 2, x // 2} if on_top else {x // 2, (x + 1) // 2}
            near.append({i % n for i in both if p or 0 <= i < n})
        yield cell, sum(x % 2 for x in cell), faces, list(itertools.product(*near))


def freudenthal(shape, periodic):
    """A simplex is its least corner and a chain of growing sets of axes to step along."""
    steps = [s for s in itertools.product((0, 1), repeat=len(shape)) if any(s)]
    chains = [()]
    for chain in chains:
        chains += [
            (*chain, s)
            for s in steps
            if not chain or (s != chain[-1] and min(np.subtract(s, chain[-1])) >= 0)
        ]

    def name(corners):
        base = corners[0]
        chain = tuple(tuple(x - b for x, b in zip(c, base, strict=True)) for c in corners[1:])
        return tuple(b % n for b, n in zip(base, shape, strict=True)), chain

    for base in np.ndindex(*shape):
        for chain in chains:
            corners = [base] + [tuple(b + x for b, x in zip(base, s, strict=True)) for s in chain]
            if all(p or x < n for x, n, p in zip(corners[-1], shape, periodic, strict=True)):
                faces = [name(corners[:i] + corners[i + 1 :]) for i in range(len(corners)) if chain]
                yield (base, chain), len(chain), faces, [name([c])[0] for c in corners]


def grid_pairs(
    values,
    superlevel=False,
    construction="V",
    periodic=False,
    exclude=None,
    threshold=None,
    max_dim=None,
    min_persistence=0.0,
):
    """Equal values enter in the order of their voxels; under T, in the reverse order."""
    shape, sign, on_top = values.shape, -1 if superlevel else 1, construction == "T"
    periodic = np.broadcast_to(periodic, len(shape))
    index = {voxel: i for i, voxel in enumerate(np.ndindex(*shape))}
    entering = {}
    for voxel, i in index.items():
        value = sign * float(values[voxel])
        inside = value < math.inf and (threshold is None or value <= sign * threshold)
        if inside and not (exclude is not None and exclude[voxel]):
            entering[voxel] = (value, -i if on_top else i)
    cells = (
        freudenthal(shape, periodic)
        if construction == "freudenthal"
        else _cubical(shape, periodic, on_top)
    )
    dims, times, boundaries = {}, {}, {}
    for cell, dims[cell], boundaries[cell], voxels in cells:
        there = [entering[voxel] for voxel in voxels if voxel in entering]
        if on_top:
            times[cell] = min(there, default=None)
        else:
            times[cell] = max(there) if len(there) == len(voxels) else None
    return pairs_of(dims, times, boundaries, sign, max_dim, min_persistence)


def pairs_of(dims, times, boundaries, sign=1, max_dim=None, min_persistence=0.0):
    """`times` gives each cell (signed value, ..., location or its negative)."""
    pairs = []
    for birth, death in reduce(dims, times, boundaries):
        (b, *_, b_at), (d, *_, d_at) = (
            times[birth],
            (math.inf, None) if death is None else times[death],
        )
        wanted = max_dim is None or dims[birth] <= max_dim
        if wanted and b != d and (death is None or d - b > min_persistence):
            pairs.append(
                (dims[birth], sign * b, sign * d, abs(b_at), -1 if death is None else abs(d_at))
            )
    return sorted(pairs, key=lambda pair: (pair[0], pair[3], pair[4]))
