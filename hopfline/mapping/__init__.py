"""`trace --secondary`: the curves of patterns and orbits, and the map of stable states."""
