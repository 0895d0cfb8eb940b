"""How functions get compiled."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, lowering
from numba.cpython import slicing
from numba.extending import register_jitable
from numpy.typing import NDArray

from . import cache

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

#: Called before a kernel is compiled rather than loaded from the cache, with "CPU" or "GPU".
on_compile: list[Callable[[str], None]] = []


def shared(function: F) -> F:
    """Make a plain function callable from CPU and CUDA kernels alike, and inlined into them."""
    return cast(F, register_jitable(forceinline=True)(function))


def inlined(function: F) -> F:
    """For a step that calls kernels. As `shared`, it would have them all optimised once more."""
    return cast(F, numba.njit(inline="always")(function))


def compiled(function: F) -> F:
    """Compile for the CPU, with the cache. An array that it writes may not overlap another."""
    kernel = numba.njit(
        nogil=True, _nrt=False, error_model="numpy", no_cfunc_wrapper=True, pipeline_class=_Compiler
    )(function)
    return cast(F, cache.attach(kernel))


class _Compiler(compiler.Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        for listener in on_compile:
            listener("CPU")
        # With 26 input streams, LLVM vectorises a loop only if told that arrays are distinct.
        self.state.flags.noalias = True
        with no_negative_indices(slicing), _tuned(), _without_collecting():
            return super().compile_extra(func)


@contextlib.contextmanager
def no_negative_indices(slicing: Any) -> Iterator[None]:
    """No kernel counts from the end of an array, so leave out Numba's check at every access.

    It costs a fifth of the time, and keeps loops from vectorising. Numba has no option for this.
    The compiler lock is held, and functions of other packages keep their check. `slicing` is
    Numba's module of that name, or numba-cuda's copy.
    """
    check = slicing.fix_index

    def fix_index(builder: Any, index: Any, size: Any) -> Any:
        return index if "cadmus_kernels" in builder.function.name else check(builder, index, size)

    slicing.fix_index = fix_index
    try:
        yield
    finally:
        slicing.fix_index = check


@contextlib.contextmanager
def _tuned() -> Iterator[None]:
    """Two changes to how this package's functions go through LLVM.

    It is kept from x86's vector gathers, which recent microcode has made slower than plain loads.
    And of Numba's three rounds of optimisation the first is left out, as it only costs time.
    """
    prepare = lowering.Lower.pre_lower

    def pre_lower(lower: Any) -> None:
        prepare(lower)
        if "cadmus_kernels" not in lower.function.name:
            return
        if "+avx2" in (features := lower.context.codegen().magic_tuple()[2]):
            tuned = f'"target-features"="{features},+prefer-no-gather,+prefer-no-scatter"'
            set.add(lower.function.attributes, tuned)
        lower.library._optimize_functions = lambda module: None

    lowering.Lower.pre_lower = pre_lower
    try:
        yield
    finally:
        lowering.Lower.pre_lower = prepare


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """The compiler makes millions of objects, and Python would search them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
