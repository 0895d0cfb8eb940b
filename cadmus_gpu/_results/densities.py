"""Diagrams with too many pairs for a point each."""

from typing import Any

import numpy as np

from .._errors import require
from .record import Record
from .scale import Scale

BINS = 200
#: With fewer levels, a bin for each would be a large tile, so they get marks.
FEW_LEVELS = 24
#: The side of a panel, in points; and the least and most side of a mark.
PANEL, LEAST_MARK, MOST_MARK = 200, 2.5, 9


def draw_densities(figure: Any, panels: list[Any], record: Record, scale: Scale) -> None:
    """Bins as an image. Those with few neighbours also get a mark, which no resolution can lose."""
    low, high, bins = _bins(record, scale)
    grids, width = [], (high - low) / bins
    for dim in scale.dims:
        pairs = record.values[dim][scale.is_usual(record.values[dim]).all(axis=1)]
        cells = ((pairs - low) / width).clip(0, bins - 1).astype(np.int64)
        counts = np.bincount(cells[:, 1] * bins + cells[:, 0], minlength=bins**2)
        grids.append(counts.reshape(bins, bins))
    used = np.flatnonzero(np.any([grid.any(axis=a) for grid in grids for a in (0, 1)], axis=0))
    gap = np.median(np.diff(used)) if len(used) > 1 else 1  # between the levels of quantised data
    mark = np.clip(0.8 * PANEL * gap / bins, LEAST_MARK, MOST_MARK)
    norm = require("matplotlib.colors", "plot", "Plotting").LogNorm(1, max(10, np.max(grids)))
    for axes, grid in zip(panels, grids, strict=True):
        style = {"origin": "lower", "extent": (low, high, low, high), "interpolation": "nearest"}
        image = axes.imshow(np.ma.masked_equal(grid, 0), norm=norm, **style)
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(grid > 0, 1), (3, 3))
        deaths, births = np.nonzero((grid > 0) & (windows.sum(axis=(2, 3)) <= 4))
        order = np.argsort(counts := grid[deaths, births], kind="stable")
        places = (low + (at[order] + 0.5) * width for at in (births, deaths))
        axes.scatter(*places, mark**2, counts[order], marker="s", norm=norm, lw=0)
    figure.colorbar(image, ax=panels, label="pairs in a bin", shrink=0.8, pad=0.01)


def _bins(record: Record, scale: Scale) -> tuple[float, float, int]:
    """If values are steps apart, a bin holds a whole number of those, or it would be striped."""
    low, high = scale.low, scale.high
    sample = np.unique(np.concatenate([record.values[dim][:9999].ravel() for dim in scale.dims]))
    if len(sample := sample[scale.is_usual(sample)]) < 2:
        return low, high, BINS
    levels = np.rint((high - low) / np.diff(sample).min())
    places = (sample - low) * (levels / (high - low))
    if not FEW_LEVELS <= levels < 1 << 20 or np.abs(places - np.rint(places)).max() > 0.05:
        return low, high, BINS
    step, together = (high - low) / levels, np.ceil((levels + 1) / BINS)
    bins = int(np.ceil((levels + 1) / together))
    return low - step / 2, low - step / 2 + bins * together * step, bins
