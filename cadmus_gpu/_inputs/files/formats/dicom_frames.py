"""The frames of DICOM files, from their headers. Of slices that are alike, one is parsed."""

import contextlib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...._errors import InputError, UnreadableError, blamed_on, require
from ..storage.binary import ANY_RATIO, DEFLATE_RATIO, check_promise
from .dicom_glances import BIG_ENDIAN, DEFLATED, EXPLICIT, IMPLICIT, Glances

#: The functional group that holds each attribute in a file of many frames.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
    "SpacingBetweenSlices": "PixelMeasuresSequence",
    "SliceThickness": "PixelMeasuresSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
    "RescaleIntercept": "PixelValueTransformationSequence",
}
#: By transfer syntax, the most that it can expand data: run lengths, deflate and baseline JPEG.
_RATIOS = {"1.2.840.10008.1.2.5": 128}
_RATIOS |= dict.fromkeys((DEFLATED, "1.2.840.10008.1.2.4.50"), DEFLATE_RATIO)


class Frame(NamedTuple):
    path: Path
    header: Any  #: its own, or that of a slice like it
    number: int
    series: str
    instance: int
    position: Any
    plane: Any
    scaling: tuple[float, float]
    pixels: range  #: the bytes of the file that hold all its frames, if they are not compressed


def attribute(header: Any, number: int, name: str, usual: Any = None) -> Any:
    """Of one frame, as floats."""
    own = header.get("PerFrameFunctionalGroupsSequence", [])[number : number + 1]
    groups = [*own, *header.get("SharedFunctionalGroupsSequence", [])]
    for place in [*(item for g in groups for item in g.get(_GROUPS.get(name, name), [])), header]:
        if (value := place.get(name)) not in (None, ""):
            return np.array(value, np.float64)
    return usual


class FrameReader:
    def __init__(self, purpose: str) -> None:
        self._glances = Glances(require("pydicom", "dicom", purpose))
        self._known: dict[Any, Frame] = {}
        #: By series: a file without pixels, of a class that need not have any.
        self._others: dict[str, Path] = {}

    def frames_in(self, files: list[Path]) -> list[Frame]:
        frames = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about values that the pixels do not depend on
            for file in files:
                with blamed_on(file):
                    frames += self._frames(file)
        for series in {frame.series for frame in frames} & self._others.keys():
            raise _no_image(self._others[series])
        return frames

    def _frames(self, path: Path) -> list[Frame]:
        kind, instance, position, pixels = self._glances.at(path)
        if like := self._known.get(kind):
            return [like._replace(path=path, instance=instance, position=position, pixels=pixels)]
        header = parse(path, stop_before_pixels=True)
        if "Rows" in header:
            frames = _parsed(path, header, pixels)
            if kind is not None and len(frames) == 1:
                self._known[kind] = frames[0]
            return frames
        if "DirectoryRecordSequence" in header or _is_report(header):
            return []
        kind = getattr(header.get("SOPClassUID"), "name", "Image")
        if "Image" in kind or not header.get("SeriesInstanceUID"):
            raise _no_image(path)
        self._others[header.SeriesInstanceUID] = path
        return []


def parse(path: Path, **options: Any) -> Any:
    """A file without a preamble is a bare data set, whose encoding pydicom finds out."""
    pydicom = require("pydicom", "dicom", f"Reading {path}")
    data = pydicom.dcmread(path, force=True, **options)
    if "TransferSyntaxUID" not in data.file_meta:
        is_implicit, is_little = data.original_encoding
        syntax = IMPLICIT if is_implicit else EXPLICIT if is_little else BIG_ENDIAN
        data.file_meta.TransferSyntaxUID = syntax
    return data


def _no_image(path: Path) -> InputError:
    return UnreadableError(f"{path} holds no image. It may be truncated or in another format.")


def _is_report(header: Any) -> bool:
    return header.get("Modality") in ("SR", "PR", "KO", "DOC", "REG", "RTSTRUCT", "RTPLAN")


def _parsed(path: Path, header: Any, pixels: range) -> list[Frame]:
    count, size = int(header.get("NumberOfFrames") or 1), path.stat().st_size
    syntax = header.file_meta.TransferSyntaxUID
    ratio = ANY_RATIO if syntax.is_compressed or syntax.is_deflated else 8
    ratio = _RATIOS.get(syntax, ratio)
    check_promise(path, size, (count, header.Rows, header.Columns), np.dtype(np.uint8), ratio)
    if count > size:
        raise InputError(
            f"{path} declares {count:,} frames in {size:,} bytes. Its header is wrong."
        )
    series, instance = header.get("SeriesInstanceUID", ""), 0
    with contextlib.suppress(TypeError, ValueError):
        instance = int(header.get("InstanceNumber"))

    def frame(number: int) -> Frame:
        position = attribute(header, number, "ImagePositionPatient")
        plane = attribute(header, number, "ImageOrientationPatient")
        slope = float(attribute(header, number, "RescaleSlope", 1))
        intercept = float(attribute(header, number, "RescaleIntercept", 0))
        scaling = slope, intercept
        return Frame(path, header, number, series, instance, position, plane, scaling, pixels)

    return list(map(frame, range(count)))
