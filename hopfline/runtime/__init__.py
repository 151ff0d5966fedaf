"""Errors, limits, output files, compiled kernels, progress and workers."""
