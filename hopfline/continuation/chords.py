"""Geometry in the window: norms, arclength, Hermite interpolation and distances to polylines."""

import numpy as np

from hopfline.continuation.tolerances import TINY
from hopfline.numerics.arrays import Floats


def max_norm(vectors: Floats) -> Floats:
    return np.abs(vectors).max(axis=-1)


def measure_margins(points: Floats) -> Floats:
    """Return the distance of each point from the nearest edge of the window, which is negative outside it."""
    return 0.5 - max_norm(points[..., :2] - 0.5)


def compute_arclengths(vertices: Floats) -> Floats:
    """Return the length of the polyline from its first vertex to each vertex."""
    return np.append(0, np.linalg.norm(np.diff(vertices, axis=0), axis=1).cumsum())


def interpolate_hermite(
    start: Floats, chord: Floats, tangents: list[Floats], fraction: Floats | float
) -> tuple[Floats, Floats]:
    """Return the point and derivative of the cubic Hermite interpolant. The two `tangents` have the chord's length."""
    (leaving, arriving), rest = (tangent - chord for tangent in tangents), 1 - fraction
    return (
        start + fraction * chord + fraction * rest * (rest * leaving - fraction * arriving),
        chord + rest * (1 - 3 * fraction) * leaving - fraction * (2 - 3 * fraction) * arriving,
    )


def compute_chord_distances(offsets: Floats, chords: Floats) -> Floats:
    """Return the distances in the plane to `chords`, of points at `offsets` from the chords' starts."""
    fractions = np.clip((offsets * chords).sum(axis=1) / ((chords**2).sum(axis=1) + TINY), 0, 1)
    return np.hypot(*(offsets - fractions[:, None] * chords).T)


def compute_segment_distances(vertices: Floats, position: Floats) -> Floats:
    """Return the distance from `position` to each segment of a polyline."""
    return compute_chord_distances(position - vertices[:-1], np.diff(vertices, axis=0))
