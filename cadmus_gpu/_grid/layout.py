"""How a block lies in memory, and the stencil's tables in those terms."""

import functools
import math

import numpy as np

from cadmus_kernels.flow import Paths
from cadmus_kernels.jit import Array
from cadmus_kernels.stars import OUTSIDE, Placement

from .cover import Block
from .stencil import Routes, Stencil


class Layout:
    """A flat array with room for `shape` voxels inside a border.

    The seam of a periodic axis is stored mirrored, the first layer before the last. Memory order
    then agrees with global order, and the stencil simply has a negative stride on that axis.
    """

    def __init__(
        self,
        stencil: Stencil,
        shape: tuple[int, ...],
        mirrored: tuple[bool, ...],
        index_steps: tuple[int, ...],
    ) -> None:
        self.stencil = stencil
        self.mirrored = mirrored
        self._stacked = len(shape) - stencil.ndim
        self._border = [0] * self._stacked + [1] * stencil.ndim
        self.padded = tuple(n + 2 * border for n, border in zip(shape, self._border, strict=True))
        self.size = math.prod(self.padded)
        strides = np.array(
            [
                math.prod(self.padded[a + 1 :]) * (-1 if flip else 1)
                for a, flip in enumerate(mirrored)
            ]
        )[self._stacked :]
        self.margin = int(np.abs(strides).sum())
        self.tips = np.array(stencil.tips) @ strides
        bits = {int(point @ strides): bit for point, bit in stencil.neighbour_bit.items()}
        fits = stencil.bitwise or stencil.tabulated  # other stars have more neighbours than bits
        pairs = [(d, bits[-d], bits[d]) for d in bits if d > 0 and fits]
        self.neighbours = np.array(pairs, np.uint32).reshape(-1, 3)
        self._strides = strides
        self.paths = self.paths_for(self.size)
        rows = np.zeros(1, np.int64)
        for n, border, step in zip(self.padded[:-1], self._border, index_steps, strict=False):
            rows = np.add.outer(rows, (np.arange(n) - border) * step).ravel()
        self.placement = Placement(rows - index_steps[-1], self.padded[-1], index_steps[-1])

    def paths_for(self, voxels: int) -> dict[int, Paths]:
        """By dimension, for blocks one after another that have this many voxels in all."""
        weights = np.append(self._strides, voxels)
        return {dim: _paths(routes, weights) for dim, routes in self.stencil.routes.items()}

    def window(self, block: Block) -> tuple[slice, ...]:
        """Where a block's voxels are in an array of shape `padded`, in the grid's direction."""
        return tuple(
            slice(2, 0, -1) if span.seam else slice(border, border + span.stop - span.start)
            for span, border in zip(block, self._border, strict=True)
        )

    def sites(self, block: Block) -> Array:
        """Each voxel's site byte, which says what cuts it is on."""
        return _sites(self, tuple(s._replace(start=0, stop=s.stop - s.start) for s in block))


layout_for = functools.lru_cache(maxsize=128)(Layout)


@functools.lru_cache(maxsize=128)
def _sites(layout: Layout, block: Block) -> Array:
    sites = np.full(layout.padded, OUTSIDE, np.uint8)
    inner = sites[layout.window(block)]
    inner[...] = 0
    for axis in range(-layout.stencil.ndim, 0):
        bit, layers = 1 << (layout.stencil.ndim + axis), np.moveaxis(inner, axis, 0)
        if block[axis].lower_cut:
            layers[0] |= bit | bit << 4
        if block[axis].upper_cut:
            layers[-1] |= bit
    return sites.ravel()


def _paths(routes: Routes, weights: Array) -> Paths:
    offsets = routes.corners @ weights[:-1]
    corners = np.stack([offsets, routes.fields >> 5, routes.fields & 31], axis=-1)
    corners = np.take_along_axis(corners, np.argsort(offsets)[..., None], axis=1)
    onward, home, incident = ((cells @ weights).astype(np.int32) for cells in routes[2:])
    return Paths(corners.astype(np.int32), onward, home, incident, (0,) * onward.shape[1])
