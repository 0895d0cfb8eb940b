"""The lower-star filtration of a simplicial mesh."""

from typing import Any

import numpy as np

from cadmus_kernels.jit import Array

from .._errors import InputError
from .complex import CellComplex, real_numbers, whole_numbers


def lower_star_complex(simplices: Any, values: Any, superlevel: bool) -> tuple[CellComplex, Array]:
    """The complex of all faces, and the last vertex of each of its cells.

    Cells are numbered by their last vertices, so that ties fall as they do on a grid.
    """
    values = real_numbers(values, "vertex")
    simplices = _checked(whole_numbers(simplices, "simplices"), len(values))
    by_time = np.argsort(-values if superlevel else values, kind="stable")
    level = np.sort(np.argsort(by_time)[simplices], axis=1)[:, ::-1]  # last vertex first
    level, _ = _distinct_rows(level)
    levels, faces = [], []
    while (corners := level.shape[1]) > 1:
        levels.append(level[:, 0])
        facets = np.stack([np.delete(level, i, axis=1) for i in range(corners)], axis=1)
        level, index = _distinct_rows(facets.reshape(-1, corners - 1))
        faces.append(index if corners > 2 else facets.ravel())
    levels.append(np.arange(len(values)))
    counts = [len(level) for level in levels[::-1]]
    first = np.cumsum([0, *counts])
    dims = np.repeat(np.arange(len(counts)), counts)
    offsets = np.concatenate([[0], np.where(dims > 0, dims + 1, 0).cumsum()])
    entries = np.concatenate([first[:0], *(part + first[d] for d, part in enumerate(faces[::-1]))])
    last_vertex = by_time[np.concatenate(levels[::-1])]
    return CellComplex(dims, values[last_vertex], (offsets, entries), superlevel), last_vertex


def _checked(simplices: Array, vertices: int) -> Array:
    if simplices.ndim != 2 or simplices.shape[1] < 2:
        raise InputError(
            "simplices must have one row of vertex indices for each edge, triangle or tetrahedron; "
            f"got the shape {simplices.shape}."
        )
    unknown: Any = ((simplices < 0) | (simplices >= vertices)).any(axis=1)
    repeated = (np.diff(np.sort(simplices, axis=1), axis=1) == 0).any(axis=1)
    if (unknown | repeated).any():
        row = (unknown | repeated).argmax()
        fault = (
            f"names a vertex outside 0 to {vertices - 1}" if unknown[row] else "repeats a vertex"
        )
        raise InputError(f"Simplex {row}, {simplices[row].tolist()}, {fault}.")
    return simplices


def _distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Like `np.unique` along axis 0 with the inverse, which is several times slower."""
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    index = np.empty(len(rows), np.int64)
    index[order] = new.cumsum() - 1
    return rows[order[new]], index
