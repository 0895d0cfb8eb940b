"""Basins against the definition: a voxel goes to a seed that reaches it at the earliest level."""

import itertools

import numpy as np
import pytest

from cadmus_gpu import basins, persistence, signed_distance
from cadmus_gpu._features import basins as module
from cadmus_gpu._inputs import source


def neighbours(shape, construction, periodic):
    """Pairs of flat indices."""
    at, pairs = np.arange(np.prod(shape)).reshape(shape), []
    for offset in itertools.product((-1, 0, 1), repeat=len(shape)):
        joins = {"V": np.abs(offset).sum() == 1, "T": True, "freudenthal": np.ptp(offset) < 2}
        places = np.indices(shape).reshape(len(shape), -1).T + offset
        inside = (periodic | (places >= 0) & (places < shape)).all(axis=1) & joins[construction]
        pairs.append([at.ravel()[inside], at[tuple((places[inside] % shape).T)]])
    return np.concatenate(pairs, axis=1)


def levels_from(seed, times, edges):
    """The least, over all paths from the seed, of the latest voxel on the path."""
    levels = np.where(np.arange(len(times)) == seed, times, np.inf)
    while True:
        before = levels.copy()
        np.minimum.at(levels, edges[1], np.maximum(levels[edges[0]], times[edges[1]]))
        if np.array_equal(before, levels):
            return levels


@pytest.mark.parametrize("construction", ["V", "T", "freudenthal"])
@pytest.mark.parametrize("seed", range(24))
def test_random_grids(seed, construction, monkeypatch):
    rng, ndim, sign = np.random.default_rng(seed), 1 + seed % 3, -1 if seed % 2 else 1
    shape = tuple(rng.integers(3, [40, 14, 8][ndim - 1], ndim).tolist())
    values = rng.integers(-2, rng.choice([2, 9, 999]), shape).astype(["f4", "i2", "f8"][seed // 8])
    periodic, exclude = rng.random(ndim) < 0.3, rng.random(shape) < 0.1 * (seed % 5 == 0)
    threshold = float(np.quantile(values, 0.5 + 0.3 * sign)) if seed % 4 < 2 else None
    options = {"construction": construction, "periodic": periodic, "superlevel": sign < 0}
    d = persistence(values, exclude=exclude, **options)
    rows = rng.permutation(len(d[0]))[: len(d[0]) // 2 + 1]
    labels = basins(values, d, rows, threshold=threshold, exclude=exclude, threads=1)

    is_out = exclude | (sign * values > (np.inf if threshold is None else sign * threshold))
    times = np.where(is_out, np.inf, sign * values).ravel()
    edges = neighbours(shape, construction, periodic)
    seeds = np.ravel_multi_index(tuple(d.locations(0)[rows, 0].T), shape)
    earliest = np.min([levels_from(at, times, edges) for at in seeds], axis=0)
    assert np.array_equal(labels.ravel() == 0, earliest == np.inf)
    for label, at in enumerate(seeds, 1):  # and it does so within its own basin
        is_own = labels.ravel() == label
        within = levels_from(at, np.where(is_own, times, np.inf), edges)
        assert np.array_equal(within[is_own], earliest[is_own])

    monkeypatch.setattr(module, "FEW_VALUES", 2)
    monkeypatch.setattr(source, "SLAB_VOXELS", 20)
    out = np.ones(shape, "u2")
    assert basins(values, d, rows, threshold=threshold, exclude=exclude, threads=3, out=out) is out
    assert np.array_equal(out, labels)


def test_a_plateau_is_parted_in_the_middle():
    values = np.ones((5, 22))
    values[2, [0, -1]] = 0
    labels = basins(values, persistence(values))
    assert (labels[:, :11] == 1).all() and (labels[:, 11:] == 2).all()


def test_equal_discs_that_touch_get_equal_shares():
    y, x = np.mgrid[:30, :51]
    discs = (np.hypot(y - 15, x - 15) < 12) | (np.hypot(y - 15, x - 36) < 12)
    d = persistence(distance := signed_distance(discs))
    counts = np.bincount(basins(distance, d, d.longest(0, 2), threshold=0).ravel())
    assert counts[1] == counts[2] == discs.sum() / 2


def test_refusals():
    d = persistence(values := np.random.default_rng(0).random((9, 9)))
    with pytest.raises(ValueError, match="do not fit"):
        basins(values + 1, d)
    with pytest.raises(ValueError, match="threshold must be a number"):
        basins(values, d, threshold="high")
    with pytest.raises(ValueError, match="out must be"):
        basins(values, d, out=np.zeros((9, 9)))
    assert not basins(values, d, []).any()
