"""The GPU pipeline at real size, on one rank and on three with both transports."""

import os
from pathlib import Path
from unittest import mock

import pytest

from cadmus_gpu import persistence
from cadmus_gpu._inputs import synthetic
from cadmus_gpu._system.comm import base as collectives
from tests.support import cases, limits
from tests.support.cases import assert_same, random_case
from tests.support.processes import needs_mpi, on_ranks

from .conftest import gpu_of_kind

VOLUMES = list(cases.expected("volumes")) or ["smooth", "noise", "truss"]


def volume(name):
    return (
        cases.reference().load(name) if cases.SHARED.is_dir() else synthetic.field(name, (128,) * 3)
    )


def check_volume(values, comm=None, transport="auto", **options):
    found = persistence(values, device="cuda", comm=comm, transport=transport, **options)
    if found is not None:
        assert_same(found, persistence(values, device="cpu", **options))
        assert found.stats["device_per_rank"] == ["cuda"] * found.stats["ranks"]
        assert transport in ("auto", found.stats["transport"])
    return found


@pytest.mark.parametrize("name", VOLUMES)
def test_volumes(any_gpu, name):
    values = volume(name)
    stats = check_volume(values).stats
    assert stats["host_syncs"] <= 200 * stats["batches"]
    assert stats["serial_tail"] < 0.01 * values.size


@pytest.mark.parametrize(
    "options", [{"construction": "T"}, {"periodic": True}, {"construction": "freudenthal"}], ids=str
)
def test_constructions(any_gpu, options):
    values = synthetic.field("truss", (70, 80, 90))
    check_volume(values, exclude=synthetic.field("smooth", values.shape) > 0.7, **options)


def check_on_ranks(comm, kind, transport):
    from cadmus_gpu._system.comm.mpi import library_is_cuda_aware

    if kind == "real" and transport == "device" and not library_is_cuda_aware():
        print("not CUDA-aware")
        return
    with gpu_of_kind(kind) as gpu:
        for name in VOLUMES[transport == "device" :: 2]:
            check_volume(volume(name), comm, transport)
        for seed in range(12):
            values, options, block = random_case(seed)
            check_volume(values, comm, transport, block=block, **options)
        for budget in limits.BUDGETS:
            with limits.budget(budget):
                check_volume(synthetic.field("truss", (60, 60, 60)), comm, transport, block=16)
        collectives.MOST_WORDS = 2000
        found = check_volume(synthetic.field("noise", (24, 24, 24)), comm, transport, block=6)
        assert found is None or found.stats["swaps"] > 0
        assert gpu is None or bool(gpu.device_exchanges) == (transport == "device")
        # One rank without a GPU, or one that asks for host buffers, decides it for all.
        for odd_one in ({"device": "cpu"}, {"transport": "host"}):
            options = odd_one if comm.rank == 1 else {"transport": transport}
            mixed = persistence(
                synthetic.field("noise", (24, 24, 24)), block=6, comm=comm, **options
            )
            if mixed is not None:
                assert_same(mixed, found)
                assert mixed.stats["transport"] == "host"


@needs_mpi
@pytest.mark.parametrize("transport", ["host", "device"])
def test_three_ranks(kind, transport):
    if "not CUDA-aware" in on_ranks(3, check_on_ranks, kind, transport):
        pytest.skip("this MPI is not CUDA-aware")


def check_transport_trial(comm, folder):
    from cadmus_gpu._cli import main
    from cadmus_gpu._run import transport
    from cadmus_gpu._system.comm import mpi

    def chosen(ranks=comm):
        found = persistence(synthetic.field("noise", (9, 9, 9)), comm=ranks, gather=False)
        return found.stats["transport"]

    def garbling(self, words, counts, received, incoming):
        send(self, words, counts, received, incoming)
        if hasattr(received, "host") and len(received) > 10**5:
            received.host[-1] += 1

    record = transport._record
    transport._record = lambda rank: Path(folder) / record(rank).name
    mpi.library_is_cuda_aware = lambda: True
    with gpu_of_kind("stand-in") as gpu:
        assert main(["doctor"]) == 0 and chosen() == "host" and not gpu.device_exchanges
        assert main(["doctor", "--transport", "device"]) == 0 and chosen() == "device"
        assert chosen(comm.Split(comm.rank < 2)) == "host"
        for name in ("UCX_TLS", "CUDA_VISIBLE_DEVICES"):
            with mock.patch.dict(os.environ, {name: "0"} if comm.rank == 1 else {}):
                assert chosen() == "host"
        assert chosen() == "device"
        send = mpi.MpiCommunicator._alltoallv
        with mock.patch.object(mpi.MpiCommunicator, "_alltoallv", garbling):
            assert main(["doctor", "--transport", "device"]) == 1
        assert chosen() == "host"


@needs_mpi
def test_auto_takes_device_buffers_only_after_a_trial(tmp_path):
    on_ranks(3, check_transport_trial, str(tmp_path))


def test_doctor(any_gpu, command_line):
    status, out, _ = command_line("doctor", "--device", "cuda")
    assert status == 0 and "computes on cuda" in out and out.endswith("\nhealthy\n")
