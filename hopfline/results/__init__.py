"""The types of which all results consist, and the distance between states."""
