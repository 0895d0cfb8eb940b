"""The contents of a diagram, as result files store them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Record(NamedTuple):
    values: Sequence[NDArray[np.float64]]  #: by dimension: (n, 2) births and deaths
    voxels: Sequence[NDArray[np.int64]]  #: their flat indices, or -1
    shape: tuple[int, ...]  #: empty if the locations are not known
    options: dict[str, Any]
    stats: dict[str, Any]

    @property
    def superlevel(self) -> bool:
        return self.options.get("superlevel", False)

    def unravel(self, voxels: NDArray[np.int64]) -> NDArray[np.int64]:
        """Coordinates, along a new last axis."""
        places = np.empty((*voxels.shape, len(self.shape)), np.int64)
        rest = voxels
        for axis in reversed(range(len(self.shape))):
            rest, places[..., axis] = np.divmod(rest, self.shape[axis])
        places[voxels < 0] = -1
        return places

    def count_text(self, dim: int) -> str:
        max_dim = self.options.get("max_dim")
        if max_dim is not None and dim > max_dim:
            return f"H{dim}: not computed"
        essential = np.isinf(self.values[dim][:, 1]).sum()
        return f"H{dim}: {len(self.values[dim]):,}" + f" ({essential:,} essential)" * bool(essential)
