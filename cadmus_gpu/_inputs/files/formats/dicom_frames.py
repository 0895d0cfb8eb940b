"""The frames of DICOM files, from their headers. Of slices that are alike, one is parsed."""

import contextlib
import io
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...._errors import InputError, UnreadableError, blamed_on, require
from ..storage.binary import ANY_RATIO, DEFLATE_RATIO, check_promise

#: The functional group that holds each attribute in a file of many frames.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
    "RescaleIntercept": "PixelValueTransformationSequence",
}
#: Two slices are alike if these have the same bytes. Nothing else may be asked of `Frame.header`.
_ALIKE = """Modality SeriesInstanceUID SeriesNumber ImageOrientationPatient PixelSpacing
    SliceThickness SpacingBetweenSlices SamplesPerPixel PhotometricInterpretation NumberOfFrames
    Rows Columns BitsAllocated BitsStored PixelRepresentation RescaleSlope RescaleIntercept"""
#: A slice with any of these is like no other.
_UNIQUE = """PerFrameFunctionalGroupsSequence SharedFunctionalGroupsSequence ModalityLUTSequence
    RedPaletteColorLookupTableDescriptor"""
_SYNTAX, _INSTANCE, _POSITION, _PIXELS = 0x00020010, 0x00200013, 0x00200032, 0x7FE00010
_IMPLICIT, _EXPLICIT = "1.2.840.10008.1.2", "1.2.840.10008.1.2.1"
_DEFLATED, _BIG_ENDIAN = "1.2.840.10008.1.2.1.99", "1.2.840.10008.1.2.2"
#: By transfer syntax, the most that it can expand data: run lengths, deflate and baseline JPEG.
_RATIOS = {"1.2.840.10008.1.2.5": 128}
_RATIOS |= dict.fromkeys((_DEFLATED, "1.2.840.10008.1.2.4.50"), DEFLATE_RATIO)
#: Most headers end within so many bytes.
HEAD = 1 << 15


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
    for place in [*(item for g in groups for item in g.get(_GROUPS[name], [])), header]:
        if (value := place.get(name)) not in (None, ""):
            return np.array(value, np.float64)
    return usual


class _Glance(NamedTuple):
    """What a quick pass over a header finds."""

    kind: Any = None  #: equal for slices that are alike
    instance: int = 0
    position: Any = None
    pixels: range = range(0)


class FrameReader:
    def __init__(self, purpose: str) -> None:
        self._pydicom = pydicom = require("pydicom", "dicom", purpose)
        self._alike, self._unique = (
            set(map(pydicom.datadict.tag_for_keyword, names.split())) for names in (_ALIKE, _UNIQUE)
        )
        self._wanted = [*self._alike, *self._unique, _INSTANCE, _POSITION]
        self._known: dict[Any, Frame] = {}

    def frames_in(self, files: list[Path]) -> list[Frame]:
        frames = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about values that the pixels do not depend on
            for file in files:
                with blamed_on(file):
                    frames += self._frames(file)
        return frames

    def _frames(self, path: Path) -> list[Frame]:
        kind, instance, position, pixels = self._glance(path)
        if like := self._known.get(kind):
            return [like._replace(path=path, instance=instance, position=position, pixels=pixels)]
        header = self._pydicom.dcmread(path, stop_before_pixels=True, force=True)
        if "Rows" in header:
            frames = _parsed(path, header, pixels)
            if kind is not None and len(frames) == 1:
                self._known[kind] = frames[0]
            return frames
        if "DirectoryRecordSequence" in header or _is_report(header):
            return []
        raise UnreadableError(f"{path} holds no image. It may be truncated or in another format.")

    def _glance(self, path: Path) -> _Glance:
        """Whatever is unusual is left to the full parse."""
        with open(path, "rb") as file:
            for stream in (io.BytesIO(file.read(HEAD)), file):
                with contextlib.suppress(Exception):
                    return self._walk(stream)
        return _Glance()

    def _walk(self, stream: Any) -> _Glance:
        elements = self._pydicom.filereader.data_element_generator
        stream.seek(128)
        if stream.read(4) != b"DICM":
            return _Glance()
        meta = elements(
            stream, False, True, lambda tag, *_: tag >> 16 != 2, None, "ascii", [_SYNTAX]
        )
        syntax = list(meta)[0].value.rstrip(b"\0 ").decode()  # noqa: RUF015
        if syntax in (_DEFLATED, _BIG_ENDIAN):
            return _Glance()
        is_plain, found, pixels = syntax in (_IMPLICIT, _EXPLICIT), {}, range(0)
        wanted = [*self._wanted, _PIXELS]
        for element in elements(stream, syntax == _IMPLICIT, True, None, 1024, "ascii", wanted):
            if (tag := int(element.tag)) == _PIXELS:
                pixels = range(element.value_tell, element.value_tell + element.length * is_plain)
                break
            found[tag] = element.value
        else:
            raise EOFError
        instance, position = found.pop(_INSTANCE, None), found.pop(_POSITION, None)
        if self._unique & found.keys() or not (instance and position):
            return _Glance(pixels=pixels)
        place = np.array(list(map(float, position.split(b"\\"))))
        return _Glance((syntax, *found.items()), int(instance), place, pixels)


def _is_report(header: Any) -> bool:
    return header.get("Modality") in ("SR", "PR", "KO", "DOC", "REG", "RTSTRUCT", "RTPLAN")


def _parsed(path: Path, header: Any, pixels: range) -> list[Frame]:
    count, size = int(header.get("NumberOfFrames") or 1), path.stat().st_size
    syntax = header.file_meta.get("TransferSyntaxUID")
    if syntax is None:
        raise InputError(f"{path} lacks the DICOM preamble that says how its pixels are stored.")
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
