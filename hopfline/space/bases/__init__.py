"""Bases in which a state is expanded, and their transforms."""
