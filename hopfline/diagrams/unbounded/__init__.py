"""Diagrams on the line and the plane, where the wavenumber is continuous."""
