"""The steps of local reduction on one CPU thread."""

import numpy as np

from cadmus_kernels.cells import Ledger, Wanted
from cadmus_kernels.columns import Matrix
from cadmus_kernels.cpu import reduction, residual, union_find
from cadmus_kernels.cpu.bits import empty_bit_tree
from cadmus_kernels.cpu.reduction import ADDITIONS, DONE, SWAPS, USED
from cadmus_kernels.graph import Graph
from cadmus_kernels.jit import Array

from ..backend import Reduced
from ..settle import Residual
from .scratch import Scratch, grown


class CpuEngine:
    def __init__(self, scratch: Scratch) -> None:
        self._take = scratch.take

    def open_ledger(self, cells: Array) -> Ledger:
        ledger = Ledger(
            cells, self._take("fate", len(cells), np.uint8), self._take("low", len(cells), np.int32)
        )
        residual.open_ledger(ledger)
        return ledger

    def ends_of(self, graph: Graph, entries: Array) -> Array:
        ends = self._take("ends", (graph.edges, 2), np.int32)
        union_find.ends_of_entries(graph, entries, ends)
        return ends

    def pair_components(self, ledger: Ledger, graph: Graph, ends: Array) -> Array:
        parent = self._take("parent", graph.nodes + 1, np.int32)
        touched = self._take("touched", graph.nodes + 1, np.bool_)
        left = self._take("left", (2 * graph.edges, 2), np.int32)
        return left[: union_find.pair_components(ledger, graph, ends, parent, touched, left)].copy()

    def reduce_and_sparsify(
        self, ledger: Ledger, columns: range, rows: range, entries: Array
    ) -> Array:
        matrix = self.reduce_interior(ledger, columns, rows, entries)
        tree, held = empty_bit_tree(len(rows)), np.zeros(len(rows), np.bool_)
        left = self._take("left", (len(entries) + 2 * len(rows), 2), np.int32)
        progress = np.zeros(4, np.int64)
        while True:
            reduction.sparsify(
                ledger, columns.start, rows.start, matrix, tree, held, left, progress
            )
            if progress[DONE] == len(columns):
                break
            left = grown(left, progress[USED], 2 * len(rows))
        used = reduction.retire_pivots(
            ledger, columns.start, rows.start, matrix.pivot, held, left, progress[USED]
        )
        return left[:used].copy()

    def reduce_interior(
        self, ledger: Ledger, columns: range, rows: range, entries: Array
    ) -> Matrix:
        matrix = Matrix(
            self._take("start", len(columns), np.int64),
            self._take("length", len(columns), np.int32),
            self._take("columns", 4 * len(entries) + len(rows), np.int32),
            self._take("pivot", len(rows), np.int32),
        )
        todo = self._take("todo", len(columns), np.int32)
        count, used = reduction.gather_columns(
            ledger, columns.start, rows.start, entries, matrix, todo
        )
        return reduce(matrix, todo[:count], used).matrix

    def retire(
        self, ledger: Ledger, first: tuple[int, ...], entries: dict[int, Array], wanted: Wanted
    ) -> tuple[Array, Residual]:
        entries = {
            dim: left[: residual.keep_entries(ledger, left)] for dim, left in entries.items()
        }
        pairs = self._take("pairs", (first[-1], 4), np.int64)
        kept = self._take("kept", (first[-1], 3), np.int64)
        new_index = self._take("new index", first[-1], np.int32)
        kept_first = np.empty(len(first), np.int64)
        count = residual.part_cells(
            ledger, np.array(first), wanted, pairs, kept, kept_first, new_index
        )
        for dim, left in entries.items():
            entries[dim] = np.empty_like(left)
            residual.renumber(left, new_index, entries[dim])
        left_over = Residual(kept[: kept_first[-1]].copy(), tuple(kept_first.tolist()), entries)
        return pairs[:count].copy(), left_over

    def merge(self, parts: list[Residual]) -> Residual:
        """The union of a few residuals. No two hold the same entry, so fragments just pile up."""
        cells = np.concatenate([part.cells for part in parts])
        if len(cells) >= 1 << 31:
            raise MemoryError("one rank's residual has more than 2^31 cells")
        offsets = np.cumsum([0] + [len(part.cells) for part in parts])
        runs = np.array([part.first for part in parts]) + offsets[:-1, None]
        merged = self._take("cells", (len(cells), 3), np.int64)
        new_index = self._take("new index", len(cells), np.int32)
        first = np.empty(runs.shape[1], np.int64)
        residual.merge_cells(cells, runs, merged, first, new_index)
        entries = {}
        for dim in parts[0].entries:
            entries[dim] = np.empty((sum(len(part.entries[dim]) for part in parts), 2), np.int32)
            at = 0
            for part, offset in zip(parts, offsets, strict=False):
                residual.renumber(part.entries[dim], new_index[offset:], entries[dim][at:])
                at += len(part.entries[dim])
        return Residual(merged[: first[-1]], tuple(first.tolist()), entries)


def reduce(matrix: Matrix, todo: Array, used: int) -> Reduced:
    """Reduce the columns `todo` of a matrix whose pool is filled up to `used`."""
    tree = empty_bit_tree(len(matrix.pivot))
    progress = np.zeros(4, np.int64)
    progress[USED] = used
    while True:
        reduction.reduce_columns(matrix, todo, tree, progress)
        if progress[DONE] == len(todo):
            return Reduced(matrix, progress[ADDITIONS], progress[SWAPS])
        matrix = matrix._replace(pool=grown(matrix.pool, progress[USED], len(matrix.pivot)))
