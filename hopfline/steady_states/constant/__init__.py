"""Constant steady states, whose solvers are compiled kernels."""
