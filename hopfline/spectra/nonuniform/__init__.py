"""Roots and root counts of the large delay systems of nonuniform steady states."""
