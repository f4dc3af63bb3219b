#!/bin/bash
# Submit with: sbatch scripts/sweep.slurm
# Tested only as local processes with Slurm's variables set, never on a cluster.
#SBATCH --job-name=psagml
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=01:00:00
#SBATCH --requeue

# With --out on a shared file system, a requeued job carries on. On GPU nodes, start one task for each GPU.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit psagml sweep --distributed \
    --over snr-db --values -10 0 10 20 30 --methods psa-gml structured --realizations 20000 --out snr-sweep
