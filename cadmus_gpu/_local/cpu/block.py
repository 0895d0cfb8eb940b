"""One block of a grid on one CPU thread: its critical cells and their coboundary."""

import itertools

import numpy as np

from cadmus_kernels.cells import NONE, Ledger
from cadmus_kernels.cpu import coboundary, critical
from cadmus_kernels.cpu.coboundary import Critical
from cadmus_kernels.flow import FULL, Paths
from cadmus_kernels.graph import Graph
from cadmus_kernels.jit import Array
from cadmus_kernels.stars import Voxels

from ..._grid.cover import Block, block_shape
from ..._grid.field import Field, Patch
from ..settle import Goal
from .scratch import Scratch


class MorseBlock:
    """A `Coboundary` whose arrays live in `scratch`."""

    def __init__(
        self, field: Field, patch: Patch, block: Block, goal: Goal, scratch: Scratch
    ) -> None:
        self._scratch = scratch
        self._layout = layout = field.layout(block_shape(block))
        sites = layout.sites(block)
        values = scratch.take("values", layout.padded, field.floats)
        field.stage(patch, block, values[layout.window(block)])
        keys = values.reshape(-1).view(f"i{field.floats.itemsize}")
        last = np.full(1, -field.rule.absent, keys.dtype)
        field.note_keys(critical.make_keys(keys, sites, field.rule, last), int(last[0]))
        self._voxels = Voxels(keys, sites, layout.neighbours, field.rule.absent)
        self._codes = scratch.take("codes", (layout.stencil.words, layout.size), np.uint32)
        self._wraps = any(span.seam for span in block)
        found = self._find_critical(layout.size // 2 + 1)
        if found.count.max() >= found.names.shape[1]:
            found = self._find_critical(int(found.count.max()) + 1)
        counts = [n if dim in goal.cell_dims else 0 for dim, n in enumerate(found.count.tolist())]
        found.count[:] = counts
        self.first = tuple(itertools.accumulate(counts, initial=0))
        self.cells = scratch.take("cells", (self.first[-1], 3), np.int64)
        index = scratch.take("index", (len(counts), max(counts)), np.int32)
        space = scratch.sort_space(max(counts))
        if self._wraps:
            critical.sort_by_uid(self._voxels, layout.placement, found, space)
        critical.sort_cells(
            self._voxels,
            layout.stencil.tables,
            layout.placement,
            field.first_index(block),
            found,
            space,
            self.cells,
            index,
        )
        self._critical = [Critical(found.names[d, :n], index[d, :n]) for d, n in enumerate(counts)]

    def _find_critical(self, room: int) -> critical.Found:
        layout, stencil, take = self._layout, self._layout.stencil, self._scratch.take
        found = critical.Found(
            take("names", (stencil.ndim + 1, room), np.int64),
            np.zeros(stencil.ndim + 1, np.int64),
            take("marks", critical.RUN, np.uint32),
            take("marked", critical.RUN + 1, np.uint32),
        )
        voxels, codes, tables = self._voxels, self._codes, stencil.tables
        if stencil.bitwise:
            critical.find_cubical(voxels, layout.margin, self._wraps, tables, codes, found)
        elif stencil.tabulated:
            rows = take("rows", critical.RUN, np.uint32)
            critical.find_tabulated(
                voxels, layout.margin, self._wraps, tables, stencil.book, rows, codes, found
            )
        else:
            partners = take("rows", len(layout.tips), np.uint8)
            critical.find_one_by_one(voxels, layout.tips, tables, partners, codes, found)
        return found

    def _arrows(self, paths: Paths) -> Array:
        memo = self._scratch.take("memo", self._layout.size * len(paths.corners), np.int32)
        coboundary.draw_arrows(self._codes, paths, memo)
        return memo

    def ends(self, ledger: Ledger, graph: Graph, dim: int) -> Array:
        node_dim, edge_dim = (dim + 1, dim) if graph.dual else (dim, dim + 1)
        paths = self._layout.paths[node_dim]
        nodes, edges = self._critical[node_dim], self._critical[edge_dim]
        ends = self._scratch.take("ends", (graph.edges, 2), np.int32)
        if graph.nodes and graph.edges:
            coboundary.find_ends(paths, self._arrows(paths), ledger, graph, nodes, edges, ends)
        else:
            ends.fill(NONE)
        return ends

    def entries(self, ledger: Ledger, dim: int) -> Array:
        paths, take = self._layout.paths[dim], self._scratch.take
        columns, rows = self._critical[dim : dim + 2]
        stack = take("stack", self._layout.size * len(paths.corners), np.int32)
        handles = take("handles", len(rows.names), np.int32)
        room = 4 * self._layout.size + 16 * len(columns.names)
        while room < 1 << 31:
            pool, memo = take("sets", room, np.int32), self._arrows(paths)
            count = coboundary.find_boundaries(
                paths, memo, ledger, columns, rows, stack, pool, handles
            )
            if count != FULL:
                entries = take("entries", (count, 2), np.int32)
                coboundary.list_entries(rows, pool, handles, entries)
                return entries
            room *= 4
        raise MemoryError("the coboundary of one block is too dense; choose a smaller block")
