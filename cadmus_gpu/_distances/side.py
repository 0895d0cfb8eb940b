"""The different points of a diagram, with their weights, in the order of a k-d tree."""

import numpy as np

from cadmus_kernels.aside import aside
from cadmus_kernels.jit import Array
from cadmus_kernels.transport import nearest

LEAF = 12


class Side:
    def __init__(self, bars: Array) -> None:
        """`bars` is (n, 2), and not empty."""
        rows = np.lexsort(bars.T)
        is_new = np.append(True, (bars[rows[1:]] != bars[rows[:-1]]).any(axis=1))
        points, count = bars[rows[is_new]], int(is_new.sum())
        order, levels = np.arange(count), (max(count - 1, 0) // LEAF).bit_length()
        for level in range(levels + 1):
            self._bounds = -(-np.arange((1 << level) + 1) * count >> level)
            low, high = (
                way.reduceat(points[order], self._bounds[:-1]) for way in (np.minimum, np.maximum)
            )
            if level < levels:
                parts = np.arange(count) * (1 << level) // count
                order = order[
                    np.lexsort((points[order, (high - low).argmax(axis=1)[parts]], parts))
                ]
        self.points, self._boxes = points[order], np.hstack([-low, high])
        owners = order.argsort()[is_new.cumsum() - 1]
        self.weights = np.bincount(owners).astype(np.int32)
        #: The rows of `bars`, point after point.
        self.rows = rows[owners.argsort(kind="stable")]
        self.heights = np.abs(self.points[:, 1] - self.points[:, 0]) / 2

    def best_for(
        self, other: "Side", duals: Array, cost: nearest.Cost, limits: Array, count: int
    ) -> tuple[Array, Array]:
        """`nearest.find_best` for the other side's points, given the duals of these."""
        levels = [np.column_stack([self._boxes, np.maximum.reduceat(duals, self._bounds[:-1])])]
        while len(levels[0]) > 1:
            levels.insert(0, np.maximum(levels[0][::2], levels[0][1::2]))
        nodes = np.concatenate([levels[0], *levels]) * [-1, -1, 1, 1, 1]
        tree, shape = (
            nearest.Tree(self.points, duals, nodes, self._bounds),
            (len(other.points), count),
        )
        room = np.empty((len(levels) + 2, 2)), np.empty(shape), np.empty(shape, np.int64)
        aside(nearest.find_best, tree, cost, other.points, limits, *room, size=16 * len(limits))
        return room[1:]
