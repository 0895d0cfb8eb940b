"""Cycles and cocycles, on threads that each remember the pairs that they have met."""

import itertools
import threading

import numpy as np

from cadmus_kernels.aside import aside
from cadmus_kernels.cpu.arena import Arena, ArenaFullError
from cadmus_kernels.features import bars as kernel
from cadmus_kernels.features.pairing import POOL, Memo
from cadmus_kernels.jit import Array

from .._system.threads import Crew
from .grids import Grid
from .meshes import Mesh
from .subject import Bars, check_room
from .tightening import Tightener, is_worth_it

#: The rows of the first working tables. They grow for a feature that needs it; but from the second
#: size on, a thread rather forgets what earlier features have left there.
FIRST_ROWS, ENOUGH_ROWS = 1 << 20, 1 << 22
BYTES_A_ROW = 128
#: A thread takes about this many turns, so that all finish together.
TURNS = 16


def chains(
    complex: Grid | Mesh, bars: Bars, cocycles: bool, threads: int, known: dict[int, Array]
) -> list[Array]:
    """The corners of the cells of each. `known` has, by row, cells that need no reduction."""
    if not len(bars.rows):
        return []
    stars = np.dstack([complex.stars(bars), bars.turns[:, None].repeat(2, axis=1)])
    tighten = None
    if not cocycles and isinstance(complex, Grid) and is_worth_it(complex, bars, threads):
        tighten = Tightener(complex, bars)
    request = kernel.Request(complex.down, cocycles, bars.dim == 1 and not (cocycles or tighten))
    order = np.argsort(bars.voxels[:, 0], kind="stable")  # neighbours share bricks and columns
    is_known = np.isin(bars.rows[order], list(known))
    found = [(np.full(len(cells := known[bars.rows[i]]), i), cells) for i in order[is_known]]
    tasks = [task for task in np.array_split(order[~is_known], TURNS * threads) if len(task)]
    own, stop = threading.local(), np.zeros(1, np.int64)

    def work(task: Array) -> None:
        if not hasattr(own, "tracer"):
            own.tracer = _Tracer(complex, request, bars, stop)
        traced = own.tracer.trace(task, stars[task])
        found.append(tighten(*traced) if tighten else traced)

    with Crew(threads) as crew:
        try:
            crew.for_each(tasks, work, len(tasks))
        finally:
            stop[0] = True
    size = sum(len(cells) for _, cells in found)
    return aside(_corners, complex, bars, cocycles, found, size=size)


def _corners(
    complex: Grid | Mesh, bars: Bars, cocycles: bool, found: list[tuple[Array, Array]]
) -> list[Array]:
    owners, cells = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((cells, owners))
    owners, cells = owners[order], cells[order]
    firsts = np.flatnonzero(np.diff(cells, prepend=-1) | np.diff(owners, prepend=-1))
    odd = firsts[np.diff(firsts, append=len(cells)) % 2 == 1]  # tightened loops may overlap
    check_room(len(odd) * (48 << bars.dim) * 2, "The list of these features' corners")
    corners = complex.corners(cells[odd], bars.dim, cocycles)
    ends = np.searchsorted(owners[odd], np.arange(len(bars.rows) + 1)) * corners.shape[1]
    corners = corners.reshape(-1, *corners.shape[2:])
    return [corners[start:stop] for start, stop in itertools.pairwise(ends.tolist())]


class _Tracer:
    def __init__(
        self, complex: Grid | Mesh, request: kernel.Request, bars: Bars, stop: Array
    ) -> None:
        self._reader, self._request, self._bars = complex.reader(stop), request, bars
        self._near = np.zeros((2, complex.most_neighbours, 2), np.int64)
        self._start(FIRST_ROWS)

    def _start(self, rows: int) -> None:
        """Pages that are never touched cost nothing."""
        if rows > FIRST_ROWS:
            check_room(rows * BYTES_A_ROW, "The feature")
        down, cocycles, _ = self._request
        wants_chains = cocycles or (self._bars.voxels < 0).any()
        heap, chain, pool = (np.empty((rows, 2), np.int64) for _ in range(3))
        self._memo = Memo(
            heap=heap,
            chain=chain,
            frames=np.empty((rows // 8 + 2, 4), np.int64),
            near=self._near,
            table=np.zeros((max(rows // 8, 2), 2), np.int64),
            pool=pool,
            fills=np.zeros(3, np.int64),
            chain_flip=~down if cocycles else down if wants_chains else 1,
        )
        self._memo.fills[POOL], self._is_fresh = 1, True  # a record at 0 would read as none
        self._room, self._cells = np.empty(64 * rows, np.uint8), np.empty(rows, np.int64)

    def trace(self, task: Array, stars: Array) -> tuple[Array, Array]:
        """The cells, and before them the bar that each belongs to."""
        owners, cells = [], []
        while len(task):
            results = kernel.Results(
                self._cells, np.zeros(len(task) + 1, np.int64), np.zeros(1, np.int64)
            )
            arena, is_full = Arena(self._room, np.zeros(1, np.int64)), False
            try:
                given = self._memo, arena, self._request, stars, results
                if not self._reader.call(kernel.represent, *given):
                    raise self._bars.misfit(task[results.done[0]])
            except ArenaFullError:
                is_full = not self._reader.mend()
            done = results.done[0]
            owners.append(task[:done].repeat(np.diff(results.ends[: done + 1])))
            cells.append(results.cells[: results.ends[done]].copy())
            task, stars, self._is_fresh = task[done:], stars[done:], self._is_fresh and not done
            if is_full:
                rows = len(self._cells)
                self._start(4 * rows if self._is_fresh or rows < ENOUGH_ROWS else rows)
        return np.concatenate(owners), np.concatenate(cells)
