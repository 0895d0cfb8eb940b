"""The paper's Full Algorithm after the local phase: redistribute, then reduce and clear."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmus_kernels.cpu.residual import list_pairs
from cadmus_kernels.jit import Array

from .._comm.base import Communicator
from .._local.backend import Backend
from .._local.settle import Goal, Residual
from .._profile import Profile, annotate
from .columns import Algebra, Columns
from .router import Router
from .splitters import Splitters


@dataclass
class GlobalReduction:
    """One rank's part in the global phase."""

    comm: Communicator
    backend: Backend
    router: Router
    goal: Goal
    profile: Profile

    def run(self, residual: Residual) -> list[Array]:
        """This rank's share of the pairs that the local phase left open."""
        with self.profile.phase("redistribute"):
            parts = {dim: self.redistribute(residual, dim) for dim in self.goal.cell_dims}
        pairs: list[Array] = []
        lows = self.backend.xp.empty((0, 2), self.backend.xp.int64)
        for dim in self.goal.cell_dims:
            with self.profile.phase(f"global dim {dim}"):
                columns, by_value = parts.pop(dim)
                columns = self.clear(columns, lows, by_value)
                pivots, zeros = self.reduce(columns, dim)
                lows = pivots.lows
                pairs.append(self._pairs(pivots.cells, lows, zeros, dim))
        return pairs

    def redistribute(self, residual: Residual, dim: int) -> tuple[Columns, Splitters]:
        """Send each fragment to the owner of its column's value, and sum them there."""
        algebra = Algebra(self.backend)
        fragments = algebra.of_residual(residual, dim)
        by_value = self.splitters_for_values(fragments)
        arrived = self.router.send_columns(fragments, by_value.rank_by_value(fragments.cells))
        return algebra.sum_fragments(arrived), by_value

    def clear(self, columns: Columns, lows: Any, by_value: Splitters) -> Columns:
        """Drop the columns of the cells that were lows one dimension down."""
        with annotate("clearing"):
            arrived = self.router.send_cells(lows, by_value.rank_by_value(lows))
            self.profile.count("cleared", len(arrived))
            return Algebra(self.backend).without(columns, arrived)

    def reduce(self, columns: Columns, dim: int) -> tuple[Columns, Any]:
        """The reduced columns whose lows are this rank's, and the cells of zero columns."""
        algebra, select = Algebra(self.backend), self.backend.select
        zeros: list[Any] = []

        def nonzero(columns: Columns) -> Columns:
            zeros.append(columns.cells[select(columns.lengths == 0)])
            keep = select(columns.lengths > 0)
            return Columns(columns.cells[keep], columns.lengths[keep], columns.entries)

        def absorb(held: Columns, new: Columns) -> Columns:
            if not len(new.cells):
                return held
            held, work = algebra.reduce(held, new)
            self.profile.count(("additions", dim), work.additions)
            self.profile.count("swaps", work.swaps)
            return nonzero(held)

        held = absorb(Columns(*(part[:0] for part in columns)), nonzero(columns))
        by_low = self.splitters_for_lows(held, dim)

        def part(columns: Columns) -> tuple[Columns, Columns, Any]:
            """The columns that stay, those that leave, and where they go."""
            ranks = by_low.rank_by_value(columns.lows)
            staying, leaving = select(ranks == self.comm.rank), select(ranks != self.comm.rank)
            return algebra.take(columns, staying), algebra.take(columns, leaving), ranks[leaving]

        held, outgoing, destinations = part(held)
        while any(self.comm.allgather(len(outgoing.cells))):
            self.profile.count(("rounds", dim))
            with annotate(f"round {self.profile.counts['rounds', dim]}"):
                incoming = self.router.send_columns(outgoing, destinations)
                if len(incoming.cells):
                    held, outgoing, destinations = part(absorb(held, incoming))
                else:
                    outgoing, destinations = incoming, destinations[:0]
        self.profile.count(("columns", dim), len(held.cells))
        return held, self.backend.xp.concatenate(zeros)

    def splitters_for_values(self, columns: Columns) -> Splitters:
        return Splitters(columns.cells, self.comm, self.backend)

    def splitters_for_lows(self, columns: Columns, dim: int) -> Splitters:
        """The paper has one set of splitters, but lows can crowd where few other cells are.

        Lows only move one way, so late ranges get more work. A second lap pairs each late range
        with an early one. A graph has little work, and would only pay for that in rounds.
        """
        return Splitters(columns.lows, self.comm, self.backend, 1 if dim in self.goal.graphs else 2)

    def _pairs(self, births: Any, deaths: Any, essential: Any, dim: int) -> Array:
        """The wanted ones of these pairs and essential classes, as the local phase writes them."""
        cells = self.backend.to_host(self.backend.xp.concatenate([births, essential, deaths]))
        pairs = np.empty((len(births) + len(essential), 4), np.int64)
        return pairs[: list_pairs(cells, len(births), dim, self.goal.wanted, pairs)]
