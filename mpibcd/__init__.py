"""Asynchronous block coordinate descent over MPI."""

__version__ = "1.0.0"
