"""VTK's XML image data, with the axes z, y, x."""

import mmap
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...._errors import InputError
from ...source import COLOUR, SPACE, Box, Source
from ..conventions.options import ReadOptions
from ..storage.binary import DEFLATE_RATIO, check_promise
from . import vtk_grids
from .vtk_grids import GHOSTS, VALID

#: The most that each compressor can expand data.
_RATIOS = {b"ZLib": DEFLATE_RATIO, b"LZ4": 256, b"LZMA": 8192}


class _VtiSource(Source):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path = path
        self._reader = reader = vtk_grids.module("vtkIOXML", path).vtkXMLImageDataReader()
        reader.SetFileName(str(path))
        with vtk_grids.raising(path, "VTK image data"):
            reader.UpdateInformation()
        points, cells = reader.GetPointDataArraySelection(), reader.GetCellDataArraySelection()
        arrays = {
            selection.GetArrayName(i): (selection.GetArrayName(i), selection)
            for selection in (cells, points)
            for i in range(selection.GetNumberOfArrays())
        }
        likely = [name for name in arrays if name not in (GHOSTS, VALID)]
        self._array, chosen = options.pick_dataset(path, arrays, likely)
        self._on_cells = chosen is cells
        for selection in (points, cells):
            for name in map(selection.GetArrayName, range(selection.GetNumberOfArrays())):
                wanted = name in (GHOSTS, VALID) or (name, selection) == (self._array, chosen)
                selection.SetArraySetting(name, int(wanted))
        self._extent = reader.GetOutputInformation(0).Get(reader.GetExecutive().WHOLE_EXTENT())
        sizes = np.subtract(self._extent[1::2], self._extent[::2], dtype=np.int64)[::-1].tolist()
        self.shape = tuple(max(n, 1) if self._on_cells else n + 1 for n in sizes)
        self._check_text()
        last = self._planes(slice(self.shape[0] - 1, self.shape[0]))
        shape = (*self.shape, last.shape[-1])
        super().__init__(str(path), shape, last.dtype, (1, *shape[1:]))
        self.labels = 3 * SPACE + COLOUR
        self.geometry = vtk_grids.of_image(reader.GetOutput(), self._extent, self._on_cells)

    def _check_text(self) -> None:
        """VTK allocates what the header declares, and leaves unset what no piece covers."""
        with (
            self._path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text,
        ):
            size, end = len(text), text.find(b"<AppendedData")
            tags = re.compile(rb"<(?:VTKFile|Piece|DataArray)\b[^>]*").findall(
                text, 0, size if end < 0 else end
            )
        ratio = next((ratio for name, ratio in _RATIOS.items() if name in tags[0]), 1)
        for tag in tags:
            if (name := re.search(rb"""\bName=["'](.*?)["']""", tag)) and name[1].decode(
                errors="replace"
            ) in (self._array, GHOSTS, VALID):
                width = re.search(rb"""NumberOfComponents=["'](\d+)""", tag)
                shape = (*self.shape, int(width[1])) if width else self.shape
                packed = 1 if b"ascii" in tag.replace(name[0], b"") else ratio
                check_promise(self._path, size, shape, np.dtype(np.uint8), packed)
        pieces = [re.search(rb"""\bExtent=["'](.*?)["']""", tag) for tag in tags]
        extents = [list(map(int, piece[1].split())) for piece in pieces if piece]
        if not _covered(self._extent, extents, self._on_cells):
            raise InputError(f"The pieces of {self._path} do not fill its WholeExtent.")

    def _planes(self, span: slice) -> Any:
        *across, bottom, top = self._extent
        stop = min(bottom + span.stop - (0 if self._on_cells else 1), top)
        self._reader.Modified()
        with vtk_grids.raising(self._path, "VTK image data"):
            self._reader.UpdateExtent((*across, bottom + span.start, stop))
        return vtk_grids.values_of(
            self._reader.GetOutput(), self._array, self._on_cells, self._path
        )

    def read(self, box: Box) -> Any:
        return self._planes(box[0])[(slice(None), *box[1:])].copy()


def _covered(whole: Any, pieces: list[list[int]], on_cells: bool) -> bool:
    """On the coarse grid that the ends of all extents make."""
    spans = np.reshape([whole, *pieces], (-1, 3, 2)).astype(np.int64)
    spans[..., 1] += ~(on_cells & (spans[0, :, 1] > spans[0, :, 0]))
    cuts = [np.unique(spans[:, axis]) for axis in range(3)]
    if np.prod([len(ends) for ends in cuts], dtype=float) > 1 << 26:
        return False
    filled = np.zeros([len(ends) for ends in cuts], bool)
    wanted, *boxes = (
        tuple(slice(*np.searchsorted(ends, span)) for ends, span in zip(cuts, box, strict=True))
        for box in spans
    )
    for box in boxes:
        filled[box] = True
    return bool(filled[wanted].all())


def open_grid(path: Path, options: ReadOptions) -> Source:
    return _VtiSource(path, options)
