"""Jobs that could cost far more than their like, each as a multiple of that."""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import common
import numpy as np

import cadmus_gpu

Case = tuple[str, Callable[[], Any], Callable[[], Any]]
compute = common.diagram


def each(images: Iterator[Any], count: int) -> None:
    for image in itertools.islice(images, count):
        compute(image)


def cases(args: argparse.Namespace) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    four, three = rng.random((36,) * 4, "f4"), rng.random((108, 108, 144), "f4")
    yield "4D noise, against as many voxels in 3D", partial(compute, four), partial(compute, three)
    shapes = rng.permutation(list(itertools.product(range(16, 65), repeat=2)))
    new, same = (
        iter([rng.random(shape) for shape in shapes]),
        itertools.repeat(rng.random((40, 40))),
    )
    count = len(shapes) // (args.repeats + 1)
    calls = partial(each, new, count), partial(each, same, count)
    yield "images of new shapes, against one shape", calls[0], calls[1]
    kinds: dict[str, dict[str, Any]] = {"": {}, ", periodic": {"periodic": True}}
    kinds[", Freudenthal"] = {"construction": "freudenthal"}
    for name, (kind, options) in itertools.product(("smooth100", "noise100"), kinds.items()):
        values = common.volume(name, args.data)
        d = (diagram := partial(compute, values, **options))()
        loops = partial(cadmus_gpu.cycles, values, d, 1, d.longest(1, 100))
        yield f"the 100 longest loops of {name}{kind}, against the diagram", loops, diagram
    values = common.volume("noise64", args.data)
    loops = partial(cadmus_gpu.cycles, values, compute(values), 1)
    yield "all loops of noise64, against the diagram", loops, partial(compute, values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_volume_arguments(parser)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    common.print_row("job", "multiple", header=True)
    for name, *calls in cases(args):
        common.median_times(calls, 1)
        slow, usual = common.median_times(calls, args.repeats)
        common.print_row(name, f"{slow / usual:.1f}")


if __name__ == "__main__":
    main()
