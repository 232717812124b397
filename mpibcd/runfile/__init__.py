"""The HDF5 run format and checkpoints."""
