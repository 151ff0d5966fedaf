"""Finite volumes and a linearly implicit multistep method, for large-amplitude solutions at a loose tolerance."""
