"""Axes that are not space: channels, colours and time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...._errors import InputError, shape_text
from ...geometry import Axis, Geometry
from ...source import CHANNEL, COLOUR, SPACE, TIME, Box, Source
from ...units import VOXEL
from ...views import Picked
from .options import ReadOptions

_BY_NAME = {"time": TIME, "times": TIME, "valid_time": TIME, "rgb": COLOUR, "rgba": COLOUR}
_BY_NAME |= dict.fromkeys(("channel", "channels", "band", "bands"), CHANNEL)


class _Grey(Picked):
    """Colours that all turn out to be grey and opaque."""

    def __init__(self, base: Source, axis: int, refusal: str) -> None:
        super().__init__(base, axis, 0)
        self._refusal = refusal

    def read(self, box: Box) -> Any:
        count = self.base.shape[self._axis]
        whole = self.base.read((*box[: self._axis], slice(0, count), *box[self._axis :]))
        grey, *others = np.moveaxis(whole, self._axis, 0)
        opaque = np.iinfo(whole.dtype).max if whole.dtype.kind in "iu" else 1
        if count != 3 and (others.pop() != opaque).any():
            raise InputError(self._refusal)
        if not all(np.array_equal(grey, other, equal_nan=True) for other in others):
            raise InputError(self._refusal)
        return grey


def labels_by_name(names: Sequence[Any], shape: Sequence[int]) -> str:
    """For named dimensions. One of length 1 stays in the shape, whatever it is called."""
    return "".join(
        _BY_NAME.get(str(name).lower(), SPACE) if n > 1 else SPACE
        for name, n in zip(names, shape, strict=True)
    )


def arranged(source: Source, options: ReadOptions) -> Source:
    """Pick a channel and a time, so that neither is taken for depth unnoticed."""
    if options.axes is not None:
        letters = _as_told(source, options.axes.lower())
        source.labels = "".join(SPACE if letter in "xy?" else letter for letter in letters)
        unnamed = Geometry((Axis(),) * len(letters), unit=VOXEL)
        source.geometry = (source.geometry or unnamed).named(letters)
    as_space = ("z" * len(source.shape) + "yx")[-len(source.shape) :]
    relabel = f"If that axis is space, say so with --axes {as_space}."
    several = _long_axes(source, CHANNEL + COLOUR)
    grey = [a for a in several if source.labels[a] == COLOUR and source.shape[a] <= 4]
    if grey and (options.channel is None or len(several) > 1):
        source = _Grey(source, grey[-1], _needs_channel(source, grey[-1], relabel))
        several = _long_axes(source, CHANNEL + COLOUR)
    if len(several) > 1:
        raise InputError(
            f"{source.name} has channels along {len(several)} axes. Save one, or use --axes."
        )
    if several and options.channel is None:
        raise InputError(_needs_channel(source, several[0], relabel))
    source = _picked(source, several, options.channel, "channel")
    times = _long_axes(source, TIME)
    if times and options.time is None:
        source.guesses.append(
            f"{source.name} has {source.shape[times[0]]:,} times, which are taken as an axis of "
            f"the grid. Choose one with --time, or confirm with --axes {as_space}."
        )
    else:
        source = _picked(source, times, options.time, "time")
    for axis in reversed(range(len(source.shape))):
        if source.labels[axis] in (CHANNEL, COLOUR):
            source = Picked(source, axis, 0)
    return source


def _long_axes(source: Source, kinds: str) -> list[int]:
    return [a for a, label in enumerate(source.labels) if label in kinds and source.shape[a] > 1]


def _needs_channel(source: Source, axis: int, relabel: str) -> str:
    count = source.shape[axis]
    return (
        f"{source.name} has {count} channels for each voxel. "
        f"Choose one with --channel, from 0 to {count - 1}. {relabel}"
    )


def _picked(source: Source, axes: list[int], index: int | None, what: str) -> Source:
    count = source.shape[axes[0]] if axes else 1
    if (index or 0) >= count:
        raise InputError(
            f"{source.name} has no {what} {index}: it has 0 to {count - 1}. "
            "If an axis has the wrong label, give them all with --axes."
        )
    return Picked(source, axes[0], index or 0) if axes else source


def _as_told(source: Source, told: str) -> str:
    """Axes of length 1 may be left out. Those of space then get a "?"."""
    if len(told) == len(source.shape):
        return told
    if len(told) != sum(n > 1 for n in source.shape):
        raise InputError(
            f"--axes has {len(told)} letters, but {source.name} is {shape_text(source.shape)}."
        )
    given = iter(told)
    pairs = zip(source.labels.replace(SPACE, "?"), source.shape, strict=True)
    return "".join(next(given) if n > 1 else label for label, n in pairs)
