"""How functions get compiled, and where the machine code is cached."""

import contextlib
import functools
import getpass
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.cpython import slicing
from numba.extending import register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

#: Called before a kernel is compiled rather than loaded from the cache.
on_compile: list[Callable[[], None]] = []


def shared(function: F) -> F:
    """Make a plain function callable from CPU and CUDA kernels alike, and inlined into them."""
    return cast(F, register_jitable(forceinline=True)(function))


def compiled(function: F) -> F:
    """Compile for the CPU, with the cache. An array that it writes may not overlap another."""
    kernel = numba.njit(
        nogil=True, _nrt=False, error_model="numpy", no_cfunc_wrapper=True, pipeline_class=_Compiler
    )(function)
    directory = cache_directory()
    if directory is not None:
        with caching_in(directory):
            kernel.enable_caching()
        kernel.compile = one_at_a_time(kernel.compile, directory)
    return cast(F, kernel)


class _Compiler(compiler.Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        for listener in on_compile:
            listener()
        # With 26 input streams, LLVM vectorises a loop only if told that arrays are distinct.
        self.state.flags.noalias = True
        with _no_negative_indices():
            return super().compile_extra(func)


@contextlib.contextmanager
def _no_negative_indices() -> Iterator[None]:
    """No kernel counts from the end of an array, so leave out Numba's check at every access.

    It costs a fifth of the time, and keeps loops from vectorising. Numba has no option for this.
    The compiler lock is held, and functions of other packages keep their check.
    """
    check = slicing.fix_index

    def fix_index(builder: Any, index: Any, size: Any) -> Any:
        return index if "cadmus_kernels" in builder.function.name else check(builder, index, size)

    slicing.fix_index = fix_index
    try:
        yield
    finally:
        slicing.fix_index = check


@functools.cache
def cache_directory() -> Path | None:
    """The first writable cache folder for this very source, or None.

    Numba notices a change only in a kernel's own file, not in the functions that it calls,
    so the folder is named after all of the source.
    """
    digest = hashlib.sha256(repr((numba.__version__, numba.config.BOUNDSCHECK)).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    for root in _cache_roots():
        directory = root / digest.hexdigest()[:16]
        with contextlib.suppress(OSError):
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
            return directory
    return None


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("CADMUS_GPU_CACHE") or os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    with contextlib.suppress(RuntimeError):  # no home folder
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cadmus-gpu"
    with contextlib.suppress(OSError, KeyError):
        user = os.getuid() if sys.platform != "win32" else getpass.getuser()
        private = Path(tempfile.gettempdir()) / f"cadmus-gpu-{user}"
        private.mkdir(mode=0o700, exist_ok=True)
        # The cache holds code, so a folder that someone else planted must not be read.
        if sys.platform == "win32" or private.lstat().st_uid == user:
            yield private


@contextlib.contextmanager
def caching_in(directory: Path) -> Iterator[None]:
    """Point Numba's cache at `directory` for the functions declared inside, and no others."""
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(directory)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = previous


def one_at_a_time(build: F, directory: Path) -> F:
    """Serialise `build` between processes: one compiles and the others then load its result.

    Without this, two processes that save different signatures can pick the same file name.
    """

    def locked(*args: Any) -> Any:
        with global_compiler_lock, contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError, NotImplementedError):  # no locks on this file system
                stack.enter_context(_file_lock(directory))
            return build(*args)

    return cast(F, locked)


@functools.cache
def _file_lock(directory: Path) -> Any:
    import filelock

    return filelock.FileLock(directory / "compile.lock")
