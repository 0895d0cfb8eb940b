"""Kernels on inputs that whole runs seldom give them."""

import numpy as np
import pytest

from cadmus_gpu._local.cpu import engine
from cadmus_gpu._local.cpu.scratch import Scratch
from cadmus_kernels.columns import Matrix
from cadmus_kernels.cpu.sort import radix_sort

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("size", [0, 1, 50, 3000])
@pytest.mark.parametrize(
    ("low", "high", "step"), [(5, 6, 1), (-3, 4, 1 << 40), (-(2**63), 2**63 - 1, 1)]
)
def test_radix_sort_is_stable(size, low, high, step):
    keys, space = RNG.integers(low, high, size) * step, Scratch().sort_space(size)
    space.keys[0] = keys
    assert np.array_equal(space.order[radix_sort(space, size)], np.argsort(keys, kind="stable"))


def test_the_swap_makes_the_order_of_columns_immaterial():
    """Rows are spread over every level of the bit tree."""
    rows = RNG.choice(600_000, 40, replace=False)
    columns = [np.sort(RNG.choice(rows, 4, replace=False)) for _ in range(60)]
    wanted = {}
    for number in reversed(range(60)):
        column = set(columns[number].tolist())
        while column and min(column) in wanted:
            column ^= wanted[min(column)][1]
        if column:
            wanted[min(column)] = number, column
    for todo, swaps in ((np.arange(60)[::-1], False), (RNG.permutation(60), True)):
        pool = np.concatenate(columns).astype("i4")
        matrix = Matrix(4 * np.arange(60), np.full(60, 4, "i4"), pool, np.full(600_000, -1, "i4"))
        reduced = engine.reduce(matrix, todo.astype("i4"), len(pool))
        pivots = reduced.matrix.pivot
        assert {low: pivots[low] for low in np.flatnonzero(pivots >= 0)} == {
            k: v[0] for k, v in wanted.items()
        }
        assert (reduced.swaps > 0) == swaps
