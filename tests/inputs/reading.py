"""Reading a whole file, and the guesses that it took."""

import contextlib

import numpy as np

from cadmus_gpu._inputs.files.conventions.options import ReadOptions
from cadmus_gpu._inputs.files.registry import open_grid


def read(path, **options):
    """The values, with NaN where a voxel is left out; and the guesses, as one text."""
    with contextlib.closing(open_grid(path, ReadOptions(**options))) as source:
        return np.ma.filled(source.read_all().astype(float), np.nan), " ".join(source.guesses)


def assert_reads(path, wanted, guess="", **options):
    values, guesses = read(path, **options)
    np.testing.assert_array_equal(values, np.ma.filled(wanted.astype(float), np.nan), strict=True)
    assert guess in guesses if guess else not guesses, guesses
