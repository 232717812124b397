#!/bin/bash
# Check the ranks that a solve would get. Takes the arguments of `mpibcd doctor`.
#SBATCH --job-name=mpibcd-doctor

# SLURM runs a copy of this file, which cannot find its neighbours by its own path.
# shellcheck source=slurm/common.sh
source "${MPIBCD_SLURM_DIR:?submit this script with slurm/submit}/common.sh" || exit

enter_environment
exec "${LAUNCHER[@]}" mpibcd doctor "$@"
