"""The paper's ReduceLocal and Sparsify, for any complex and on either device."""

from typing import Any, NamedTuple, Protocol

from cadmus_kernels.cells import Ledger, Wanted
from cadmus_kernels.graph import Graph, graph_of

from .._residual import Goal, Residual
from .._system.profile import annotate

#: The steps that sparsification may take for each entry of a matrix. What a block passes on
#: unsparsified takes memory by the voxel, so it may try hard. A merge has far less to lose.
BLOCK_BUDGET, MERGE_BUDGET = 16, 2


class Coboundary(Protocol):
    """Gives each matrix when asked, so that it can leave out what is settled by then."""

    def ends(self, ledger: Ledger, graph: Graph, dim: int) -> Any:
        """The two cells that each edge of the graph joins."""

    def entries(self, ledger: Ledger, dim: int) -> Any:
        """(column, row) pairs, in any order."""


class Engine(Protocol):
    """The steps of `settle` on one device. Each returns the entries that are left."""

    def merge(self, parts: list[Residual]) -> Residual:
        """Their union, in which a cell is interior once all of its copies have met."""

    def open_ledger(self, cells: Any) -> Ledger: ...

    def ends_of(self, graph: Graph, entries: Any) -> Any: ...

    def pair_components(self, ledger: Ledger, graph: Graph, ends: Any) -> Any: ...

    def reduce_and_sparsify(
        self, ledger: Ledger, columns: range, rows: range, entries: Any, budget: int
    ) -> Any: ...

    def retire(
        self, ledger: Ledger, first: tuple[int, ...], entries: dict[int, Any], wanted: Wanted
    ) -> tuple[Any, Residual]:
        """The final pairs and the residual."""


class Stored(NamedTuple):
    """The coboundary of a residual."""

    engine: Engine
    matrices: dict[int, Any]

    def ends(self, ledger: Ledger, graph: Graph, dim: int) -> Any:
        return self.engine.ends_of(graph, self.matrices[dim])

    def entries(self, ledger: Ledger, dim: int) -> Any:
        return self.matrices[dim]


def settle(
    engine: Engine,
    cells: Any,
    first: tuple[int, ...],
    coboundary: Coboundary,
    goal: Goal,
    budget: int,
) -> tuple[Any, Residual]:
    """Reduce the interior columns, sparsify the shared ones, and retire what is final.

    Graphs go first: they are cheap, and their pairs thin out the matrices between them.
    """
    ledger = engine.open_ledger(cells)
    left = {}
    for dim in sorted(goal.dims, key=lambda dim: dim not in goal.graphs):
        with annotate(f"local dim {dim}"):
            if dim in goal.graphs:
                graph = graph_of(first, dim)
                ends = coboundary.ends(ledger, graph, dim)
                left[dim] = engine.pair_components(ledger, graph, ends)
            else:
                columns, rows = range(*first[dim : dim + 2]), range(*first[dim + 1 : dim + 3])
                entries = coboundary.entries(ledger, dim)
                left[dim] = engine.reduce_and_sparsify(ledger, columns, rows, entries, budget)
    with annotate("retire"):
        return engine.retire(ledger, first, left, goal.wanted)


def settle_residual(
    engine: Engine, residual: Residual, goal: Goal, budget: int
) -> tuple[Any, Residual]:
    stored = Stored(engine, residual.entries)
    return settle(engine, residual.cells, residual.first, stored, goal, budget)


def merge_and_settle(engine: Engine, parts: list[Residual], goal: Goal) -> tuple[Any, Residual]:
    with annotate("merge"):
        return settle_residual(engine, engine.merge(parts), goal, MERGE_BUDGET)
