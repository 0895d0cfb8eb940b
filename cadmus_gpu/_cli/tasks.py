"""The ranks of a command that computes."""

import argparse
import contextlib
import functools
import sys
from collections.abc import Iterator

from cadmus_kernels import cache, jit

from .._run import jobs
from .._system import driver, launcher
from .._system.comm import mpi
from .._system.comm.base import Communicator


@contextlib.contextmanager
def ranks(args: argparse.Namespace) -> Iterator[Communicator]:
    """All the tasks that were launched. They fail together, and rank 0 says why."""
    together = launcher.wants_mpi() and not args.independent
    args.speaks = not together or launcher.task_rank() == 0
    if together and args.device != "cpu" and launcher.knows_place():
        driver.claim(launcher.place_on_node()[0])
    with jobs.joined(mpi.world() if together else None) as comm:
        args.speaks = comm.rank == 0
        announce_compiling()
        yield comm


def announce_compiling() -> None:
    jit.on_compile[:] = [functools.cache(_say_compiling)]


def _say_compiling(device: str) -> None:
    again = (
        "later runs start at once"
        if cache.cache_directory()
        else "set CADMUS_GPU_CACHE to keep them"
    )
    sys.stderr.write(
        f"cadmus-gpu: compiling kernels for the {device}, for up to a minute; {again}.\n"
    )
