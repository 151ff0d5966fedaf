"""Time integration of the full equations, and classification of the regime of a run."""
