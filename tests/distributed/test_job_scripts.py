"""The job script for GPUs, with an srun that only notes what it is asked, and may die."""

import os
import sys

import pytest

from tests.support.cases import ROOT
from tests.support.processes import needs_mpi, run

SRUN = """#!/usr/bin/env bash
echo "$*"
[[ "$*" != *"$DIES"* ]] || kill -SEGV $$
"""


@pytest.mark.parametrize(
    ("settings", "steps", "last"),
    [
        ({}, 3, "cadmus-gpu compute in -o out --device cuda --transport auto"),
        ({"DIES": "--transport device"}, 3, "compute in -o out --device cuda --transport host"),
        ({"CADMUS_TRANSPORT": "host", "CADMUS_DEVICE": "auto"}, 2, "auto --transport host"),
        ({"CADMUS_NSYS": "1", "CADMUS_SRUN": "--mpi=pmix -l"}, 3, "--mpi=pmix -l nsys profile"),
        ({"DIES": "doctor"}, 1, None),
    ],
)
def test_the_job_goes_on_with_host_buffers_if_the_trial_dies(tmp_path, settings, steps, last):
    (tmp_path / "srun").write_text(SRUN)
    (tmp_path / "srun").chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", "DIES": "never"}
    script = ROOT / "scripts/slurm/gpu.sbatch"
    done = run(["bash", script, "in", "out", "--superlevel"], env | settings, cwd=tmp_path)
    lines = done.stdout.splitlines()
    assert len(lines) == steps and (done.returncode == 0) == bool(last)
    assert not last or (last in lines[-1] and lines[-1].endswith("--superlevel"))


@needs_mpi
def test_the_command_asks_mpi_for_one_thread_only():
    code = (
        "from cadmus_gpu._system.comm import mpi; mpi.world(); from mpi4py import MPI; "
        "assert MPI.Query_thread() == MPI.THREAD_FUNNELED"
    )
    assert run([sys.executable, "-c", code]).returncode == 0
