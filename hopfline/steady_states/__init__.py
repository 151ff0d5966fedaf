"""Steady states: search, natural-parameter continuation and conserved totals."""
