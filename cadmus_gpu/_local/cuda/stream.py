"""One rank's blocks on their way through the GPU, a batch at a time."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._grid.cover import Region, count_blocks
from ..._grid.field import Field
from ..._residual import Goal, Residual
from ..._system.gpu_errors import GpuFullError, is_gpu_full
from ..._system.profile import annotate
from .. import settle
from ..backend import Outcome
from ..settle import merge_and_settle
from .batch import MorseBatch
from .device import Device
from .engine import CudaEngine
from .feed import Feed, Piece
from .tables import Tables

#: Pairs wait on the GPU for their final sort, while they take at most this share of its memory.
PAIRS_SHARE = 1 / 8


class Stream:
    def __init__(
        self, device: Device, field: Field, regions: list[Region], goal: Goal, threads: int
    ) -> None:
        self._device, self._field, self._goal = device, field, goal
        self._engine, self._feed = CudaEngine(device), Feed(device, field, regions, threads)
        # Every block gets the room of the largest.
        shape = np.max([region.largest_block() for region in regions], axis=0)
        self._tables = Tables(device, field.layout(tuple(shape.tolist())))
        self._unsettled = sum(map(count_blocks, regions))
        self._pairs: list[Any] = []
        #: Each is less than half the size of the one before, so no cell is merged often.
        self._residuals: list[Residual] = []
        #: Pieces that were taken for a batch and must be taken again, the next one last.
        self._put_back: list[Piece] = []

    def run(self, batch_voxels: int, watch: Callable[[], None]) -> Outcome:
        most, room = max(batch_voxels // self._tables.layout.size, 1), self._device.free_bytes()
        with contextlib.closing(self._feed.pieces(most)) as pieces:  # type: ignore[type-var]
            while self._unsettled:
                count = min(most, self._unsettled)
                if not self._attempt(pieces, count):
                    most = count // 2
                    continue
                on_device = sum(p.nbytes for p in self._pairs if not isinstance(p, np.ndarray))
                if self._unsettled and on_device > PAIRS_SHARE * room:
                    self._pairs[:] = map(self._device.keep, self._pairs)
                watch()
        return Outcome(self._pairs, self._residuals[0])

    def _take(self, pieces: Iterator[Piece], count: int, taken: list[Piece]) -> Iterator[Piece]:
        """That many blocks, as they arrive."""
        while count:
            piece = self._put_back.pop() if self._put_back else next(pieces)
            if len(piece.blocks) > count:
                self._put_back.append(piece.part(count, len(piece.blocks)))
            taken.append(piece.part(0, count))
            count -= len(taken[-1].blocks)
            yield taken[-1]

    def _attempt(self, pieces: Iterator[Piece], count: int) -> bool:
        """Take a batch in; or, if memory runs out, leave all as it was."""
        profile, pairs_before = self._device.profile, len(self._pairs)
        taken: list[Piece] = []
        try:
            with annotate(f"batch {profile.counts['batches']}"):
                residual, critical = self._settle(self._take(pieces, count, taken), count)
                keep, size = len(self._residuals), len(residual.cells)
                is_last = count == self._unsettled
                while keep and (is_last or len(self._residuals[keep - 1].cells) <= 2 * size):
                    keep -= 1
                    size += len(self._residuals[keep].cells)
                parts = [*self._residuals[keep:], residual]
                pairs, residual = merge_and_settle(self._engine, parts, self._goal)
        except Exception as error:
            if not is_gpu_full(error):
                raise
            if count == 1:
                raise GpuFullError(f"the GPU has no room for even one block ({error})") from None
            self._device.synchronize()  # uploads may still be reading pinned memory
            del self._pairs[pairs_before:]
            self._put_back += reversed(taken)
            profile.count("batch_shrinks")
            return False
        self._pairs.append(pairs)
        self._residuals[keep:] = [residual]
        self._unsettled -= count
        profile.count("batches")
        profile.count("blocks", count)
        profile.count("critical_cells", critical)
        return True

    def _settle(self, pieces: Iterator[Piece], count: int) -> tuple[Residual, int]:
        with annotate("stars"):
            loads = ((piece.blocks, self._feed.values(piece)) for piece in pieces)
            batch = MorseBatch(self._device, self._field, self._tables, loads, count, self._goal)
        pairs, residual = settle.settle(
            self._engine, batch.cells, batch.first, batch, self._goal, settle.BLOCK_BUDGET
        )
        self._pairs.append(pairs)
        return residual, len(batch.cells)
