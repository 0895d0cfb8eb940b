"""An arena on the GPU that the host lets grow between launches."""

from typing import Any

from cadmus_kernels.cuda.work import Arena

from ..._system.cupy_pools import xp
from ..._system.gpu_errors import GpuFullError
from .device import Device

#: Queues, pivots and handles hold places in an arena as int32.
MOST_WORDS = (1 << 31) - 1


class Room:
    def __init__(self, device: Device, data: Any, fill: int) -> None:
        """`data` is in use up to `fill`."""
        self._device, self.data, self.fill = device, data, fill

    def reserve(self, words: int) -> None:
        """Have that many free, as far as an arena can."""
        if min(self.fill + words, MOST_WORDS) > len(self.data):
            longer = xp.empty(min(self.fill + words, MOST_WORDS), self.data.dtype)
            longer[: self.fill] = self.data[: self.fill]
            self.data = longer

    def require(self, words: int) -> None:
        if self.fill + words > MOST_WORDS:
            raise GpuFullError("a matrix on the GPU has more than 2^31 entries")
        self.reserve(words)

    def arena(self, tally: Any) -> Arena:
        tally[:1] = self.fill
        return Arena(self.data, tally)

    def look(self, fill: int) -> bool:
        """Take note of the fill that kernels have left. If it was full, grow, and say so."""
        self.fill = min(fill, len(self.data))
        if fill > self.fill:
            self.require(1)
            self.reserve(self._device.sizes.more(self.fill))
        return fill > self.fill
