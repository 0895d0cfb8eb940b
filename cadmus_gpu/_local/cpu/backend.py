"""The CPU as a device."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from cadmus_kernels.columns import Matrix
from cadmus_kernels.cpu.sort import radix_sort
from cadmus_kernels.jit import Array

from ..._grid.cover import Leaf
from ..._grid.field import Field
from ..._grid.tiles import TileReader
from ..._profile import Profile, annotate
from ..backend import Outcome, Reduced
from ..settle import Goal, Residual, settle, settle_residual
from ..tree import fold, leaves_of
from . import engine
from .block import MorseBlock
from .scratch import Scratch, borrowed


class CpuBackend:
    name = "cpu"
    xp: Any = np

    def __init__(self, threads: int, profile: Profile) -> None:
        self._threads, self._profile = threads, profile

    def reduce_grid(
        self, field: Field, tree: list, goal: Goal, watch: Callable[[], None]
    ) -> Outcome:
        reader = TileReader(field, list(leaves_of(tree)))

        def settle_block(leaf: Leaf, scratch: Scratch) -> tuple[Array, Residual]:
            with annotate("stars"):
                block = MorseBlock(field, reader.patch(leaf), leaf.block, goal, scratch)
            self._profile.count("critical_cells", len(block.cells))
            return settle(engine.CpuEngine(scratch), block.cells, block.first, block, goal)

        return self._fold(tree, settle_block, goal, watch)

    def reduce_subcomplexes(
        self, build: Callable[[Any], Residual], tree: list, goal: Goal, watch: Callable[[], None]
    ) -> Outcome:
        """Like `reduce_grid`, where `build` gives the whole coboundary of a leaf."""

        def settle_part(leaf: Any, scratch: Scratch) -> tuple[Array, Residual]:
            return settle_residual(engine.CpuEngine(scratch), build(leaf), goal)

        return self._fold(tree, settle_part, goal, watch)

    def _fold(
        self,
        tree: list,
        settle_leaf: Callable[[Any, Scratch], tuple[Array, Residual]],
        goal: Goal,
        watch: Callable[[], None],
    ) -> Outcome:
        pairs = []

        def work(leaf: Any) -> Residual:
            with annotate("block"), borrowed() as scratch:
                settled, residual = settle_leaf(leaf, scratch)
            pairs.append(settled)
            self._profile.count("blocks")
            return residual

        def merge(parts: list[Residual]) -> Residual:
            with annotate("merge"), borrowed() as scratch:
                worker = engine.CpuEngine(scratch)
                merged = worker.merge(parts)
                parts.clear()
                settled, residual = settle_residual(worker, merged, goal)
            pairs.append(settled)
            return residual

        if not tree:
            return Outcome([], goal.empty_residual(np))
        threads = min(self._threads, sum(1 for _ in leaves_of(tree)))
        return Outcome(pairs, fold(tree, work, merge, threads, watch))

    def in_use(self) -> AbstractContextManager[None]:
        return nullcontext()

    def reduce(self, matrix: Matrix, todo: Array) -> Reduced:
        return engine.reduce(matrix, todo, len(matrix.pool))

    def order(self, cells: Array) -> Array:
        order = np.arange(len(cells))
        with borrowed() as scratch:
            space = scratch.sort_space(len(cells))
            for field in reversed(range(min(cells.shape[1], 2))):
                space.keys[0] = cells[:, field][order]
                order = order.take(space.order[radix_sort(space, len(cells))])
        return order

    def select(self, flags: Array) -> Array:
        return np.flatnonzero(flags)

    def expand(self, lengths: Array) -> Array:
        return np.repeat(np.arange(len(lengths)), lengths)

    def to_host(self, array: Array) -> Array:
        return array

    def to_device(self, array: Array) -> Array:
        return array

    def host_buffer(self, size: int) -> Array:
        return np.empty(size, np.int64)

    def synchronize(self) -> None:
        """The CPU has no queue of work to wait for."""
