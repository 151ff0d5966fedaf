"""`branches`: the search for the patterns and orbits along one parameter."""
