#!/bin/bash
# Write a report. Takes the arguments of `mpibcd report`.
#SBATCH --job-name=mpibcd-report

# SLURM runs a copy of this file, which cannot find its neighbours by its own path.
# shellcheck source=slurm/common.sh
source "${MPIBCD_SLURM_DIR:?submit this script with slurm/submit}/common.sh" || exit

enter_environment
exec mpibcd report "$@"
