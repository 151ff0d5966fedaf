"""Compiled solvers for orbits of ordinary equations, which include the uniform orbits of a model without delay."""
