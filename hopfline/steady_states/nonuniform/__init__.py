"""Steady states that vary in space."""
