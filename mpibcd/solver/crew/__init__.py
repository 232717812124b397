"""A problem whose rows other ranks sweep for a leader, which alone runs the solver."""
