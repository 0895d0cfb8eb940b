"""Time this checkout against an earlier commit. The two take turns, each in its own process."""

import argparse
import contextlib
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np


def _serve(root: Path, pipe: Any) -> None:
    sys.path[:0] = str(root), str(root / "kernels")
    import cadmus_gpu

    assert Path(cadmus_gpu.__file__).is_relative_to(root)
    while True:
        values, threads = pipe.recv()
        run: Any = partial(cadmus_gpu.persistence, values, threads=threads, device="cpu")
        d = run()
        pipe.send([np.append(d[k], d.locations(k)) for k in range(len(d))])
        while pipe.recv():
            start = time.perf_counter()
            run()
            pipe.send(time.perf_counter() - start)


@contextlib.contextmanager
def serving(root: Path) -> Iterator[Any]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(root, theirs))
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        process.kill()
        process.join()


def ask(pipe: Any, question: Any) -> Any:
    pipe.send(question)
    return pipe.recv()


def main() -> None:
    import common  # it imports this checkout, which the other process must not

    parser = argparse.ArgumentParser(description=__doc__)
    common.add_volume_arguments(parser)
    parser.add_argument("--commit", default="77ae095")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()
    earlier = args.folder / args.commit
    earlier.mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "-C", common.REPOSITORY, "archive", args.commit])
    subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
    common.print_row("volume", "now", args.commit, "ratio", header=True)
    with serving(common.REPOSITORY) as now, serving(earlier.resolve()) as then:
        for group in ["those given"] if args.volumes else ["BENCHMARK", "ROUGH"]:
            ratios = []
            for name, values in common.volumes(args, group):
                ours, theirs = (ask(pipe, (values, args.threads)) for pipe in (now, then))
                if not all(map(np.array_equal, ours, theirs)):
                    raise SystemExit(f"The diagrams differ: {name}")
                turns = [[ask(pipe, True) for pipe in (now, then)] for _ in range(args.repeats)]
                now.send(False)
                then.send(False)
                mine, old = np.median(turns, axis=0)
                ratios.append(old / mine)
                common.print_row(name, f"{mine:.3f} s", f"{old:.3f} s", f"{ratios[-1]:.2f}")
            common.print_row(
                f"{group}, geometric mean", "", "", f"{common.geometric_mean(ratios):.2f}"
            )


if __name__ == "__main__":
    main()
