"""Wasserstein distances of order 2 against Hera, as GUDHI has it, on one thread."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import common
import gudhi.hera
import numpy as np

import cadmus_gpu


def noisy_loops(values: Any, count: int) -> list[Any]:
    """About that many of two noisy copies, from as large a corner as it takes."""
    rng = np.random.default_rng(0)
    copies = [values + rng.normal(0, 0.01 * np.ptp(values), values.shape) for _ in range(2)]
    edge = 32
    for _ in range(3):
        found = [common.diagram(c[:edge, :edge, :edge]).intervals(1) for c in copies]
        edge = round(edge * (count / len(found[0])) ** (1 / 3))
    return found


def row(name: str, bars: list[Any], repeats: int, with_hera: bool = True) -> None:
    calls = [partial(cadmus_gpu.distance, *bars, tolerance=share) for share in (0.01, 0)]
    calls += [partial(gudhi.hera.wasserstein_distance, *bars, order=2, delta=0.01)] * with_hera
    turns = [[common.timed(call) for call in calls] for _ in range(repeats)]
    seconds, values = np.median(turns, axis=0).T
    if not ((values >= values[1] * (1 - 1e-9)) & (values <= values[1] * 1.01)).all():
        raise SystemExit(f"The distances differ: {name}, {values}")
    times = [f"{s:.2f} s" + (f" ({seconds[2] / s:.0f}×)" if with_hera else "") for s in seconds[:2]]
    hera = f"{seconds[2]:.1f} s" if with_hera else "not run"
    common.print_row(f"{name}, {len(bars[0]):,} and {len(bars[1]):,} loops", *times, hera)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_volume_arguments(parser)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cases", nargs="*", default=["small", "large", "scans"])
    args = parser.parse_args()
    values = common.volume((args.volumes or ["nanopores"])[0], args.data).astype(np.float64)
    cadmus_gpu.distance([[0, 2]], [[0, 3]])
    common.print_row("diagrams", "within 1%", "exact", "Hera, within 1%", header=True)
    if "small" in args.cases:
        row("noisy copies", noisy_loops(values, 10**4), args.repeats)
    if "large" in args.cases:
        row("noisy copies", noisy_loops(values, 10**5), args.repeats, with_hera=False)
    if "scans" in args.cases:
        scans = (common.diagram(common.volume(n, args.data)) for n in ("bonsai", "engine"))
        row("bonsai and engine", [d.intervals(1) for d in scans], args.repeats)
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
    print(f"The process took {peak / 1e9:.1f} GB at most.")


if __name__ == "__main__":
    main()
