"""The Betti matching loss against `topolosses`: a forward and a backward pass, one thread each."""

import argparse
import importlib.util
import subprocess
import sys
import types
from functools import partial
from pathlib import Path
from typing import Any

import common
import numpy as np
import torch

import cadmus_gpu
from cadmus_gpu.torch import BettiMatching


def peer() -> Any:
    """Without the package's other losses, which import torchvision and OpenCV."""
    found: Any = importlib.util.find_spec("topolosses")
    for name in ("topolosses", "topolosses.losses"):
        module = sys.modules[name] = types.ModuleType(name)
        module.__path__ = [str(Path(found.origin).parent.parent.joinpath(*name.split(".")))]
    loss = importlib.import_module("topolosses.losses.betti_matching").BettiMatchingLoss
    return loss(include_background=True, use_base_loss=False, alpha=1)


def step(loss: Any, x: Any, target: Any) -> float:
    (value := loss(x.clone().requires_grad_(), target)).backward()
    return value.item()


def growth(paths: list[Path]) -> None:
    """Pairs of volumes that take turns, in a process of their own: time a voxel, and the peak."""
    pairs = [tuple(np.load(path).values()) for path in paths]
    match = partial(cadmus_gpu.betti_matching, superlevel=True)
    match(*(volume[:9, :9, :9] for volume in pairs[0]))
    times = common.median_times([partial(match, *both) for both in pairs], 7)
    for (volume, _), seconds in zip(pairs, times, strict=True):
        common.print_row(f"{len(volume)}³", f"{seconds / volume.size * 1e9:.0f} ns a voxel")
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
    print(f"The peak is {peak / 1e9:.1f} GB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_volume_arguments(parser)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--edges", type=int, nargs="*", help="instead, match cubes of these edges")
    parser.add_argument("--here", type=Path, nargs="*", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.here:
        return growth(args.here)
    vessels = common.reference(args.data).vessels
    if args.edges:
        paths = [args.folder / f"vessels{edge}.npz" for edge in args.edges]
        for edge, path in zip(args.edges, paths, strict=True):
            if not path.exists():
                np.savez(path, *vessels((edge,) * 3))
        subprocess.run([sys.executable, __file__, "--here", *paths], check=True)
        return None
    torch.set_num_threads(1)
    losses = BettiMatching(superlevel=True, channel_axis=1, essential="drop", threads=1), peer()
    common.print_row(
        "batch", "cadmus-gpu", "topolosses", "ratio", "the losses differ by", header=True
    )
    for count, shape in ((1, (64,) * 3), (1, (96,) * 3), (1, (256,) * 2), (32, (48,) * 2)):
        pairs = zip(*(vessels(shape, seed) for seed in range(count)), strict=True)
        x, target = (torch.tensor(np.array(side, np.float32))[:, None] for side in pairs)
        calls = [partial(step, loss, x, target) for loss in losses]
        ours, theirs = (call() for call in calls)
        times = common.median_times(calls, args.repeats)
        figures = (
            *(f"{1e3 * t:,.0f} ms" for t in times),
            f"{times[1] / times[0]:.0f}",
            f"{abs(ours / theirs - 1):.2%}",
        )
        common.print_row(f"{count} × {'×'.join(map(str, shape))}", *figures)
    return None


if __name__ == "__main__":
    main()
