"""The search for all curves and branches of equilibria, checked by root counts."""
