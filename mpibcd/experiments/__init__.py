"""Job files: sweeps of runs, with their data, report and figures."""
