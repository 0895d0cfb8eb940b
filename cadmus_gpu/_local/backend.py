"""What the rest of the program needs from a device."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from cadmus_kernels.columns import Matrix
from cadmus_kernels.jit import Array

from .._grid.field import Field
from .settle import Goal, Residual


class Outcome(NamedTuple):
    """The result of a rank's local phase."""

    pairs: list[Array]
    residual: Residual


class Reduced(NamedTuple):
    matrix: Matrix
    additions: int
    swaps: int


class Backend(Protocol):
    name: str
    xp: Any  #: the module whose arrays live on this device

    def reduce_grid(
        self, field: Field, tree: list, goal: Goal, watch: Callable[[], None]
    ) -> Outcome:
        """Settle and merge the blocks of `tree`, calling `watch` now and then."""

    def in_use(self) -> AbstractContextManager[None]:
        """The context in which to work with this device's arrays."""

    def reduce(self, matrix: Matrix, todo: Any) -> Reduced:
        """Reduce the columns `todo`, given from left to right. The others are in `matrix.pivot`."""

    def order(self, cells: Any) -> Any:
        """The stable permutation that sorts rows by their first two fields, or only one."""

    def select(self, flags: Any) -> Any:
        """The indices of the true flags."""

    def expand(self, lengths: Any) -> Any:
        """Each index i, lengths[i] times."""

    def to_host(self, array: Any) -> Array: ...

    def to_device(self, array: Array) -> Any: ...

    def host_buffer(self, size: int) -> Array:
        """Room for int64 values that are on their way to the device."""

    def synchronize(self) -> None:
        """Wait until device buffers hold what was asked of them."""
