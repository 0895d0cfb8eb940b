"""What the benchmarks share: their volumes, and how they time and compare."""

import argparse
import math
import runpy
import time
import types
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cadmus_gpu._grid import synthetic

REPOSITORY = Path(__file__).resolve().parents[2]
GENERATED = ("smooth", "noise", "truss")


def add_volume_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("volumes", nargs="*", help="names of volumes, or paths of .npy files")
    parser.add_argument(
        "--data",
        type=Path,
        default=REPOSITORY.parent / "shared",
        help="the folder of reference volumes; without it, generated 128^3 fields are used",
    )


def volumes(args: argparse.Namespace) -> Iterable[tuple[str, Any]]:
    loader = args.data / "tools" / "reference.py"
    reference = types.SimpleNamespace(**runpy.run_path(str(loader))) if loader.exists() else None
    for name in args.volumes or (reference.BENCHMARK if reference else GENERATED):
        if name in GENERATED:
            yield name, synthetic.field(name, (128,) * 3)
        else:
            yield (
                name,
                np.load(name) if name.endswith(".npy") or not reference else reference.load(name),
            )


def best_times(calls: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    """The least time of each call. They take turns, so that a slow spell hits all alike."""
    best = [math.inf] * len(calls)
    for _ in range(repeats):
        for i, call in enumerate(calls):
            best[i] = min(best[i], timed(call)[0])
    return best


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def check_equal(ours: Iterable[Any], theirs: Iterable[Any], what: str) -> None:
    """Diagrams as an (n, 2) array for each dimension, in any row order."""

    def tidy(pairs: Any) -> Any:
        pairs = np.array(pairs, np.float64).reshape(-1, 2)
        pairs[pairs > 1e300] = np.inf
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        return pairs[np.lexsort(pairs.T)]

    if not all(np.array_equal(tidy(a), tidy(b)) for a, b in zip(ours, theirs, strict=True)):
        raise SystemExit(f"The diagrams differ: {what}")


def by_dimension(table: Any, ndim: int) -> list[Any]:
    """From CubicalRipser's rows of (dimension, birth, death, ...)."""
    return [table[table[:, 0] == dim, 1:3] for dim in range(ndim)]


def print_row(*cells: Any, header: bool = False) -> None:
    """A row of a Markdown table."""
    print(
        "| " + " | ".join(map(str, cells)) + " |" + ("\n" + "|---" * len(cells) + "|") * header,
        flush=True,
    )


def geometric_mean(ratios: Sequence[float]) -> float:
    return math.prod(ratios) ** (1 / len(ratios))
