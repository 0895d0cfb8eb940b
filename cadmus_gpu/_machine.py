"""The cores and memory that this process may use."""

import contextlib
import math
import os
from collections import Counter
from pathlib import Path


def usable_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def default_threads(mine: frozenset[int], on_node: list[frozenset[int]]) -> int:
    """This rank's share of its cores, given the cores of every rank on the node, itself included."""
    users = Counter(core for cores in on_node for core in cores)
    share = min(sum(1 / users[core] for core in mine), _quota() / len(on_node))
    if (granted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit():
        share = min(share, int(granted))
    return max(1, math.floor(share + 1e-6))


def _quota() -> float:
    """A container's CPU limit, in cores."""
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return int(quota) / int(period)
    return math.inf
