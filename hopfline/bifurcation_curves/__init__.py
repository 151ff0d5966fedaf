"""Bifurcation curves of patterns and orbits in two parameters."""
