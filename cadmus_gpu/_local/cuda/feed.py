"""Getting batches of blocks ready on the host while the GPU works on the batch before."""

import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from ..._grid.cover import Block, Leaf
from ..._grid.field import Field, Patch
from ..._grid.layout import Layout
from ..._grid.tiles import TileReader
from ..._profile import annotate
from ..tree import for_each
from .device import Device, xp


class Batch(NamedTuple):
    """Blocks in one layout, and their values: staged in pinned memory, or patches on the GPU."""

    layout: Layout
    blocks: list[Block]
    values: Any

    def part(self, start: int, stop: int) -> "Batch":
        return Batch(self.layout, self.blocks[start:stop], self.values[start:stop])


class Feed:
    def __init__(self, device: Device, field: Field, leaves: list[Leaf], threads: int) -> None:
        self._device, self._field, self._leaves, self._threads = device, field, leaves, threads
        self._reader = TileReader(field, leaves)
        extents = [[span.stop - span.start for span in leaf.block] for leaf in leaves]
        self._room = np.max(extents, axis=0).tolist()
        self.block_size = max(self._layout(leaf.block).size for leaf in leaves)

    def _layout(self, block: Block) -> Layout:
        """All blocks get the room of the largest, except across a seam."""
        room = tuple(2 if span.seam else n for span, n in zip(block, self._room, strict=True))
        return self._field.layout(block, room)

    def batches(self, most_blocks: Callable[[], int]) -> Iterator[Batch]:
        """Two pinned buffers take turns. `most_blocks` may shrink as the batches go by."""
        leaves = iter(self._leaves)
        if self._field.source.xp is not np:
            while window := list(itertools.islice(leaves, most_blocks())):
                yield from self._group(window, [self._reader.patch(leaf) for leaf in window])
            return
        size = min(most_blocks(), len(self._leaves))
        turns = 1 + (size < len(self._leaves))
        pinned = [
            self._device.pinned(size * self.block_size, self._field.floats) for _ in range(turns)
        ]
        with ThreadPoolExecutor(1, thread_name_prefix="cadmus-feed") as pool:
            staged: list[Batch] = []
            for buffer in itertools.cycle(pinned):
                window = list(itertools.islice(leaves, min(size, most_blocks())))
                following = pool.submit(self._stage, window, buffer)
                yield from staged
                if not (staged := following.result()):
                    return

    def _group(self, window: list[Leaf], payloads: list[Any]) -> list[Batch]:
        groups: dict[Layout, Batch] = {}
        for leaf, payload in zip(window, payloads, strict=True):
            layout = self._layout(leaf.block)
            batch = groups.setdefault(layout, Batch(layout, [], []))
            batch.blocks.append(leaf.block)
            batch.values.append(payload)
        return list(groups.values())

    def _stage(self, window: list[Leaf], buffer: Any) -> list[Batch]:
        batches, targets = [], {}
        for layout, blocks, _ in self._group(window, window):
            values, buffer = np.split(buffer, [len(blocks) * layout.size])
            batches.append(Batch(layout, blocks, values.reshape(len(blocks), *layout.padded)))
            targets.update(
                {
                    block: batches[-1].values[i][layout.window(block)]
                    for i, block in enumerate(blocks)
                }
            )

        def stage(leaf: Leaf) -> None:
            self._field.stage(self._reader.patch(leaf), leaf.block, targets[leaf.block])

        with annotate("stage"):
            for_each(iter(window), stage, self._threads)
        return batches

    def upload(self, batch: Batch) -> Any:
        """The batch's floats on the GPU, flat. Borders hold garbage."""
        if isinstance(batch.values, np.ndarray):
            return self._device.upload(batch.values).ravel()
        values = xp.empty((len(batch.blocks), *batch.layout.padded), self._field.floats)
        patch: Patch
        for i, (block, patch) in enumerate(zip(batch.blocks, batch.values, strict=True)):
            self._field.stage(patch, block, values[i][batch.layout.window(block)])
        return values.ravel()
