"""Types, memory layouts and extreme values."""

import numpy as np
import pytest

from cadmus_gpu import persistence
from tests.support.cases import assert_matches_oracle, assert_same, rows, serpentine, zigzag

RNG = np.random.default_rng(0)
BASE = RNG.integers(0, 100, (5, 6, 7))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    "dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "g"]
)
def test_every_type(dtype, order):
    values = (BASE % 2 if dtype == "?" else BASE).astype(np.dtype(dtype).newbyteorder(order))
    assert_matches_oracle(persistence(values, block=3), values)


@pytest.mark.parametrize("superlevel", [False, True])
@pytest.mark.parametrize("construction", ["V", "T"])
@pytest.mark.parametrize(
    "levels",
    [
        np.array([0, 1, 254, 255], "u1"),
        np.array([-32768, -32767, 0, 32767], "i2"),
        np.array([-(2**31), 2**24 + 1, 2**24, 2**31 - 1], "i4"),
        np.array([0, 2**32 - 2, 2**32 - 1], "u4"),
        np.array([-(2**63), 2**53, 2**53 - 1, 2**62], "i8"),
        np.array([0, 2**63, 2**64 - 2048], "u8"),
        1 + np.arange(4) * 2.0**-52,
        np.array([-0.0, 0.0, 5e-324, -5e-324]),
        np.array([-0.0, 0.0, 1e-45, -1e-45], "f4"),
        np.array([-np.inf, np.finfo("f8").min, 0, np.finfo("f8").max, np.inf]),
        np.array([-np.inf, np.finfo("f4").min, 0, np.finfo("f4").max, np.inf], "f4"),
    ],
    ids=lambda levels: f"{levels.dtype}:{levels[-1]}",
)
def test_extreme_values(levels, construction, superlevel):
    values = levels[BASE % len(levels)]
    options = {"superlevel": superlevel, "construction": construction}
    assert_matches_oracle(persistence(values, block=3, **options), values, **options)


def test_memory_layout_does_not_matter_and_input_is_untouched():
    wide = np.repeat(BASE, 2, axis=1)
    frozen = BASE.copy()
    frozen.flags.writeable = False
    for view in (
        np.asfortranarray(BASE),
        wide[:, ::2],
        BASE[::-1].copy()[::-1],
        frozen,
        BASE.tolist(),
    ):
        assert_same(persistence(view, block=4), persistence(BASE))
        assert np.array_equal(view, BASE)


@pytest.mark.parametrize("shape", [(1,), (1, 1, 1), (9,), (4, 5), (5, 4, 3), (2, 2, 2, 2)])
@pytest.mark.parametrize("construction", ["V", "T"])
def test_constant(shape, construction):
    found = persistence(np.full(shape, 7), block=2, construction=construction)
    assert [pairs.tolist() for pairs in found] == [[[7, np.inf]]] + [[]] * (len(shape) - 1)
    assert found[len(shape) - 1].shape[1:] == (2,) and found[0].dtype == np.float64
    assert found.locations(0).shape == (1, 2, len(shape)) and found.locations(0).dtype == np.int64


@pytest.mark.parametrize("damped", [False, True])
@pytest.mark.parametrize("block", [None, 10**7])
def test_zigzag_a_million_long(damped, block):
    values = zigzag(10**6, damped)
    pairs = persistence(values, block=block)[0]
    # Each minimum but the deepest dies at the lower of the peaks beside it.
    minima = np.arange(1, 10**6, 2)
    deaths = (
        np.append(np.inf, values[minima[1:] - 1])
        if damped
        else np.append(values[minima[:-1] + 1], np.inf)
    )
    assert np.array_equal(pairs, np.stack([values[minima], deaths], axis=1))


def test_winding_flows():
    values = np.stack([serpentine(21), serpentine(21) + 0.5, np.full((21, 21), 2e6)])
    assert_matches_oracle(persistence(values, superlevel=True), values, superlevel=True)
    assert_matches_oracle(persistence(values), values)


def test_threshold_between_two_float32_values():
    values = np.array([0, 0.1, 0], "f4")  # the float32 nearest to 0.1 is above it
    assert len(persistence(values, threshold=0.1)[0]) == 2
    assert np.isinf(persistence(values, threshold=0.1)[0][:, 1]).all()
    assert np.isinf(persistence(values, threshold=float(values[1]))[0][:, 1]).sum() == 1
    assert rows(persistence(values, threshold=-1e300)) == []


def test_answer_is_the_same_for_all_blocks_and_threads():
    values = RNG.integers(0, 30, (40, 33, 37)).astype("u1")
    for block, threads in ((None, None), (5, 3), (16, 1), (17, 8)):
        assert_same(
            persistence(values, block=block, threads=threads), persistence(values, block=100)
        )


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.zeros((0, 3)), {}, "empty"),
        (np.zeros((3, 3), complex), {}, "complex128"),
        (np.array(["a", "b"]), {}, "not real numbers"),
        ([[1, 2], [3]], {}, "rectangular"),
        (np.float64(3), {}, "0 axes"),
        (np.zeros((2,) * 5), {}, "5 axes"),
        (np.zeros((2,) * 4), {"construction": "freudenthal"}, "1 to 3"),
        (np.array([0, 2**53 + 1]), {}, r"9007199254740993 at voxel \(1,\)"),
        (np.array([0, 2**64 - 1], "u8"), {}, "cannot hold exactly"),
        (np.array([0, 2**63 - 1]), {}, "cannot hold exactly"),
        (BASE, {"block": 0}, "block"),
        (BASE, {"threads": 1.5}, "threads"),
        (BASE, {"max_dim": -1}, "max_dim"),
        (BASE, {"min_persistence": float("nan")}, "min_persistence"),
        (BASE, {"device": "tpu"}, "device"),
        (BASE, {"construction": "W"}, "construction"),
        (BASE, {"periodic": [True, False]}, "2 flags"),
        (BASE, {"periodic": "yes"}, "periodic"),
        (BASE, {"exclude": np.zeros((5, 6), bool)}, "shape"),
        (BASE, {"exclude": BASE.astype(str)}, "exclude holds"),
        (BASE, {"comm": "world"}, "communicator"),
        (BASE, {"offset": (0, 0, 0)}, "go together"),
        (BASE, {"read": {"dataset": "x"}}, "not a path"),
    ],
)
def test_bad_input(values, options, message):
    with pytest.raises(ValueError, match=message):
        persistence(values, **options)


@pytest.mark.parametrize("block", [1, 3, None])
def test_the_first_nan_is_named(block):
    values = BASE.astype("f4")
    values[1, 5, 6] = values[2, 0, 0] = values[4, 4, 4] = np.nan
    with pytest.raises(ValueError, match=r"NaN at voxel \(1, 5, 6\)"):
        persistence(np.asfortranarray(values), block=block)
