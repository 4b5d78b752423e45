#!/bin/bash
# Submit from the job file's folder: sbatch schedulers/nightly.sbatch
# Pre-emption sends SIGTERM, as does the time limit two minutes early. Either way the next run resumes.
#SBATCH --cpus-per-task=8
#SBATCH --mem=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:TERM@120

# exec, so that the signal reaches emstream and not this shell.
exec emstream run nightly.toml --threads "$SLURM_CPUS_PER_TASK"
