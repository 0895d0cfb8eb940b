"""Values, locations and row order against the textbook reduction, and values against GUDHI."""

import itertools

import gudhi
import numpy as np
import pytest

from cadmus_gpu import persistence
from tests.support import oracle
from tests.support.cases import (
    assert_locations,
    assert_matches_oracle,
    random_case,
    seeds,
    values_of,
)


@pytest.mark.parametrize("construction", ["V", "T", "freudenthal"])
@pytest.mark.parametrize("chunk", seeds(4, quick=1))
def test_random_grids(construction, chunk):
    for seed in range(50 * chunk, 50 * chunk + 50):
        values, options, block = random_case(seed, construction)
        found = persistence(values, block=block, threads=1 + seed % 3, device="cpu", **options)
        assert_matches_oracle(found, values, **options)


@pytest.mark.parametrize("construction", ["V", "T"])
def test_random_4d_grids(construction):
    for seed in range(30):
        values, options, block = random_case(seed, construction, ndims=[4])
        assert_matches_oracle(persistence(values, block=block, **options), values, **options)


def gudhi_pairs(values, construction, periodic):
    """Infinite values never enter."""
    if construction == "freudenthal":
        complex_ = gudhi.SimplexTree()
        for *_, voxels in oracle.freudenthal(values.shape, periodic):
            if (value := max(values[voxel] for voxel in voxels)) < np.inf:
                complex_.insert(
                    [np.ravel_multi_index(voxel, values.shape) for voxel in voxels], value
                )
        complex_.compute_persistence(homology_coeff_field=2, persistence_dim_max=True)
    else:
        cells = {"vertices" if construction == "V" else "top_dimensional_cells": values}
        if any(periodic):
            complex_ = gudhi.PeriodicCubicalComplex(**cells, periodic_dimensions=periodic)
        else:
            complex_ = gudhi.CubicalComplex(**cells)
        complex_.compute_persistence(homology_coeff_field=2)
    dims = range(values.ndim + any(periodic))
    found = [complex_.persistence_intervals_in_dimension(dim).reshape(-1, 2) for dim in dims]
    return [pairs[pairs[:, 0] < pairs[:, 1]] for pairs in found]


COMBINATIONS = list(
    itertools.product(["V", "T", "freudenthal"], ["none", "some", "all"], [0, 0.15], [1, -1])
)


def check_against_gudhi(construction, wraps, left_out, sign, comm=None):
    rng = np.random.default_rng(COMBINATIONS.index((construction, wraps, left_out, sign)))
    for shape, block in (((11, 9), 3), ((6, 7, 8), 2), ((8, 5, 7), 4)):
        values, exclude = rng.integers(0, 12, shape).astype(float), rng.random(shape) < left_out
        periodic = [
            wraps == "all" or (wraps == "some" and a == block % 2) for a in range(len(shape))
        ]
        found = persistence(
            values,
            construction=construction,
            periodic=periodic,
            exclude=exclude,
            superlevel=sign < 0,
            block=block,
            comm=comm,
        )
        if found is not None:
            wanted = gudhi_pairs(np.where(exclude, np.inf, sign * values), construction, periodic)
            assert values_of(found) == values_of([sign * pairs for pairs in wanted])
            assert_locations(found, values)


@pytest.mark.parametrize("combination", COMBINATIONS, ids=str)
def test_gudhi(combination):
    check_against_gudhi(*combination)


@pytest.mark.parametrize(
    "shape", [(1, 7, 5), (2, 2, 70000), (70000, 2, 2), (300, 1, 200), (40, 41, 39)]
)
def test_thin_and_larger_shapes(shape):
    values = np.random.default_rng(1).integers(0, 50, shape).astype(np.uint8)
    assert values_of(persistence(values)) == values_of(gudhi_pairs(values, "V", [False] * 3))
