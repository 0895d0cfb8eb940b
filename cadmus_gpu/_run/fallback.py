"""Going on with the CPU when a GPU fails. Nothing is fetched from it: its context may be dead."""

from collections.abc import Callable
from typing import TypeVar

from .._errors import SetupError
from .._system import gpu_errors, toolchain
from .resources import Resources

T = TypeVar("T")


class _StartAgainError(Exception):
    """Tells all ranks that one's GPU has failed."""


def alone(rank: Resources, work: Callable[[], T]) -> T:
    """For work in which no other rank takes part. Only this one repeats it."""
    try:
        return work()
    except Exception as error:
        _give_up(rank, error)
    for name in ("blocks", "batches", "critical_cells"):
        del rank.profile.counts[name]
    return work()


def together(rank: Resources, work: Callable[[], T]) -> T:
    """Collective. The pairs on a failed GPU are lost, so all ranks start again.

    They then wait for a CPU in any case. So all that may take theirs, and none starts a third time.
    """
    if not rank.comm.numbers(rank.backend.name == "cuda").any():
        return work()
    with rank.comm.retrying(_StartAgainError):
        try:
            return work()
        except Exception as error:
            _give_up(rank, error)
        raise _StartAgainError
    if rank.backend.name == "cuda" and rank.options.device == "auto":
        rank.give_up_gpu("another rank's GPU failed")
    rank.profile.clear()
    return together(rank, work)


def _give_up(rank: Resources, error: Exception) -> None:
    """Raise the error again, unless it is the GPU's and the CPU may take over."""
    is_own = rank.backend.name == "cuda" and error is not rank.comm.failure
    if not (is_own and gpu_errors.is_gpu_failure(error)):
        raise error
    if rank.options.device == "cuda" and isinstance(error, MemoryError):
        raise error
    try:
        rank.give_up_gpu(f"the GPU failed ({toolchain.explain(error, rank.gpu)})", warn=True)
    except SetupError as refusal:
        raise refusal from error
