"""Signed distances against `edt`, and basins against scikit-image's watershed."""

import argparse
from functools import partial
from typing import Any

import common
import edt
import numpy as np
import tifffile
from scipy import ndimage
from skimage import filters
from skimage.segmentation import watershed

import cadmus_gpu


def whole_distance(inside: Any, threads: int) -> Any:
    return np.asarray(cadmus_gpu.signed_distance(inside, threads=threads))


def lazy_against_whole(repeats: int) -> None:
    """The diagram of a signed distance, with the other phase ever further away."""
    common.print_row("small boxes in", "lazy", "whole", "ratio", header=True)
    rng = np.random.default_rng(0)
    for shape, count in [((16, 1900, 1900), n) for n in (1, 30, 1000)] + [((400,) * 3, 1)]:
        inside = np.zeros(shape, bool)
        for corner in rng.integers(shape, size=(count, 3)):
            inside[tuple(slice(at, at + 4) for at in corner)] = True
        calls = [
            lambda m=inside, form=form: common.diagram(form(cadmus_gpu.signed_distance(m)))
            for form in (lambda lazy: lazy, np.asarray)
        ]
        lazy, whole = common.median_times(calls, repeats)
        name = f"{count} in {'×'.join(map(str, shape))}"
        common.print_row(name, f"{lazy:.2f} s", f"{whole:.2f} s", f"{lazy / whole:.2f}")


def against_peers(name: str, inside: Any, repeats: int) -> None:
    if not np.allclose(distance := whole_distance(inside, 2), -edt.sdf(inside, parallel=2)):
        raise SystemExit(f"The distances differ: {name}")
    d = common.diagram(distance, max_dim=0)
    rows = common.pore_rows(d)
    seeds = np.zeros(inside.shape, np.int32)
    seeds[tuple(d.locations(0)[rows, 0].T)] = np.arange(len(rows)) + 1
    ours = partial(cadmus_gpu.basins, distance, d, rows, threshold=0, threads=1)
    theirs = partial(watershed, distance, seeds, mask=inside)
    distances = partial(whole_distance, inside, 1), partial(edt.sdf, inside, parallel=1)
    times = common.median_times([*distances, ours, theirs], repeats)
    cells = (f"{own:.2f} s ({peer / own:.1f}×)" for own, peer in (times[:2], times[2:]))
    common.print_row(name, *cells, f"{(ours() == theirs())[inside].mean():.1%}")


def nuclei(image: Any, truth: Any) -> None:
    """An object is found if it and a true one share over half of their union."""
    smooth = filters.gaussian(image, 1, preserve_range=True)
    mask = ndimage.binary_fill_holes(smooth > filters.threshold_otsu(smooth))
    d = common.diagram(field := cadmus_gpu.signed_distance(mask))
    rows = common.pore_rows(d)
    common.print_row("objects", "count", "F1", header=True)
    for name, labels in (
        ("the mask's components", ndimage.label(mask)[0]),
        ("basins", cadmus_gpu.basins(field, d, rows, threshold=0)),
    ):
        labels[np.bincount(labels.ravel())[labels] < 20] = 0
        shared = np.zeros((labels.max() + 1, truth.max() + 1))
        np.add.at(shared, (labels, truth), 1)
        unions = shared.sum(axis=0) + shared.sum(axis=1)[:, None] - shared
        found = np.count_nonzero((2 * shared > unions)[1:, 1:])
        ours, true = (len(np.unique(some[some > 0])) for some in (labels, truth))
        common.print_row(name, f"{ours} for {true}", f"{2 * found / (ours + true):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_volume_arguments(parser)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--lazy", action="store_true", help="instead, compare lazy with whole")
    parser.add_argument("--nuclei", nargs=2, metavar="TIFF", help="instead: an image, its labels")
    args = parser.parse_args()
    if args.lazy:
        return lazy_against_whole(args.repeats)
    if args.nuclei:
        return nuclei(*map(tifffile.imread, args.nuclei))
    titles = "`signed_distance` (over `edt`)", "`basins` (over scikit-image)", "labels that agree"
    common.print_row("mask", *titles, header=True)
    for name, values in common.volumes(args):
        inside = values if values.dtype == bool else values > filters.threshold_otsu(values.ravel())
        against_peers(name, inside, args.repeats)
    return None


if __name__ == "__main__":
    main()
