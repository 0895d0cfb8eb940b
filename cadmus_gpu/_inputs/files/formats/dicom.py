"""DICOM files and series, in the order of their positions and in the units of their modality."""

import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...._errors import InputError, blamed_on, counted, require, shape_text
from ...source import COLOUR, SPACE, Source
from ..conventions import series, signatures
from ..conventions.options import ReadOptions
from ..storage.pages import Pages
from . import folders
from .dicom_frames import Frame, FrameReader, attribute


def _is_dicom(path: Path) -> bool:
    by_name = path.suffix.lower() in (".dcm", ".dicom", ".ima")
    return by_name or signatures.format_by_content(path) == "dicom"


def is_series(folder: Path, options: ReadOptions) -> bool:
    """Whether it holds more DICOM files than other images."""
    files = series.files_in(folder, options)
    others = [file for file in files if file.suffix.lower() not in folders.READERS]
    return sum(map(_is_dicom, others)) > len(files) - len(others)


def open_grid(path: Path, options: ReadOptions) -> Source:
    """Axes as pydicom's `pixel_array` has them, with the slices of a series in front."""
    reader = FrameReader(f"Reading {path}")
    by_series: dict[str, list[Frame]] = defaultdict(list)
    for frame in reader.frames_in(_files_in(path, options) if path.is_dir() else [path]):
        by_series[frame.series].append(frame)
    numbers = [str(frames[0].header.get("SeriesNumber", "")) for frames in by_series.values()]
    names = numbers if all(numbers) and len(set(numbers)) == len(numbers) else list(by_series)
    named = dict(zip(names, by_series.values(), strict=True))
    frames = options.pick_dataset(path, {**by_series, **named}, list(named))
    frames, guesses = _in_order(frames, path)
    source = _stacked(frames, path)
    if not options.pattern:
        source.guesses += guesses
    return source


def _files_in(folder: Path, options: ReadOptions) -> list[Path]:
    """A file that is named like the others is one of them, even if it is damaged."""
    groups = series.by_pattern(series.files_in(folder, options))
    return [file for group in groups if any(map(_is_dicom, group)) for file in group]


def _shape(header: Any) -> tuple[int, ...]:
    is_painted = header.get("PhotometricInterpretation") == "PALETTE COLOR"
    samples = 3 if is_painted else header.get("SamplesPerPixel", 1)
    return (header.Rows, header.Columns, samples) if samples > 1 else (header.Rows, header.Columns)


def _in_order(frames: list[Frame], path: Path) -> tuple[list[Frame], list[str]]:
    """Along the normal of their plane. Frames of one file that have no places stay as they are."""
    places = [frame.position for frame in frames]
    planes = [frame.plane for frame in frames]
    confirm = "Confirm with --pattern '*'."
    is_placed = all(value is not None for value in places + planes)
    if frames[0].path == frames[-1].path and not (is_placed and np.ptp(places, axis=0).any()):
        return frames, []
    if not is_placed:
        frames = sorted(frames, key=lambda frame: frame.instance)
        return frames, [f"The slices of {path} have no positions, and go by number. {confirm}"]
    if np.ptp(planes, axis=0).max() > 1e-3:
        raise InputError(
            f"The slices of {path} are not parallel; one may be a scout. Choose with --pattern."
        )
    heights = np.array(places) @ np.cross(planes[0][:3], planes[0][3:])
    frames, steps = [frames[i] for i in np.argsort(heights)], np.diff(np.sort(heights))
    if steps.min() < 1e-6:
        twins = " and ".join(frame.path.name for frame in frames[steps.argmin() :][:2])
        raise InputError(
            f"{path} has two slices in one place, in {twins}: several times or echoes. "
            "Choose one set with --pattern."
        )
    if steps.max() < 1.5 * steps.min():
        return frames, []
    return frames, [
        f"The slices of {path} are from {steps.min():g} to {steps.max():g} apart, the most after "
        f"{frames[steps.argmax()].path.name}; none is taken to be missing. {confirm}"
    ]


def _stacked(frames: list[Frame], path: Path) -> Source:
    first, headers = frames[0], {id(frame.header): frame.header for frame in frames}
    if len(shapes := set(map(_shape, headers.values()))) > 1:
        sizes = " and ".join(map(shape_text, sorted(shapes)[:2]))
        raise InputError(f"The {counted(len(frames), 'slice')} of {path} include {sizes} ones.")
    decoders = {key: _decoder(header) for key, header in headers.items()}

    def decode(number: int) -> Any:
        with blamed_on((frame := frames[number]).path):
            return decoders[id(frame.header)](frame)

    kinds = {(h.get("BitsAllocated"), h.get("PixelRepresentation")) for h in headers.values()}
    is_uniform = len(kinds) == len({frame.scaling for frame in frames}) == 1
    counts = (len(frames),) if path.is_dir() or len(frames) > 1 else ()
    dtype = decode(0).dtype if is_uniform else np.float64
    source = Pages(str(path), counts, _shape(first.header), dtype, decode)
    source.labels = (SPACE * (len(counts) + 2) + COLOUR)[: len(source.shape)]
    start, end, plane = first.position, frames[-1].position, first.plane
    if start is not None and plane is not None:
        source.affine = affine = np.zeros((3, len(source.shape) + 1))
        down, across = attribute(first.header, first.number, "PixelSpacing", (1, 1))
        affine[:, 0] = 0 if end is None else (end - start) / max(len(frames) - 1, 1)
        affine[:, len(counts)], affine[:, len(counts) + 1] = plane[3:] * down, plane[:3] * across
        affine[:, -1], source.to_ras = start, (-1, -1, 1)
    return source


def _decoder(header: Any) -> Callable[[Frame], Any]:
    """For the frames with this header. Plain grey ones need no second look at it."""
    pydicom = require("pydicom", "dicom", "Reading DICOM")
    colours, bits = header.get("PhotometricInterpretation"), header.get("BitsAllocated")
    shape, used, sign = _shape(header), header.get("BitsStored"), header.get("PixelRepresentation")
    is_plain = colours in ("MONOCHROME1", "MONOCHROME2") and len(shape) == 2 and sign in (0, 1)
    is_plain = is_plain and bits in (8, 16, 32) and used in range(1, bits + 1)
    is_deflated = header.file_meta.TransferSyntaxUID.is_deflated
    has_table, size = bool(header.get("ModalityLUTSequence")), math.prod(shape)

    def stored(frame: Frame) -> Any:
        if is_plain and len(frame.pixels) * 8 >= (frame.number + 1) * size * bits:
            start = frame.pixels.start + frame.number * size * bits // 8
            values = np.fromfile(frame.path, f"<{'ui'[sign]}{bits // 8}", size, offset=start)
            if len(values) < size:
                raise EOFError("its pixels end early")
            if used < bits:  # the other bits may hold anything
                values <<= bits - used
                values >>= bits - used
            return values.reshape(shape)
        given = pydicom.dcmread(frame.path) if is_deflated else frame.path
        try:
            return pydicom.pixels.pixel_array(given, index=frame.number)
        except RuntimeError as error:  # it lists the packages that would do
            raise InputError(f"Cannot decode {frame.path}: {str(error)[:300]}") from error

    def decode(frame: Frame) -> Any:
        if colours == "PALETTE COLOR":
            return pydicom.pixels.apply_color_lut(stored(frame), header)[..., :3]
        if has_table:
            return pydicom.pixels.apply_modality_lut(stored(frame), header)
        return _rescaled(stored(frame), *frame.scaling)

    return decode


def _rescaled(stored: Any, slope: float, intercept: float) -> Any:
    """In float32 where that is exact, as it is for the Hounsfield units of most scanners."""
    if (slope, intercept) == (1, 0):
        return stored
    is_small = abs(slope) * 256**stored.itemsize + abs(intercept) <= 1 << 24
    if is_small and slope.is_integer() and intercept.is_integer():
        stored = stored.astype(np.float32)
    return stored * slope + intercept
