"""Print what the GPU pipeline does for 256^3 fields, counted on the stand-in.

Run as `python -m tests.cuda.counts`. On a real GPU, `--stats` gives the same counts.
"""

from cadmus_gpu import persistence
from cadmus_gpu._grid import synthetic
from tests.support.host_gpu import pretend_gpu

NAMES = "batches launches host_syncs bytes_to_device bytes_to_host critical_cells serial_tail"

if __name__ == "__main__":
    for kind in ("smooth", "noise"):
        values = synthetic.field(kind, (256,) * 3)
        with pretend_gpu() as gpu:
            stats = persistence(values, device="cuda", threads=2).stats
        print(kind, *(f"{name}={stats[name]:,}" for name in NAMES.split()), end=" ")
        print(f"device_bytes_a_voxel={gpu.peak / values.size:.0f}")
