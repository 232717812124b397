"""The solve loop over MPI, the simulator, and when to stop."""
