"""The errors and warnings users are meant to read, and the exit codes they map to."""

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_RESUMABLE = 75


class MpibcdError(Exception):
    """A failure whose message names the cause, so it is shown without a traceback."""

    exit_code = EXIT_FAILED
    #: Set once every rank is known to raise this error, so the job can end without an abort.
    on_every_rank = False


class InputError(MpibcdError, ValueError):
    """Data, settings or paths that cannot be used as given."""

    exit_code = EXIT_BAD_INPUT


class DivergenceError(MpibcdError):
    """The objective grew instead of falling. The run file, if one was asked for, is written."""


class ConvergenceWarning(UserWarning):
    """A run stopped before it met its tolerance."""
