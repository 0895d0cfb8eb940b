"""What sets a DICOM slice apart from its like, without a full parse, which threads cannot share."""

import contextlib
import io
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

#: Two slices are alike if these have the same bytes. Nothing else may be asked of `Frame.header`.
_ALIKE = """Modality SeriesInstanceUID SeriesNumber ImageOrientationPatient PixelSpacing
    SliceThickness SpacingBetweenSlices SamplesPerPixel PhotometricInterpretation NumberOfFrames
    Rows Columns BitsAllocated BitsStored PixelRepresentation RescaleSlope RescaleIntercept
    ImagerPixelSpacing PixelPaddingValue PixelPaddingRangeLimit"""
#: A slice with any of these is like no other.
_UNIQUE = """PerFrameFunctionalGroupsSequence SharedFunctionalGroupsSequence ModalityLUTSequence
    RedPaletteColorLookupTableDescriptor FrameIncrementPointer"""
_SYNTAX, _INSTANCE, _POSITION, _PIXELS = 0x00020010, 0x00200013, 0x00200032, 0x7FE00010
IMPLICIT, EXPLICIT = "1.2.840.10008.1.2", "1.2.840.10008.1.2.1"
DEFLATED, BIG_ENDIAN = "1.2.840.10008.1.2.1.99", "1.2.840.10008.1.2.2"
#: Most headers end within so many bytes.
HEAD = 1 << 15
#: So many layouts are remembered for each size of file.
LAYOUTS = 4


class Glance(NamedTuple):
    kind: Any = None  #: equal for slices that are alike
    instance: int = 0
    position: Any = None
    pixels: range = range(0)  #: the bytes that hold them, if they are not compressed


class _Layout(NamedTuple):
    """Of a header. Another has the same if it differs only in values that slices need not share."""

    glance: Glance
    bytes: Any
    must_match: Any
    instance: slice
    position: slice

    def glance_at(self, head: bytes) -> Glance | None:
        if len(head) < len(self.bytes):
            return None
        if ((np.frombuffer(head, np.uint8, len(self.bytes)) != self.bytes) & self.must_match).any():
            return None
        position = np.array(list(map(float, head[self.position].split(b"\\"))))
        return self.glance._replace(instance=int(head[self.instance]), position=position)


class Glances:
    def __init__(self, pydicom: Any) -> None:
        self._elements = pydicom.filereader.data_element_generator
        self._alike, self._unique = (
            set(map(pydicom.datadict.tag_for_keyword, names.split())) for names in (_ALIKE, _UNIQUE)
        )
        self._layouts: dict[int, list[_Layout]] = {}

    def at(self, path: Path) -> Glance:
        """Whatever is unusual is left to the full parse."""
        with open(path, "rb") as file:
            head, size = file.read(HEAD), os.fstat(file.fileno()).st_size
            layouts = self._layouts.setdefault(size, [])
            for layout in layouts:
                with contextlib.suppress(ValueError):
                    if glance := layout.glance_at(head):
                        return glance
            for stream in (io.BytesIO(head), file):
                with contextlib.suppress(Exception):
                    return self._walk(stream, head, layouts)
        return Glance()

    def _walk(self, stream: Any, head: bytes, layouts: list[_Layout]) -> Glance:
        if head[128:132] != b"DICM":
            return Glance()
        stream.seek(132)
        meta = self._elements(stream, False, True, lambda tag, *_: tag >> 16 != 2)
        found = {int(element.tag): element for element in meta}
        syntax = found.pop(_SYNTAX).value.rstrip(b"\0 ").decode()
        if syntax in (DEFLATED, BIG_ENDIAN):
            return Glance()
        for element in self._elements(stream, syntax == IMPLICIT, True, defer_size=1024):
            if element.tag == _PIXELS:
                break
            found[int(element.tag)] = element
        else:
            raise EOFError
        start = element.value_tell
        pixels = range(start, start + element.length * (syntax in (IMPLICIT, EXPLICIT)))
        if self._unique & found.keys() or not {_INSTANCE, _POSITION} <= found.keys():
            return Glance(pixels=pixels)
        kind = syntax, *((tag, found.pop(tag).value) for tag in sorted(self._alike & found.keys()))
        spans = {tag: _span(own) for tag, own in found.items() if hasattr(own, "value_tell")}
        must_match = np.ones(start, bool)
        for span in spans.values():
            must_match[span] = False
        stream.seek(0)
        whole = stream.read(start)
        known = np.frombuffer(whole, np.uint8), must_match, spans[_INSTANCE], spans[_POSITION]
        layouts[:] = [_Layout(Glance(kind, pixels=pixels), *known), *layouts[: LAYOUTS - 1]]
        return layouts[0].glance_at(whole) or Glance()


def _span(element: Any) -> slice:
    """Where its value is. One without a stated length must match."""
    length = 0 if element.length == 0xFFFFFFFF else element.length
    return slice(element.value_tell, element.value_tell + length)
