"""The steps of local reduction on a GPU. Entries whose column is NONE are gaps."""

from typing import Any

import numpy as np

from cadmus_kernels.cells import KEY, NONE, UID, Ledger, Wanted
from cadmus_kernels.columns import Matrix
from cadmus_kernels.cuda import components, reduction, residual
from cadmus_kernels.cuda.work import Arena, Queue
from cadmus_kernels.graph import Graph
from cadmus_kernels.jit import Array

from ..._profile import Profile
from ..backend import Reduced
from ..settle import Residual
from . import arenas
from .device import Device, xp


class CudaEngine:
    def __init__(self, device: Device, profile: Profile) -> None:
        self._device, self._launch, self._profile = device, device.launch, profile

    def open_ledger(self, cells: Any) -> Ledger:
        ledger = Ledger(cells, xp.empty(len(cells), xp.uint8), xp.empty(len(cells), xp.int32))
        self._launch(residual.open_ledger, len(cells), ledger)
        return ledger

    def ends_of(self, graph: Graph, entries: Any) -> Any:
        ends, seen = xp.full((graph.edges, 2), NONE, xp.int32), xp.zeros(graph.edges, xp.int32)
        self._launch(components.ends_of_entries, len(entries), graph, entries, seen, ends)
        return ends

    def pair_components(self, ledger: Ledger, graph: Graph, ends: Any) -> Any:
        merges = xp.full(graph.nodes + 1, components.NEVER, xp.int64)
        touched = xp.zeros(graph.nodes + 1, xp.bool_)
        half_edges = graph.edges if graph.dual else 0
        left = xp.full((2 * graph.nodes + half_edges, 2), NONE, xp.int32)
        self._launch(components.link_components, graph.edges, ledger, graph, ends, merges)
        sources = graph.edges if graph.dual else graph.nodes
        self._launch(components.touch_components, sources, ledger, graph, ends, merges, touched)
        self._launch(
            components.keep_half_edges, half_edges, ledger, graph, ends, merges, touched, left
        )
        self._launch(
            components.settle_components, graph.nodes, ledger, graph, merges, touched, left
        )
        return left

    def reduce_and_sparsify(self, ledger: Ledger, columns: range, rows: range, entries: Any) -> Any:
        if not len(entries):
            return entries
        matrix = self._gather_columns(ledger, columns, rows, entries)
        queue = arenas.queue_to_fill(len(columns))
        self._launch(reduction.queue_interior, len(columns), queue, ledger, columns.start, matrix)
        matrix = self.reduce(matrix, queue).matrix

        heap_room, room = arenas.first_guess(4 * len(entries)), arenas.first_guess(len(entries))
        while True:
            held, fill = xp.zeros(len(rows), xp.bool_), xp.zeros(2, xp.int64)
            left = xp.empty((len(rows) + room, 2), xp.int32)
            heaps, out = (
                Arena(xp.empty(heap_room, xp.int32), fill, 0),
                Arena(left[len(rows) :], fill, 1),
            )
            self._launch(
                reduction.sparsify,
                len(columns),
                ledger,
                columns.start,
                rows.start,
                matrix,
                heaps,
                held,
                out,
            )
            heap_demand, count = self._device.read(fill)
            if heap_demand <= heap_room and count <= room:
                break
            del left, heaps, out
            heap_room = arenas.larger(heap_room, heap_demand, self._profile)
            room = arenas.larger(room, count, self._profile)
        self._launch(
            reduction.retire_pivots,
            len(rows),
            ledger,
            columns.start,
            rows.start,
            matrix.pivot,
            held,
            left,
        )
        return left[: len(rows) + count]

    def _gather_columns(self, ledger: Ledger, columns: range, rows: range, entries: Any) -> Matrix:
        packed = xp.empty(len(entries), xp.int64)
        self._launch(
            reduction.pack_entries, len(entries), ledger, columns.start, rows.start, entries, packed
        )
        packed = self._device.sort(packed)
        starts = xp.searchsorted(packed, xp.arange(len(columns) + 1) << 32)
        pool = (packed & 0x7FFFFFFF).astype(xp.int32)
        return Matrix(
            starts[:-1], xp.diff(starts).astype(xp.int32), pool, xp.full(len(rows), NONE, xp.int32)
        )

    def reduce(self, matrix: Matrix, queue: Queue) -> Reduced:
        """Reduce the columns that were pushed on `queue`, in rounds. The pool starts out full."""
        tally = arenas.by_wave(len(matrix.pool), 2)
        heap_data = xp.empty(arenas.first_guess(4 * len(matrix.pool)), xp.int32)
        matrix = _with_pool(matrix, len(matrix.pool) + arenas.first_guess(2 * len(matrix.pool)))
        active, serial = queue.items.shape[1], False
        for waves in arenas.wave_counts():
            counts, demands = arenas.by_wave(queue.counts[-1:], waves), xp.zeros(waves, xp.int64)
            queue = Queue(queue.items, counts, 0)
            if serial:
                self._profile.count("serial_tail", active)
                self._launch(
                    reduction.reduce_tail, 1, queue, matrix, Arena(heap_data, demands, 0), tally
                )
                queue.items[0], counts[-1:] = queue.items[1], counts[1:2]
            for wave in range(0, 0 if serial else waves, 2):
                heaps = Arena(heap_data, demands, wave)
                self._launch(reduction.claim_lows, active, queue._replace(wave=wave), matrix, tally)
                self._launch(
                    reduction.add_pivots,
                    active,
                    queue._replace(wave=wave + 1),
                    matrix,
                    heaps,
                    tally,
                )
            filled, additions, swaps, active, *demand = self._device.read(
                tally, counts[-1:], demands
            )
            if not active:
                break
            serial = active <= arenas.TAIL_ITEMS
            if max(demand) > len(heap_data):
                heap_data = xp.empty(
                    arenas.larger(len(heap_data), max(demand), self._profile), xp.int32
                )
            if filled > len(
                matrix.pool
            ):  # each round has asked again, so `filled` overstates the need
                tally[:1] = len(matrix.pool)
                matrix = _with_pool(
                    matrix, arenas.larger(len(matrix.pool), len(matrix.pool) + 1, self._profile)
                )
        return Reduced(matrix, additions, swaps)

    def retire(
        self, ledger: Ledger, first: tuple[int, ...], entries: dict[int, Any], wanted: Wanted
    ) -> tuple[Array, Residual]:
        device, count = self._device, first[-1]
        entry_ends = {}
        for dim, left in entries.items():
            flags = xp.empty(len(left), xp.bool_)
            self._launch(residual.flag_entries, len(left), ledger, left, flags)
            entry_ends[dim] = device.running_sum(flags)
        starts = device.upload(np.array(first))
        stays, born = xp.empty(count, xp.bool_), xp.empty(count, xp.bool_)
        self._launch(residual.flag_cells, count, ledger, starts, wanted, stays, born)
        kept_ends, born_ends = device.running_sum(stays), device.running_sum(born)
        sizes = device.read(
            born_ends[-1:], kept_ends[starts], *(ends[-1:] for ends in entry_ends.values())
        )
        kept_first, entry_counts = sizes[1 : 1 + len(first)], sizes[1 + len(first) :]

        pairs, kept = xp.empty((sizes[0], 4), xp.int64), xp.empty((kept_first[-1], 3), xp.int64)
        self._launch(
            residual.part_cells, count, ledger, starts, kept_ends[1:], born_ends[1:], kept, pairs
        )
        kept_entries = {}
        for (dim, left), size in zip(entries.items(), entry_counts, strict=True):
            out = kept_entries[dim] = xp.empty((size, 2), xp.int32)
            self._launch(
                residual.keep_entries, len(left), left, entry_ends[dim][1:], kept_ends[1:], out
            )
        # The copy gives the pinned buffer back, which is scarce.
        return device.download(pairs).copy(), Residual(kept, tuple(kept_first), kept_entries)

    def merge(self, parts: list[Residual]) -> Residual:
        """The union of residuals, in each of which a cell may also occur several times."""
        device, cells = self._device, xp.concatenate([part.cells for part in parts])
        if len(cells) >= 1 << 31:
            raise MemoryError("one rank's residual has more than 2^31 cells")
        dims = xp.empty(len(cells), xp.uint8)
        offsets = np.cumsum([0] + [len(part.cells) for part in parts]).tolist()
        for part, offset in zip(parts, offsets, strict=False):
            for dim, start in enumerate(part.first[:-1]):
                dims[offset + start : offset + part.first[dim + 1]] = dim
        order = device.order(dims, cells[:, KEY], cells[:, UID])
        flags = xp.empty(len(cells), xp.bool_)
        self._launch(residual.flag_distinct, len(cells), cells, order, flags)
        ends = device.running_sum(flags)
        first = device.read(ends[device.upload(np.sum([part.first for part in parts], axis=0))])
        merged, new_index = xp.zeros(3 * first[-1], xp.int64), xp.empty(len(cells), xp.int32)
        self._launch(residual.merge_copies, len(cells), cells, order, ends[1:], merged, new_index)
        entries = {
            dim: xp.concatenate(
                [new_index[at:][p.entries[dim]] for p, at in zip(parts, offsets, strict=False)]
            )
            for dim in parts[0].entries
        }
        return Residual(merged.reshape(first[-1], 3), tuple(first), entries)


def _with_pool(matrix: Matrix, size: int) -> Matrix:
    pool = xp.empty(size, xp.int32)
    pool[: len(matrix.pool)] = matrix.pool
    return matrix._replace(pool=pool)
