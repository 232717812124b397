# shellcheck shell=bash disable=SC2034
# Everything that differs between clusters. Edit this file, or put the lines you want to change
# in a file of your own and name it in the environment variable MPIBCD_SITE.

# Makes `mpibcd` and the MPI library available, in every job and when submitting a sweep.
set_up_environment() {
    # module load python openmpi
    if [[ -x $MPIBCD_SLURM_DIR/../.venv/bin/mpibcd ]]; then
        PATH=$MPIBCD_SLURM_DIR/../.venv/bin:$PATH
    fi
}

# Starts a program on each of the job's tasks: (mpiexec) from the MPI library that Python loads,
# (srun --mpi=pmix) for Open MPI, or (srun --mpi=pmi2) for MPICH.
LAUNCHER=(mpiexec)

# sbatch options of every job, such as (--account=mylab --partition=compute).
COMMON_OPTIONS=()

# sbatch options of each kind of job. Doctor and each run of a sweep take those of a solve.
PREPARE_OPTIONS=(--ntasks=1 --cpus-per-task=4 --mem=8G --time=02:00:00)
SOLVE_OPTIONS=(--ntasks=8 --cpus-per-task=1 --mem-per-cpu=2G --time=01:00:00)
REPORT_OPTIONS=(--ntasks=1 --mem=4G --time=00:30:00)

# A solve is told to checkpoint this many seconds before its time limit.
WARNING_SECONDS=120

# How often a job may be requeued before it stops for good.
MAX_REQUEUES=10

# How many runs of a sweep may go at once. Empty leaves it to the scheduler.
SWEEP_AT_ONCE=

# The folder of the jobs' logs. A relative path starts where you submit.
LOG_DIR=logs
