#!/bin/bash
# Solve across as many time limits as it takes. Takes the arguments of `mpibcd solve`.
#SBATCH --job-name=mpibcd-solve
#SBATCH --requeue
#SBATCH --open-mode=append

# SLURM runs a copy of this file, which cannot find its neighbours by its own path.
# shellcheck source=slurm/common.sh
source "${MPIBCD_SLURM_DIR:?submit this script with slurm/submit}/common.sh" || exit

run_resumably solve --resume "$@"
