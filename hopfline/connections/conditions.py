"""The inequalities under which a solution of the boundary value problem is a connecting orbit."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from hopfline.connections.collocation import ConnectionCollocation
from hopfline.numerics.arrays import Complexes


class Condition(Enum):
    """What must stay positive along a curve."""

    # The real part of the weakest unstable root, and minus that of the weakest stable one.
    UNSTABLE_ROOT = auto()
    STABLE_ROOT = auto()
    # The offset of the start and of the end along the center direction of a saddle-node, on the correct side.
    CENTRAL_DEPARTURE = auto()
    CENTRAL_ARRIVAL = auto()


class ConnectionDegeneracy(NamedTuple):
    """`condition` fails at the equilibrium with index `equilibrium`."""

    condition: Condition
    equilibrium: int


def select_leading_roots(roots: Complexes, unstable_count: int, is_saddle_node: bool) -> tuple[complex, complex]:
    """Return the unstable and the stable root nearest to the imaginary axis. One that is missing is infinite."""
    padded = np.r_[np.inf, roots, [-np.inf] * (unstable_count + 2)]
    return complex(padded[unstable_count]), complex(padded[unstable_count + 1 + is_saddle_node])


def evaluate_test_functions(orbit: ConnectionCollocation) -> dict[ConnectionDegeneracy, float]:
    """Return a rate for each condition, which is positive where that holds."""
    source, target, centers = orbit.subspaces.source, orbit.subspaces.target, orbit.subspaces.centers
    values = {}
    for index, roots in enumerate(orbit.spectra[:2]):
        unstable, stable = select_leading_roots(roots, len(target.roots), bool(centers))
        values[ConnectionDegeneracy(Condition.UNSTABLE_ROOT, index)] = unstable.real
        values[ConnectionDegeneracy(Condition.STABLE_ROOT, index)] = -stable.real
    if centers:
        last = orbit.unknowns.target_index
        lags, weights = centers[last].projection
        departure = (orbit.subspaces.amplitude_matrix @ orbit.unknowns.departure)[-1].real
        arrival = np.sum(weights[0] * orbit.sample_arrival(lags)).real
        first_drift, last_drift = (
            orbit.compute_zero_root_gradient(index) @ subspace.vectors[0][-1].real
            for index, subspace in ((0, source), (last, centers[last]))
        )
        values[ConnectionDegeneracy(Condition.CENTRAL_DEPARTURE, 0)] = first_drift * departure
        values[ConnectionDegeneracy(Condition.CENTRAL_ARRIVAL, last)] = -last_drift * arrival
    return values
