"""What the benchmarks share: their volumes, and how they time and compare."""

import argparse
import math
import runpy
import statistics
import subprocess
import tempfile
import time
import types
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import cadmus_gpu
from cadmus_gpu._inputs import synthetic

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
    parser.add_argument(
        "--folder", type=Path, default=Path(tempfile.gettempdir()), help="fields are kept here"
    )


def volumes(args: argparse.Namespace, *sets: str) -> Iterable[tuple[str, Any]]:
    """Those asked for, or else these sets of the reference volumes."""
    usual: Iterable[str] = GENERATED
    if not args.volumes and (reference := _reference(args.data)):
        usual = dict.fromkeys(n for name in sets or ["BENCHMARK"] for n in getattr(reference, name))
    for name in args.volumes or usual:
        yield name, volume(name, args.data)


def volume(name: str, data: Path) -> Any:
    """A file, a reference volume, or a generated field with its edge, such as truss256."""
    kind, reference = name.rstrip("0123456789"), _reference(data)
    if name.endswith(".npy"):
        return np.load(name)
    if name in GENERATED or kind == "truss" or (kind in GENERATED and not reference):
        return synthetic.field(kind, (int(name[len(kind) :] or 128),) * 3)
    if not reference:
        raise SystemExit(f"{name} is a reference volume, and {data} does not hold those.")
    return reference.load(name)


def reference(data: Path) -> Any:
    if (found := _reference(data)) is None:
        raise SystemExit(f"This benchmark needs the reference fields, which {data} does not hold.")
    return found


def files(args: argparse.Namespace, usual: Sequence[str]) -> Iterable[tuple[str, Path]]:
    """Volumes as .npy files, for other processes. They are kept in `args.folder`."""
    known = [n for n in usual if _reference(args.data) or n.rstrip("0123456789") in GENERATED]
    for name in args.volumes or known:
        path = Path(name) if name.endswith(".npy") else args.folder / f"{name}.npy"
        if not path.exists():
            np.save(path, volume(name, args.data))
        yield path.stem, path


def _reference(data: Path) -> Any:
    loader = data / "tools" / "reference.py"
    return types.SimpleNamespace(**runpy.run_path(str(loader))) if loader.exists() else None


def checked_out(commit: str, folder: Path) -> Path:
    """The source of an earlier commit."""
    (root := (folder / commit).resolve()).mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "-C", REPOSITORY, "archive", commit])
    subprocess.run(["tar", "-x", "-C", root], input=archive, check=True)
    return root


def diagram(values: Any, **options: Any) -> Any:
    """On the CPU, whatever else the machine has."""
    return cadmus_gpu.persistence(values, device="cpu", **options)


def pore_rows(diagram: Any) -> Any:
    """The bars of a signed distance that `features --threshold 0 --min-persistence 1` takes."""
    births, deaths = diagram[0].T
    return np.flatnonzero((births <= 0) & ((deaths - births > 1) | (deaths > 0)))


def digest(diagrams: Iterable[Any]) -> int:
    """Of all pairs and their locations, whatever their order and however they are shared out."""
    total = 0
    for diagram in diagrams:
        for dim, pairs in enumerate(diagram):
            mixed = np.full(len(pairs), dim + 1, np.uint64)
            for column in (*pairs.T, *diagram._record.voxels[dim].T):
                mixed = (mixed ^ column.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
                mixed ^= mixed >> np.uint64(29)
            total += int(mixed.sum())
    return total % 2**64


def median_times(calls: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    """The calls take turns, so that a slow spell hits all alike."""
    turns = [[timed(call)[0] for call in calls] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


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
