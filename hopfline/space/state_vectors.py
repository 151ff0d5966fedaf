"""State vectors: the coefficients of a state, ordered by coefficient and then by species.

The first entries are the means of the species, so a state vector can replace a constant equilibrium. Its length
determines the grid size.
"""

import numpy as np

from hopfline.numerics.arrays import Floats


def flatten_coefficients(coefficients: Floats) -> Floats:
    """Reshape (..., species, size) to (..., width)."""
    return coefficients.swapaxes(-1, -2).reshape(*coefficients.shape[:-2], np.prod(coefficients.shape[-2:]))


def unflatten_states(states: Floats, species_count: int) -> Floats:
    """Reshape (..., width) to (..., species, size)."""
    return states.reshape(*states.shape[:-1], states.shape[-1] // species_count, species_count).swapaxes(-1, -2)
