"""The constants of Radau IIA collocation with five stages. A step is a polynomial in z, which runs from -1 to 1."""

import numpy as np
from numpy.polynomial import legendre

from hopfline.numerics.arrays import Floats

STAGE_COUNT = 5
POWER_COUNT = STAGE_COUNT + 1


def compute_radau_points(degree: int) -> Floats:
    """Return -1 followed by the `degree` right Radau points of [-1, 1], in ascending order."""
    # The roots are real, but `legroots` returns a complex dtype from NumPy 2.5 on.
    roots = np.sort(legendre.legroots([0] * (degree - 1) + [1, -1]).real)
    return np.concatenate([[-1.0], roots[:-1], [1.0]])


_z = compute_radau_points(STAGE_COUNT)
NODES = (_z[1:] + 1) / 2
# From the increments at the stages to the coefficients of the powers of z.
TO_POWERS = np.ascontiguousarray(np.linalg.inv(np.vander(_z, increasing=True))[:, 1:])
# From the increments to the step length times the slopes at the stages: the inverse of the Butcher matrix.
SLOPES = 2 * (np.vander(_z[1:], STAGE_COUNT, increasing=True) * np.arange(1, POWER_COUNT)) @ TO_POWERS[1:]

# Diagonalising SLOPES splits Newton's system. Of each conjugate pair one is solved, and counted twice.
_values, _vectors = np.linalg.eig(SLOPES)
_is_upper = _values.imag >= 0
SHIFTS = np.ascontiguousarray(_values[_is_upper])
TO_EIGEN = np.ascontiguousarray(np.linalg.inv(_vectors)[_is_upper])
FROM_EIGEN = np.ascontiguousarray(_vectors[:, _is_upper] * np.where(SHIFTS.imag > 0, 2, 1))
SYSTEM_COUNT = len(SHIFTS)
