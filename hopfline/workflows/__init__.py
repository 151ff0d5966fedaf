"""Workflows on results: load, verify, sweep and reproduce."""
