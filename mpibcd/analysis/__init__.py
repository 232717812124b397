"""Load, verify, plot and report on finished runs. Nothing here needs MPI."""
