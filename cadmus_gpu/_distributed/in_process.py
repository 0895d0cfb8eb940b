"""Ranks as threads of one process, to count the work of more ranks than a machine can run."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from cadmus_kernels.jit import Array

from .comm import Communicator

T = TypeVar("T")


class _ThreadCommunicator(Communicator):
    def __init__(self, rank: int, board: list[Any], barrier: threading.Barrier, turn: Any) -> None:
        self.rank, self.size = rank, len(board)
        self._board, self._barrier, self._turn = board, barrier, turn

    def _wait(self) -> None:
        self._turn.release()
        self._barrier.wait()
        self._turn.acquire()

    def _share(self, value: Any, read: Callable[[list[Any]], T]) -> T:
        self._board[self.rank] = value
        self._wait()
        result = read(self._board)
        self._wait()
        return result

    def _allgather(self, value: Any) -> list[Any]:
        return self._share(value, list)

    def _alltoall(self, counts: Array) -> Array:
        return self._share(counts, lambda board: np.array([theirs[self.rank] for theirs in board]))

    def _alltoallv(self, words: Any, counts: Array, received: Any, incoming: Array) -> None:
        def collect(board: list[Any]) -> None:
            ends = incoming.cumsum()
            for sender in np.flatnonzero(incoming):
                theirs, stops = board[sender]
                piece = theirs[stops[self.rank] - incoming[sender] : stops[self.rank]]
                received[ends[sender] - incoming[sender] : ends[sender]] = piece

        self._share((words, counts.cumsum()), collect)


def run_ranks(size: int, main: Callable[[Communicator], T]) -> list[T]:
    """What `main` returns on each rank. Two ranks run at a time, which bounds working memory."""
    board, barrier, turn = [None] * size, threading.Barrier(size), threading.Semaphore(2)

    def rank_main(rank: int) -> T:
        comm = _ThreadCommunicator(rank, board, barrier, turn)
        with turn, comm.together():
            return main(comm)

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(rank_main, range(size)))
