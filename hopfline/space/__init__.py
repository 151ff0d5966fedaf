"""Spatial domains: their symmetries, modes, bases and transforms."""
