"""Steady patterns as a continuation problem: equations, stability and seeds."""
