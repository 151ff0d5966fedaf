"""Periodic orbits as a continuation problem: collocation, Floquet multipliers and seeds."""
