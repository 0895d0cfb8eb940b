"""Real numba.cuda dispatch, caching and argument passing, with only the driver mocked away."""

import contextlib
import ctypes
import re
import types
from unittest import mock

import numpy as np

from tests.support.processes import on_ranks


def dispatch(from_cache):
    """Each launch goes to Numba's own code, and then to the host so that the run can go on."""
    from cadmus_gpu import persistence
    from cadmus_kernels.cuda import launch
    from tests.support import host_gpu

    kernels, real_launch = ("match_cubical", "sum_up", "flag_cells"), launch.Kernel.launch
    device, launches = types.SimpleNamespace(compute_capability=(8, 0), id=0), []

    def function_of(library):
        return types.SimpleNamespace(kernel=library.get_asm_str(cc=(8, 0)))

    def at_the_driver(stream, config, ptx, *args):
        parameters = re.search(r"\.entry [^(]*\((.*?)\)", ptx, re.DOTALL)[1]
        widths = [int(bits) // 8 for bits in re.findall(r"\.param \.\w(\d+)", parameters)]
        sizes = [1 if type(a) is bool else 8 if type(a) is int else ctypes.sizeof(a) for a in args]
        assert sizes == widths
        launches.append(config)

    def both(kernel, items, args):
        if kernel.name in kernels:
            real_launch(kernel, items, args)
        host_gpu._launch_on_threads(kernel, items, args)

    with contextlib.ExitStack() as stack:
        for target, replacement in {
            "dispatcher.get_current_device": lambda: device,
            "cudadrv.devices.get_context": lambda: types.SimpleNamespace(device=device),
            "api.current_context": lambda: None,
            "cudadrv.devices._runtime.ensure_context": contextlib.nullcontext,
            "codegen.CUDACodeLibrary.get_cufunc": function_of,
            "dispatcher._Kernel.bind": lambda self: None,
            "dispatcher.LaunchConfig": dict,
            "dispatcher.launch": at_the_driver,
            "cudadrv.driver._to_core_stream": lambda stream: stream,
        }.items():
            stack.enter_context(mock.patch(f"numba.cuda.{target}", replacement))
        stack.enter_context(host_gpu.pretend_gpu(both))
        persistence(np.random.default_rng(0).random((9, 9, 9), "f4"), device="cuda")
    assert len(launches) > len(kernels)
    for name in kernels if from_cache else ():
        stats = launch.KERNELS[name]._dispatcher.stats
        assert stats.cache_hits and not stats.cache_misses


def test_dispatch_and_cache():
    on_ranks(None, dispatch, False)
    on_ranks(None, dispatch, True)
