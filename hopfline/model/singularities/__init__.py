"""Corners and removable singularities of the right-hand side."""
