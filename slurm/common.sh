# shellcheck shell=bash
# Shared by `submit` and the batch scripts: the site's settings, and running with requeues.

EXIT_BAD_INPUT=2
EXIT_RESUMABLE=75

say() { printf 'mpibcd: %s\n' "$*" >&2; }

refuse() {
    say "error: $*"
    exit "$EXIT_BAD_INPUT"
}

# shellcheck source=slurm/site.sh
source "$MPIBCD_SLURM_DIR/site.sh"
if [[ -n ${MPIBCD_SITE:-} ]]; then
    [[ -f $MPIBCD_SITE ]] || refuse "MPIBCD_SITE names no file: $MPIBCD_SITE"
    MPIBCD_SITE=$(realpath -- "$MPIBCD_SITE")
    # shellcheck source=/dev/null
    source "$MPIBCD_SITE"
fi
for setting in WARNING_SECONDS MAX_REQUEUES; do
    [[ ${!setting} =~ ^(0|[1-9][0-9]*)$ ]] ||
        refuse "$setting must be a whole number, not '${!setting}'"
done

enter_environment() {
    set_up_environment >&2
    command -v mpibcd >/dev/null ||
        refuse "mpibcd is not on PATH; see set_up_environment in $MPIBCD_SLURM_DIR/site.sh"
    # Some SLURM versions do not pass sbatch's --cpus-per-task on to srun.
    if [[ -n ${SLURM_CPUS_PER_TASK:-} ]]; then
        export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
    fi
}

# One task of an array shares its job id with the whole array, so tasks go by ARRAY_TASK.
this_job() {
    if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
        echo "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
    else
        echo "$SLURM_JOB_ID"
    fi
}

# Put this job back in the queue, or exit saying why not.
requeue() {
    local job restarts=${SLURM_RESTART_COUNT:-0}
    job=$(this_job)
    if ((restarts >= MAX_REQUEUES)); then
        say "job $job is unfinished and has reached MAX_REQUEUES=$MAX_REQUEUES." \
            "Submit the same command again to continue"
    elif [[ $(squeue --noheader --jobs="$job" --format=%T) != RUNNING ]]; then
        say "job $job is being ended by SLURM, so it does not requeue itself"
    else
        say "requeueing job $job ($((restarts + 1)) of at most $MAX_REQUEUES)"
        scontrol requeue "$job" ||
            say "SLURM refused the requeue. Submit the same command again to continue"
    fi
    exit "$EXIT_RESUMABLE"
}

# Run `mpibcd ARGUMENTS...` on the job's tasks, and requeue the job if it stops unfinished.
run_resumably() {
    local launcher='' warned='' ended='' interrupted status
    trap 'warned=yes interrupted=yes; [[ -z $launcher ]] || kill -USR1 "$launcher"' USR1
    # On a cancel, a preemption or the time limit, SLURM itself sends TERM to every process.
    trap 'ended=yes interrupted=yes' TERM
    enter_environment
    [[ -z $ended ]] || exit "$EXIT_RESUMABLE"
    [[ -z $warned ]] || requeue

    # Bash runs traps during `wait`, but not during a foreground command.
    "${LAUNCHER[@]}" mpibcd "$@" &
    launcher=$!
    while
        interrupted=''
        wait "$launcher"
        status=$?
        [[ -n $interrupted ]]
    do :; done
    launcher=''

    if [[ -n $ended ]] || ((status == 0 || status == EXIT_BAD_INPUT)); then
        exit "$status"
    fi
    # A warning that comes while the ranks are still starting kills them, with any status.
    if [[ -n $warned ]] || ((status == EXIT_RESUMABLE)); then
        requeue
    fi
    exit "$status"
}
