"""Objectives and their kernels."""
