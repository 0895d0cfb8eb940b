"""Show whether the loops over voxels compile to vector instructions on this machine."""

import os
import re
import tempfile
from typing import Any

import numpy as np
from common import print_row


def main() -> None:
    with tempfile.TemporaryDirectory() as empty:
        os.environ["CADMUS_GPU_CACHE"] = empty  # code from the cache cannot be inspected
        from cadmus_gpu import persistence
        from cadmus_kernels.cpu import coboundary, critical

        for shape in ((9, 9, 9), (9, 9)):
            persistence(np.random.default_rng(0).random(shape, np.float32), max_dim=0, device="cpu")
    print_row("kernel", "loops in vector form", "lanes", header=True)
    kernel: Any
    for kernel in (
        critical.make_keys,
        critical.find_cubical,
        critical.find_tabulated,
        coboundary.draw_arrows,
    ):
        code = kernel.inspect_llvm(kernel.signatures[0])
        blocks = re.findall(r"^vector\.body[^\n]*:.*?\n\n", code, re.DOTALL | re.MULTILINE)
        loops = [found for block in blocks if (found := re.findall(r"<(\d+) x ", block))]
        lanes = {max(map(int, loop)) for loop in loops}
        print_row(kernel.__name__, len(loops), ", ".join(map(str, sorted(lanes))))
        if not loops:
            raise SystemExit(f"{kernel.__name__} is not vectorised")


if __name__ == "__main__":
    main()
