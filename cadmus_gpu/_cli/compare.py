"""`cadmus-gpu compare`."""

import argparse
import csv
import io
import itertools
import sys
from pathlib import Path

import numpy as np

from .._distances.api import bars_of, between, check_alike
from .._errors import InputError
from .._options import Options
from .._results import atomic
from .._system import machine
from .._system.threads import Crew
from . import tasks
from .progress import progress_bar


def run(args: argparse.Namespace) -> None:
    if len(args.results) < 2:
        raise InputError("Give two or more diagrams to compare.")
    if output := args.output and Path(args.output):
        if output.suffix.lower() not in (".csv", ".npy"):
            raise InputError(f"The matrix must be a .csv or .npy file; {output} is not.")
        if output.resolve() in {Path(path).resolve() for path in args.results}:
            raise InputError(f"The output would overwrite the input {output}.")
        atomic.check_writable(output)
    tasks.announce_compiling()
    matrix, text = _matrix(args), io.StringIO()
    rows = ([name, *row] for name, row in zip(args.results, matrix.tolist(), strict=True))
    csv.writer(text, lineterminator="\n").writerows([["", *args.results], *rows])
    if not output:
        sys.stdout.write(text.getvalue())
        return
    with atomic.replacing(output) as file:
        if output.suffix.lower() == ".npy":
            np.save(file, matrix)
        else:
            file.write(text.getvalue().encode())
    print(f"wrote the distances in dimension {args.dim} between {len(matrix)} diagrams to {output}")


def _matrix(args: argparse.Namespace) -> np.ndarray:
    """Each pair of diagrams takes one thread."""
    bars = [bars_of(path, args.dim, args.essential, path) for path in args.results]
    for other in bars[1:]:
        check_alike(bars[0], other)
    pairs, done = list(itertools.combinations(range(len(bars)), 2)), []
    matrix, threads = (
        np.zeros((len(bars),) * 2),
        machine.threads_for(Options(threads=args.threads).threads),
    )

    def work(pair: tuple[int, int]) -> None:
        found = between(bars[pair[0]], bars[pair[1]], args.order, args.tolerance)
        matrix[pair] = matrix[pair[::-1]] = found[0]
        done.append(pair)

    with progress_bar("pair", not args.quiet) as progress, Crew(threads) as crew:
        crew.for_each(pairs, work, len(pairs), lambda: progress(len(done), len(pairs)))
    return matrix
