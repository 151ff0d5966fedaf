"""Spatial discretization: the right-hand side on a grid, and one exact Jacobian for each delay."""
