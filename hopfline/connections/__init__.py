"""Curves of homoclinic and heteroclinic orbits, and of saddle-nodes on an orbit, in two parameters."""
