#!/bin/bash
# Write a report. Takes the arguments of `mpibcd report`, where a folder stands for its runs.
#SBATCH --job-name=mpibcd-report

# SLURM runs a copy of this file, which cannot find its neighbours by its own path.
# shellcheck source=slurm/common.sh
source "${MPIBCD_SLURM_DIR:?submit this script with slurm/submit}/common.sh" || exit

enter_environment
shopt -s nullglob
arguments=()
for argument in "$@"; do
    if [[ -d $argument && ${previous:-} != -* ]]; then
        runs=("$argument"/*.h5)
        ((${#runs[@]})) || refuse "there is no run file (*.h5) in $argument"
        arguments+=("${runs[@]}")
    else
        arguments+=("$argument")
    fi
    previous=$argument
done
exec mpibcd report "${arguments[@]}"
