#!/usr/bin/env bash
# One rank for each GPU. Usage: sbatch -A ACCOUNT -p PARTITION gpu.sbatch IN OUT [options]
#SBATCH --job-name=cadmus-gpu
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=00:30:00
set -euo pipefail

# Load your site's MPI and activate the environment here, or before sbatch.
# With Cray MPICH, also: export MPICH_GPU_SUPPORT_ENABLED=1

# All of a node's GPUs stay visible to each task, which lets MPI copy between them directly.
launch=(srun --kill-on-bad-exit --cpus-per-task="$SLURM_CPUS_PER_TASK")
"${launch[@]}" cadmus-gpu doctor --device cuda
"${launch[@]}" cadmus-gpu compute "$1" -o "$2" --device cuda --stats "stats-$SLURM_JOB_ID.json" "${@:3}"
