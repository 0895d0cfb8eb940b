"""Dividing the filtration into ranges of values, and the ranges among ranks."""

from typing import Any

import numpy as np

from cadmus_kernels.cells import KEY, UID

from .._comm.base import Communicator
from .._local.backend import Backend

#: Samples for each range, over all ranks.
OVERSAMPLING = 256


class Splitters:
    """Splitters on (key, uid), so that a run of equal values is split like any other."""

    def __init__(self, cells: Any, comm: Communicator, backend: Backend, laps: int = 1) -> None:
        """Sample `cells` on every rank, so that all ranges get about as many.

        Each rank takes `laps` ranges, which are dealt to the ranks forth and back.
        """
        self._backend, self._ranks = backend, comm.size
        ranges = comm.size * laps
        stride = max(1, sum(comm.allgather(len(cells))) // (ranges * OVERSAMPLING))
        # Staggered, or all ranks would sample the same quantiles.
        mine = cells[backend.order(cells)[comm.rank * stride // comm.size :: stride]]
        sample = comm.send_rows(backend.to_host(mine), [0])
        sample = sample[np.lexsort((sample[:, UID], sample[:, KEY]))]
        if len(sample):
            sample = sample[np.arange(1, ranges) * len(sample) // ranges]
        self._cells = backend.to_device(comm.send_rows(sample, range(comm.size)))

    def rank_by_value(self, cells: Any) -> Any:
        """The rank that is responsible for each cell: a binary search, of all of them at once."""
        xp, splitters = self._backend.xp, self._cells
        below = xp.zeros(len(cells), xp.int64)
        for power in reversed(range(len(splitters).bit_length())):
            probe = xp.minimum(below + (1 << power), len(splitters))
            key, uid = splitters[probe - 1, KEY], splitters[probe - 1, UID]
            passed = (key < cells[:, KEY]) | ((key == cells[:, KEY]) & (uid <= cells[:, UID]))
            below = xp.where(passed, probe, below)
        there_and_back = below % (2 * self._ranks)
        return xp.minimum(there_and_back, 2 * self._ranks - 1 - there_and_back)
