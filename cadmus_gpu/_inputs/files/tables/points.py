"""Tables that list points: a column for each coordinate, and then the values."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...._errors import InputError
from ...geometry import Axis, Geometry, point
from ...source import CHANNEL, SPACE, ArraySource, Source
from ..conventions.options import ReadOptions

_COORDINATE = re.compile(r"[xyztijk]|row|col(umn)?|lat(itude)?|lon(gitude)?|time|var\d", re.I)
#: With --table points, a grid may have this many places for each point that is listed.
MOST_PLACES_A_POINT = 64
#: A table as narrow as a list of points, and at least this long, is hardly an image.
MANY_ROWS = 50


def as_grid(values: Any, header: list[str], path: Path, options: ReadOptions) -> Source | None:
    """The grid whose points the table lists, or None if the table is the grid."""
    rows, width = values.shape
    if options.table == "points" and width < 2:
        raise InputError(f"{path} has one column, but a list of points needs coordinates too.")
    if options.table in ("grid", "slices") or width < 2 or (width > 8 and options.table is None):
        return None
    named = next(
        (i for i, name in enumerate(header) if not _COORDINATE.fullmatch(name)), len(header)
    )
    named = min(named, width - 1)
    axes = [np.unique(column, return_inverse=True) for column in values.T[: min(width - 1, 4)]]
    axes = axes[: next((i for i, (at, _) in enumerate(axes) if not np.isfinite(at).all()), 4)]
    counts = [n for n in range(max(named, 1), len(axes) + 1) if _places(axes[:n]) == rows]
    count = next((n for n in counts if _is_distinct(axes[:n])), 0)
    if options.table == "points":
        return _grid(values, axes[: count or named or width - 1], path)
    if count and _is_likely(axes[:count], named, values):
        source = _grid(values, axes[:count], path)
        source.guesses.append(
            f"{path} is taken for a list of points, with coordinates in its first {count} of "
            f"{width} columns. Say which with --table points or --table grid."
        )
        return source
    is_narrow = width <= 4 and rows >= MANY_ROWS
    if named >= 2 and rows > 2:
        raise InputError(
            f"{path} lists points, but they do not fill a grid. Leave the others out with "
            "--table points, or read the table itself with --table grid."
        )
    if not is_narrow:
        return None
    source = ArraySource(values, str(path))
    source.guesses.append(
        f"{path} is taken for an image of {rows:,}×{width}, not a list of points. "
        "Say which with --table grid or --table points."
    )
    return source


def _places(axes: list[Any]) -> int:
    return math.prod(len(at) for at, _ in axes)


def _is_distinct(axes: list[Any]) -> bool:
    flat = np.ravel_multi_index([index for _, index in axes], [len(at) for at, _ in axes])
    return len(np.unique(flat)) == len(flat)


def _is_likely(axes: list[Any], named: int, values: Any) -> bool:
    """A small table of small numbers can fill a grid by chance."""
    is_sorted = any((np.diff(index) >= 0).all() or (np.diff(index) <= 0).all() for _, index in axes)
    if sum(len(at) > 1 for at, _ in axes) > 1:
        return named > 1 or (is_sorted and len(values) >= 6)
    steps = np.diff(values[:, 0])
    is_even = len(values) >= 4 and np.allclose(steps, steps[0], rtol=1e-2, atol=0)
    return is_sorted and (named > 0 or (is_even and values.shape[1] == 2))


def _grid(values: Any, axes: list[Any], path: Path) -> Source:
    if not axes or _places(axes) > MOST_PLACES_A_POINT * len(values):
        raise InputError(f"The points of {path} do not lie on a grid. Point clouds are not read.")
    if not _is_distinct(axes):
        raise InputError(f"{path} lists a point twice, by its first {len(axes)} columns.")
    shape = (*(len(at) for at, _ in axes), values.shape[1] - len(axes))
    grid = np.ma.masked_all(shape) if _places(axes) > len(values) else np.empty(shape)
    grid[tuple(index for _, index in axes)] = values[:, len(axes) :]
    source = ArraySource(grid, str(path))
    source.labels = SPACE * len(axes) + CHANNEL
    placed = [
        Axis.through(at, np.eye(3)[i], i) if i < 3 else Axis() for i, (at, _) in enumerate(axes)
    ]
    source.geometry = Geometry((*placed, Axis()), point([at[0] for at, _ in axes]))
    return source
