"""The compiled Radau IIA integrator."""
