"""The few collectives that the algorithm needs, arranged so that no failure leaves a rank waiting.

Every collective starts with an allgather. A rank that fails joins whichever allgather the others
reach next, and passes its error in place of a value; then all ranks raise it.
"""

import contextlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cadmus_kernels.jit import Array

#: The most int64 words in one message: fewer than 2^31 bytes, which every MPI can count.
MOST_WORDS = 1 << 27


class _PeerFailedError(Exception):
    """Leaves the work at hand, in order to hear of another rank's error."""


class Communicator:
    """A world of one rank. Subclasses replace the methods that move data."""

    rank = 0
    size = 1
    #: The error that all ranks have agreed on, if any.
    failure: BaseException | None = None

    def allgather(self, value: Any) -> list[Any]:
        """Every rank's value. For small things only: they are pickled."""
        return self._agree(value, None)

    def exchange(
        self,
        words: Any,
        counts: Array,
        allocate: Callable[[int], Any] = lambda size: np.empty(size, np.int64),
        synchronize: Callable[[], None] = lambda: None,
    ) -> Any:
        """Send counts[r] of the int64 `words` to each rank r in turn; return what arrives.

        MPI knows nothing of CUDA streams, so `synchronize` comes before it touches a buffer.
        """
        self.allgather(None)
        incoming = self._alltoall(counts)
        received = allocate(int(incoming.sum()))
        synchronize()
        if max(self.allgather(max(len(words), len(received)))) <= MOST_WORDS:
            self._alltoallv(words, counts, received, incoming)
            return received
        # Offsets are 32-bit too, so each step's pieces pass through buffers of their own.
        piece = max(MOST_WORDS // self.size, 1)
        for done in range(0, max(self.allgather(int(counts.max()))), piece):
            now_out, now_in = (np.clip(n - done, 0, piece) for n in (counts, incoming))
            outbox, inbox = allocate(int(now_out.sum())), allocate(int(now_in.sum()))
            for whole, part in _pieces(counts, now_out, done):
                outbox[part] = words[whole]
            synchronize()
            self.allgather(None)
            self._alltoallv(outbox, now_out, inbox, now_in)
            for whole, part in _pieces(incoming, now_in, done):
                received[whole] = inbox[part]
        return received

    def send_rows(self, rows: Array, ranks: Sequence[int]) -> Array:
        """Send all of a host table to each of `ranks`; return the rows that arrive."""
        counts = np.zeros(self.size, np.int64)
        counts[list(ranks)] = rows.size
        words = rows.ravel() if len(ranks) == 1 else np.tile(rows.ravel(), len(ranks))
        return self.exchange(words, counts).reshape(-1, rows.shape[1])

    def poll(self) -> None:
        """Stop early if another rank has failed."""
        if self._alarm_raised():
            raise _PeerFailedError

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If any rank raises inside, all ranks raise."""
        try:
            yield
            self.allgather(None)
        except _PeerFailedError:
            self.allgather(None)
        except BaseException as error:
            if self.failure is None and self.size > 1:
                self._raise_alarm()
                self._agree(None, error)
            raise

    def _agree(self, value: Any, error: BaseException | None) -> list[Any]:
        values, errors = zip(*self._allgather((value, error and _portable(error))), strict=True)
        failed = [rank for rank, theirs in enumerate(errors) if theirs is not None]
        if failed:
            self._clear_alarms(failed)
            self.failure = error if error and failed[0] == self.rank else errors[failed[0]]
            raise self.failure
        return list(values)

    def _allgather(self, value: Any) -> list[Any]:
        return [value]

    def _alltoall(self, counts: Array) -> Array:
        return counts

    def _alltoallv(self, words: Any, counts: Array, received: Any, incoming: Array) -> None:
        received[:] = words

    def _raise_alarm(self) -> None:
        """Tell the other ranks, without waiting for them, that this one has failed."""

    def _alarm_raised(self) -> bool:
        return False

    def _clear_alarms(self, failed: list[int]) -> None:
        """Take delivery of the alarms of these ranks."""

    def is_cuda_aware(self) -> bool:
        """Whether `exchange` is known to take device buffers. A wrong yes would be a crash."""
        return False

    def close(self) -> None:
        """Give back what was taken from MPI."""


def _pieces(totals: Array, now: Array, done: int) -> Iterator[tuple[slice, slice]]:
    """For each rank: where this step's piece is in the whole message, and in the step's buffer."""
    whole, part = np.cumsum(totals) - totals + done, np.cumsum(now) - now
    for start, at, count in zip(whole.tolist(), part.tolist(), now.tolist(), strict=True):
        yield slice(start, start + count), slice(at, at + count)


def _portable(error: BaseException) -> BaseException:
    """The error, or one with its text if it would not survive the trip to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        kind = MemoryError if isinstance(error, MemoryError) else RuntimeError
        return kind(f"{type(error).__name__}: {error}")
