"""Sending cells and columns to the ranks that are responsible for them."""

from typing import Any

from .._comm.base import Communicator
from .._local.backend import Backend
from .._profile import Profile, annotate
from .columns import Algebra, Columns


class Router:
    """Packs by destination on the backend's device. With `direct`, MPI gets device buffers."""

    def __init__(
        self, comm: Communicator, backend: Backend, direct: bool, profile: Profile
    ) -> None:
        self._comm, self._backend, self._direct, self._profile = comm, backend, direct, profile
        self._algebra = Algebra(backend)

    def send_cells(self, cells: Any, destinations: Any) -> Any:
        order, counts = self._by_destination(destinations)
        return self._exchange(cells[order], counts)

    def send_columns(self, columns: Columns, destinations: Any) -> Columns:
        xp = self._backend.xp
        order, counts = self._by_destination(destinations)
        columns = self._algebra.take(columns, order)
        ends = xp.concatenate([xp.zeros(1, xp.int64), columns.lengths.cumsum()])
        bounds = xp.concatenate([xp.zeros(1, xp.int64), counts.cumsum()])
        heads = xp.concatenate([columns.cells, columns.lengths[:, None]], axis=1)
        heads = self._exchange(heads, counts, "columns_sent")
        entries = self._exchange(columns.entries, xp.diff(ends[bounds]))
        return Columns(heads[:, :2], heads[:, 2], entries)

    def _by_destination(self, destinations: Any) -> tuple[Any, Any]:
        order = self._backend.order(destinations[:, None])
        return order, self._algebra.histogram(destinations[order], self._comm.size)

    def _exchange(self, rows: Any, counts: Any, counter: str | None = None) -> Any:
        backend, width = self._backend, rows.shape[1]
        with annotate("exchange"):
            counts = backend.to_host(counts)
            sent = len(rows) - int(counts[self._comm.rank])
            self._profile.count("bytes_sent", 8 * width * sent)
            if counter:
                self._profile.count(counter, sent)
            words = rows.ravel()
            if self._direct:
                received = self._comm.exchange(
                    words, counts * width, self._device_buffer, backend.synchronize
                )
            else:
                words = backend.to_host(words)
                received = self._comm.exchange(words, counts * width, backend.host_buffer)
                received = backend.to_device(received)
        return received.reshape(len(received) // width, width)

    def _device_buffer(self, size: int) -> Any:
        return self._backend.xp.empty(size, self._backend.xp.int64)
