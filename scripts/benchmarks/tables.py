"""Reading a clean table, against `np.loadtxt`."""

import functools
import tempfile
from pathlib import Path

import numpy as np
from common import median_times, print_row

from cadmus_gpu._inputs.files.conventions.options import ReadOptions
from cadmus_gpu._inputs.files.registry import open_grid

TABLES = (
    ((1500, 1500), "%.18e", " "),
    ((1500, 1500), "%.6g", ","),
    ((1500, 1500), "%d", "\t"),
    ((200_000, 8), "%d", ","),
    ((1_000_000,), "%.6g", ","),
)


def main() -> None:
    print_row("shape", "format", "np.loadtxt", "cadmus-gpu", "ratio", header=True)
    for shape, style, delimiter in TABLES:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "table.csv"
            np.savetxt(path, 255 * np.random.default_rng(0).random(shape), style, delimiter)
            theirs = functools.partial(np.loadtxt, path, delimiter=delimiter)
            ours = functools.partial(open_grid, path, ReadOptions())
            if not np.array_equal(ours().read_all(), theirs()):
                raise SystemExit("The arrays differ.")
            peer, mine = median_times([theirs, ours], 5)
        print_row(shape, style, f"{peer:.3f} s", f"{mine:.3f} s", f"{mine / peer:.2f}")


if __name__ == "__main__":
    main()
