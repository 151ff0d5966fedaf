"""The defining systems of Hopf, Turing and steady-state curves, and their solvers."""
