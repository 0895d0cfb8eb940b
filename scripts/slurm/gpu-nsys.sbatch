#!/usr/bin/env bash
# As gpu.sbatch, with an Nsight Systems report for each rank: profile-JOB-RANK.nsys-rep.
# Usage: sbatch -A ACCOUNT -p PARTITION gpu-nsys.sbatch IN OUT [options]
#SBATCH --job-name=cadmus-gpu-nsys
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=00:30:00
set -euo pipefail

# Load your site's MPI and Nsight Systems, and activate the environment here, or before sbatch.

launch=(srun --kill-on-bad-exit --cpus-per-task="$SLURM_CPUS_PER_TASK")
"${launch[@]}" cadmus-gpu doctor --device cuda  # so that the profile shows no compiling
# To trace MPI calls too, add mpi to --trace, and --mpi-impl=mpich or --mpi-impl=openmpi.
"${launch[@]}" nsys profile --trace=cuda,nvtx --output="profile-$SLURM_JOB_ID-%q{SLURM_PROCID}" \
    cadmus-gpu compute "$1" -o "$2" --device cuda --stats "stats-$SLURM_JOB_ID.json" "${@:3}"
