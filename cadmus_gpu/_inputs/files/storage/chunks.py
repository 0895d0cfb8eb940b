"""Decoding the chunks of a container on the thread that asks for them."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...source import Box, Source, box_shape, intersect, relative
from ...views import View

#: Chunks that lie across the edge of a box wait for the next box, up to this many bytes of them.
KEPT_BYTES = 1 << 26

Corner = tuple[int, ...]
#: From bytes to bytes, or to anything else that NumPy takes as a buffer.
Step = Callable[[Any], Any]


class Chunked(View):
    """For libraries that hand out stored chunks, but decode only one at a time.

    Any chunk that does not decode here is left to `base`, which knows fill values and words errors.
    """

    def __init__(
        self, base: Source, fetch: Callable[[Corner], bytes], steps: Sequence[Step], stored: Any
    ) -> None:
        """`fetch` takes a chunk's first voxel. After the `steps`, it is of the type `stored`."""
        super().__init__(base)
        self.concurrent = True
        self._fetch, self._steps, self._stored = fetch, steps, stored
        self._in_turn = contextlib.nullcontext() if base.concurrent else threading.Lock()
        #: Chunks, and how many of their voxels nobody has read yet.
        self._kept: dict[Corner, tuple[Any, int]] = {}
        self._room = KEPT_BYTES // (math.prod(base.chunks) * base.dtype.itemsize)
        self._keeping = threading.Lock()

    def read(self, box: Box) -> Any:
        out = np.empty(box_shape(box), self.dtype)
        spans = zip(box, self.chunks, strict=True)
        for corner in itertools.product(
            *(range(s.start - s.start % n, s.stop, n) for s, n in spans)
        ):
            ends = zip(corner, self.chunks, self.shape, strict=True)
            chunk = tuple([slice(at, min(at + n, length)) for at, n, length in ends])
            common = intersect(box, chunk) or ()
            values, unread = self._kept.get(corner) or self._decode(corner, chunk)
            part = out[relative(common, box)] = values[relative(common, chunk)]
            if common != chunk or corner in self._kept:
                self._keep(corner, values, unread - part.size)
        return out

    def _decode(self, corner: Corner, chunk: Box) -> tuple[Any, int]:
        try:
            data = self._fetch(corner)
            for step in self._steps:
                data = step(data)
            values = np.frombuffer(data, self._stored).reshape(self.chunks)
        except Exception:
            with self._in_turn:
                values = self.base.read(chunk)
        return values, math.prod(box_shape(chunk))

    def _keep(self, corner: Corner, values: Any, unread: int) -> None:
        with self._keeping:
            self._kept.pop(corner, None)
            if unread > 0:
                self._kept[corner] = values, unread
            if len(self._kept) > self._room:
                del self._kept[next(iter(self._kept))]


def unshuffle(data: Any, width: int) -> Any:
    """From all first bytes, then all second ones and so on, back to numbers of that width."""
    planes = np.frombuffer(data, np.uint8).reshape(width, -1)
    numbers = np.empty(planes.shape[::-1], np.uint8)
    for byte, plane in enumerate(planes):
        numbers[:, byte] = plane
    return numbers
