"""`cadmus-gpu features`."""

import argparse
import contextlib
import tempfile
from pathlib import Path

import numpy as np

from .._errors import InputError, counted, require
from .._features import export, jobs, pictures
from .._features.subject import bars_of
from .._inputs.files import registry
from .._inputs.files.conventions.options import ReadOptions
from .._results import atomic
from .._results.diagram import load
from . import tasks
from .progress import input_notes, say_notes

#: By the end of a name: its writer, and the library and extra that this needs.
_WRITERS = {
    ".vtp": (export.write_vtp, "vtkmodules", "vtk"),
    ".npz": (export.write_npz, "numpy", ""),
    ".png": (pictures.write_png, "matplotlib", "plot"),
    ".npy": (export.write_npy, "numpy", ""),
    **dict.fromkeys((".tif", ".tiff"), (export.write_tiff, "tifffile", "images")),
    **dict.fromkeys((".nii", ".nii.gz"), (export.write_nifti, "nibabel", "nifti")),
}
_FOR_CHAINS = ".vtp", ".npz", ".png"


def run(args: argparse.Namespace) -> None:
    target = Path(args.output)
    suffix = next((end for end in _WRITERS if target.name.lower().endswith(end)), "")
    kind = args.kind or ("regions" if suffix and suffix not in _FOR_CHAINS else "cycles")
    fitting = list(_WRITERS)[1:] if kind == "regions" else _FOR_CHAINS
    if suffix not in fitting:
        raise InputError(f"A file of {kind} must end in {', '.join(fitting)}; {target} does not.")
    for path in filter(None, (args.input, args.result, args.exclude)):
        if Path(path).resolve() == target.resolve():
            raise InputError(f"The output would overwrite the input {path}.")
    write, library, extra = _WRITERS[suffix]
    require(library, extra, f"Writing {suffix}")
    atomic.check_writable(target)
    tasks.announce_compiling()
    diagram, dim = load(args.result), int(kind != "regions") if args.dim is None else args.dim
    bars_of(diagram._record, dim, [])  # refuses a dimension that is not there
    rows = diagram.longest(dim, args.count)
    read = ReadOptions.of({name: getattr(args, name) for name in ReadOptions.names()})
    with contextlib.ExitStack() as files, input_notes() as notes:
        source = files.enter_context(contextlib.closing(registry.open_grid(args.input, read)))
        given = jobs.Given(source, diagram, dim, rows, exclude=args.exclude, threads=args.threads)
        features = export.Features(source, diagram._record, dim, rows)
        if kind == "regions":
            with atomic.writing(target):  # on disk, since the labels may not fit in memory
                room = files.enter_context(tempfile.TemporaryFile(dir=target.resolve().parent))
                labels = np.memmap(room, np.int32, "w+", shape=source.shape)
            features = features._replace(labels=jobs.of_regions(given, labels))
        else:
            features = features._replace(chains=jobs.of_chains(given, kind == "cocycles"))
        with atomic.replacing(target) as file:
            write(features, file, target)
    say_notes(notes)
    print(f"wrote {counted(len(rows), kind[:-1])} of dimension {dim} to {target}")
