#!/bin/bash
# Convert a data file. Takes the arguments of `mpibcd prepare`.
#SBATCH --job-name=mpibcd-prepare

# SLURM runs a copy of this file, which cannot find its neighbours by its own path.
# shellcheck source=slurm/common.sh
source "${MPIBCD_SLURM_DIR:?submit this script with slurm/submit}/common.sh" || exit

enter_environment
exec mpibcd prepare "$@"
