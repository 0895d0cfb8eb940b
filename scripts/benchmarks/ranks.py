"""The paper's experiments, by counts rather than by time.

Up to 8 ranks are real MPI processes. More are threads of one process, running the same code.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from common import GENERATED, print_row

from cadmus_gpu import persistence
from cadmus_gpu._comm import mpi
from cadmus_gpu._comm.in_process import run_ranks
from cadmus_gpu._distributed.reduction import GlobalReduction
from cadmus_gpu._distributed.splitters import Splitters
from cadmus_gpu._grid import synthetic
from cadmus_gpu._local.cpu.engine import CpuEngine
from cadmus_kernels.cells import CLEARED, POSITION_BITS, Ledger

MOST_REAL_RANKS = 8
VARIANTS = ("ours", "paper's splitters", "no sparsification", "no global clearing")


def switched(variant: str, values: Any) -> Any:
    """A context in which one part of the algorithm is replaced."""

    def from_all_cells(self: GlobalReduction, *_: Any) -> Splitters:
        """The paper samples the values of all cells of the complex, whatever their dimension."""
        rng = np.random.default_rng(self.comm.rank)
        corners = rng.integers(0, np.array(values.shape) - 1, (1000, 3))
        reach = rng.integers(0, 2, corners.shape)
        vertices = [tuple((corners + reach * step).T) for step in np.ndindex(2, 2, 2)]
        last = np.max([values[vertex] for vertex in vertices], axis=0).astype(np.float64)
        keys = np.abs(last).view(np.int64) * np.where(last < 0, -1, 1)
        uids = np.ravel_multi_index(vertices[0], values.shape) << POSITION_BITS
        return Splitters(np.stack([keys, uids], axis=1), self.comm, self.backend)

    def only_reduce(
        self: CpuEngine, ledger: Ledger, columns: range, rows: range, entries: Any
    ) -> Any:
        """Without sparsification no pair is known to be final, so every column stays."""
        start, length, pool, pivot = self.reduce_interior(ledger, columns, rows, entries)
        ledger.fate[rows.start + np.flatnonzero(pivot >= 0)] |= CLEARED
        column = np.repeat(np.arange(len(length)), length)
        row = pool[(start - length.cumsum() + length)[column] + np.arange(len(column))]
        return np.stack([columns.start + column, rows.start + row], axis=1).astype(np.int32)

    return {
        "ours": contextlib.nullcontext(),
        "paper's splitters": mock.patch.multiple(
            GlobalReduction, splitters_for_values=from_all_cells, splitters_for_lows=from_all_cells
        ),
        "no sparsification": mock.patch.object(CpuEngine, "reduce_and_sparsify", only_reduce),
        "no global clearing": mock.patch.object(
            GlobalReduction, "clear", lambda self, columns, *_: columns
        ),
    }[variant]


def run_here(field: Path, ranks: int, variant: str) -> dict[str, Any] | None:
    """The statistics of one run, on rank 0. Its finite pairs are checked against one process's."""
    values = np.load(field, "r")

    def compute(comm: Any) -> Any:
        return persistence(values, comm=comm, threads=1, device="cpu")

    with switched(variant, values):
        diagram = compute(mpi.world()) if ranks <= MOST_REAL_RANKS else run_ranks(ranks, compute)[0]
    if diagram is None:
        return None
    for found, wanted in zip(diagram, compute(None), strict=True):
        if not np.array_equal(*(pairs[np.isfinite(pairs[:, 1])] for pairs in (found, wanted))):
            raise SystemExit(f"{field} on {ranks} ranks, {variant}: the pairs differ")
    return diagram.stats


def run(
    folder: Path, kind: str, shape: tuple[int, ...], ranks: int, variant: str
) -> dict[str, Any]:
    field = folder / f"{kind}-{'x'.join(map(str, shape))}.npy"
    if not field.exists():
        np.save(field, synthetic.field(kind, shape))
    launcher = ["mpiexec", "-n", str(ranks)] if ranks <= MOST_REAL_RANKS else []
    words = [*launcher, sys.executable, __file__, "--one", str(field), str(ranks), variant]
    stats = json.loads(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout)
    cells = int(np.prod([2 * n - 1 for n in shape]))
    columns, additions = (
        np.array(stats[f"{name}_per_rank"][1]) for name in ("columns", "additions")
    )
    print_row(
        kind,
        "×".join(map(str, shape)),
        ranks,
        variant,
        " / ".join(map(str, stats["rounds"])),
        f"{stats['columns_sent']:,} ({100 * stats['columns_sent'] / cells:.2g}%)",
        f"{stats['bytes_sent'] / 1e6:,.1f}",
        *(
            f"{counts.mean():,.0f} ({counts.max() / counts.mean():.2f})"
            for counts in (columns, additions)
        ),
    )
    return {"kind": kind, "shape": shape, "variant": variant, **stats}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="*", choices=GENERATED, default=GENERATED)
    parser.add_argument("--ranks", nargs="*", type=int, default=[8, 64, 256])
    parser.add_argument("--edge", type=int, default=128, help="of the field for strong scaling")
    parser.add_argument("--weak-edge", type=int, default=32, help="of each rank's part; 0 to skip")
    parser.add_argument("--variants", nargs="*", choices=VARIANTS, default=VARIANTS)
    parser.add_argument("--variant-ranks", nargs="*", type=int, default=[64])
    parser.add_argument("--json", type=Path, help="write all statistics here too")
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        if stats := run_here(Path(args.one[0]), int(args.one[1]), args.one[2]):
            print(json.dumps(stats))
        return
    plan = []
    for kind in args.kinds:
        for ranks in args.ranks:
            variants = args.variants if ranks in args.variant_ranks else ["ours"]
            plan += [(kind, (args.edge,) * 3, ranks, variant) for variant in variants]
        for ranks in args.ranks if args.weak_edge else ():
            doublings = ranks.bit_length() - 1
            shape = tuple(args.weak_edge << (doublings + 2 - axis) // 3 for axis in range(3))
            plan.append((kind, shape, ranks, "ours"))
    print_row(
        "field",
        "shape",
        "ranks",
        "variant",
        "rounds, dim 0 / 1 / 2",
        "columns sent (of all cells)",
        "MB sent",
        "columns a rank (max / mean)",
        "additions a rank (max / mean)",
        header=True,
    )
    with tempfile.TemporaryDirectory() as folder:
        results = [run(Path(folder), *step) for step in dict.fromkeys(plan)]
    if args.json:
        args.json.write_text(json.dumps(results))


if __name__ == "__main__":
    main()
