"""Columns that name cells by (key, uid), so that they mean the same on every rank.

All of this runs on the arrays of a backend: NumPy's or CuPy's.
"""

from typing import Any, NamedTuple

from cadmus_kernels.cells import NONE, SHARE, UID
from cadmus_kernels.columns import Matrix

from .._local.backend import Backend, Reduced
from .._local.settle import Residual


def pick(table: Any, rows: Any) -> Any:
    """`table[rows]`, several times faster."""
    return table.take(rows, axis=0)


class Columns(NamedTuple):
    """Packed columns. The entries of each are in filtration order, so its low comes first."""

    cells: Any  #: (n, 2) int64
    lengths: Any  #: (n,) int64
    entries: Any  #: (sum of lengths, 2) int64

    @property
    def starts(self) -> Any:
        return self.lengths.cumsum() - self.lengths

    @property
    def lows(self) -> Any:
        """Only for columns that are not zero."""
        return pick(self.entries, self.starts)


class Algebra:
    """Operations on packed columns."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self._xp = backend, backend.xp

    def of_residual(self, residual: Residual, dim: int) -> Columns:
        """The fragments of one dimension. Of a shared cell's empty ones, the owner's is enough."""
        xp = self._xp
        first, last = residual.first[dim : dim + 2]
        entries = residual.entries.get(dim, xp.empty((0, 2), xp.int32)).astype(xp.int64)
        lengths, rows = self._by_column(entries[:, 0] - first, entries[:, 1], last - first)
        cells = residual.cells[first:last]
        needed = self._backend.select((lengths > 0) | (cells[:, SHARE] <= 0))
        return Columns(
            pick(cells[:, :2], needed), lengths[needed], pick(residual.cells[:, :2], rows)
        )

    def _by_column(self, columns: Any, rows: Any, count: int) -> tuple[Any, Any]:
        """The length of each column, and the rows sorted by column and then by row."""
        order = self._backend.order((columns << 32 | rows)[:, None])
        return self.histogram(columns[order], count), rows[order]

    def histogram(self, ascending: Any, bins: int) -> Any:
        """How often each of 0 to bins - 1 occurs."""
        return self._xp.diff(self._xp.searchsorted(ascending, self._xp.arange(bins + 1)))

    def take(self, columns: Columns, which: Any) -> Columns:
        """The columns at these indices."""
        lengths = columns.lengths[which]
        places = self._places(columns.starts[which], lengths)
        return Columns(pick(columns.cells, which), lengths, pick(columns.entries, places))

    def _places(self, starts: Any, lengths: Any) -> Any:
        """The indices in the runs that have these starts and lengths."""
        run = self._backend.expand(lengths)
        return (starts - (lengths.cumsum() - lengths))[run] + self._xp.arange(len(run))

    def distinct(self, cells: Any) -> tuple[Any, Any]:
        """The different cells in filtration order, and the index there of each given one."""
        xp = self._xp
        order = self._backend.order(cells)
        uids = cells[:, UID][order]
        new = xp.ones(len(cells), xp.bool_)
        new[1:] = uids[1:] != uids[:-1]
        index = xp.empty(len(cells), xp.int64)
        index[order] = new.cumsum() - 1
        return pick(cells, order[self._backend.select(new)]), index

    def sum_fragments(self, fragments: Columns) -> Columns:
        """One column a cell. Each row was written by one owner, so nothing cancels."""
        cells, column = self.distinct(fragments.cells)
        rows, row = self.distinct(fragments.entries)
        column = column[self._backend.expand(fragments.lengths)]
        lengths, row = self._by_column(column, row, len(cells))
        return Columns(cells, lengths, pick(rows, row))

    def without(self, columns: Columns, cells: Any) -> Columns:
        """The columns whose cells are not among `cells`."""
        both, index = self.distinct(self._xp.concatenate([columns.cells, cells]))
        keep = self._xp.ones(len(both), self._xp.bool_)
        keep[index[len(columns.cells) :]] = False
        return self.take(columns, self._backend.select(keep[index[: len(columns.cells)]]))

    def reduce(self, held: Columns, new: Columns) -> tuple[Columns, Reduced]:
        """Reduce `new` and the already reduced `held` together. None may be zero to begin with."""
        xp = self._xp
        both = Columns(*(xp.concatenate(parts) for parts in zip(held, new, strict=True)))
        order = self._backend.order(both.cells)
        rows, pool = self.distinct(both.entries)
        matrix = Matrix(
            both.starts[order],
            both.lengths[order].astype(xp.int32),
            pool.astype(xp.int32),
            xp.full(len(rows), NONE, xp.int32),
        )
        was_held = order < len(held.cells)
        pivots = self._backend.select(was_held).astype(xp.int32)
        matrix.pivot[matrix.pool[matrix.start[pivots]]] = pivots
        reduced = self._backend.reduce(
            matrix, self._backend.select(~was_held)[::-1].astype(xp.int32)
        )
        lengths = reduced.matrix.length.astype(xp.int64)
        entries = pick(rows, reduced.matrix.pool[self._places(reduced.matrix.start, lengths)])
        return Columns(pick(both.cells, order), lengths, entries), reduced
