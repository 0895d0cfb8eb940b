"""Known answers for periodic boxes, voxels left out, and the V and T constructions."""

import numpy as np
import pytest

from cadmus_gpu import persistence
from tests.support.cases import assert_same, expected, needs_shared, reference, rows, values_of

CONSTRUCTIONS = pytest.mark.parametrize("construction", ["V", "T", "freudenthal"])


def test_v_and_t_differ():
    image = [[5, 4, 0], [3, 6, 7], [1, 8, 2]]
    assert values_of(persistence(image))[0] == [(0, np.inf), (1, 5), (2, 7)]
    assert values_of(persistence(image, construction="T"))[0] == [(0, np.inf), (1, 4), (2, 6)]


@CONSTRUCTIONS
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 1), (6, 5, 4)])
def test_torus(construction, shape):
    found = persistence(np.zeros(shape), periodic=True, construction=construction, block=2)
    assert values_of(found) == [[(0, np.inf)] * count for count in (1, 3, 3, 1)]


@CONSTRUCTIONS
def test_rolling_a_periodic_box(construction):
    values = np.random.default_rng(0).integers(0, 20, (15, 12, 17))
    options = {"periodic": True, "construction": construction, "block": 6}
    rolled = np.roll(values, (3, 7, 11), (0, 1, 2))
    assert values_of(persistence(rolled, **options)) == values_of(persistence(values, **options))


@CONSTRUCTIONS
def test_ways_to_leave_a_voxel_out(construction, tmp_path):
    centre = np.pad([[True]], 1)
    np.save(tmp_path / "mask.npy", centre.astype("u1"))
    ways = [
        (np.zeros((3, 3)), {"exclude": centre}),
        (np.zeros((3, 3)), {"exclude": tmp_path / "mask.npy"}),
        (np.ma.MaskedArray(np.where(centre, np.nan, 0), centre), {}),
        (np.ma.MaskedArray(np.where(centre, 2**53 + 1, 0), centre), {}),
        (np.where(centre, np.nan, 0), {"nan": "exclude"}),
        (np.where(centre, np.inf, 0), {}),
        (centre * 5, {"threshold": 4}),
    ]
    for values, options in ways:
        found = persistence(values, construction=construction, **options)
        assert values_of(found) == [[(0, np.inf)], [(0, np.inf)]]


def test_nothing_enters():
    assert rows(persistence(np.zeros((3, 4)), exclude=np.ones((3, 4), bool))) == []


@pytest.mark.parametrize("construction", ["V", "T"])
def test_max_dim_skips_work(construction):
    values = np.random.default_rng(0).random((20, 20, 20))
    whole, part = (persistence(values, construction=construction, max_dim=k) for k in (None, 0))
    assert part.stats["critical_cells"] < 0.8 * whole.stats["critical_cells"]
    assert np.array_equal(part[0], whole[0]) and part[1].shape == (0, 2)
    assert "H1: not computed" in repr(part)


def test_dense_flows_outgrow_their_first_pool():
    """A checkerboard has more critical cells than the first guess allows for, too."""
    values = (
        np.indices((24, 24, 24)).sum(axis=0) % 2 + np.random.default_rng(0).random((24,) * 3) / 2
    )
    assert_same(persistence(values, block=100), persistence(values, block=3))


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", expected("volumes"))
def test_reference_volumes(name):
    tools = reference()
    for construction, fingerprint in expected("volumes")[name].items():
        found = persistence(tools.load(name), construction=construction)
        assert tools.fingerprint(list(found)) == fingerprint
