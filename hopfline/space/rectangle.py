"""The modes of a rectangle, sorted by wavenumber."""

import functools
from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Floats, Ints
from hopfline.runtime import limits
from hopfline.space.labels import ModePair

WAVENUMBER_TOLERANCE = 1e-11
# The table exceeds the limit on traced modes, so that a bound above that limit is detected.
_TABLE_SIZE = limits.MAX_MODES + 50
# A bound on the mean number of index pairs per wavenumber, on a square.
_MAX_MEAN_MULTIPLICITY = 6


class RectangleLayout(NamedTuple):
    """The ratio width / length, and whether modes of equal wavenumber have equal roots and share one index."""

    aspect: float
    merges_equal_wavenumbers: bool


def sort_index_pairs(aspect: float, count: int) -> tuple[Ints, Floats]:
    """Return the first `count` index pairs and their wavenumbers in units of the first in x. The sort is stable."""
    radius = min(np.sqrt(1.3 * count / aspect), count * min(1.0, 1 / aspect))
    pairs = np.mgrid[: int(radius) + 2, : int(radius * aspect) + 2].reshape(2, -1).T
    lengths = np.hypot(pairs[:, 0], pairs[:, 1] / aspect)
    order = np.lexsort((pairs[:, 1], lengths.round(9)))[:count]
    return pairs[order], lengths[order]


@functools.lru_cache(maxsize=16)
def tabulate_rectangle_modes(aspect: float, merges_equal_wavenumbers: bool) -> tuple[Ints, list[list[ModePair]]]:
    """Return the representative index pair of each mode, and all pairs that it represents."""
    pairs, lengths = sort_index_pairs(aspect, _MAX_MEAN_MULTIPLICITY * _TABLE_SIZE)
    is_first = np.diff(lengths, prepend=-1) > (WAVENUMBER_TOLERANCE * lengths if merges_equal_wavenumbers else -1)
    groups = np.split(pairs, np.flatnonzero(is_first)[1:])[:_TABLE_SIZE]
    members = [sorted(map(ModePair, group.tolist()), reverse=True) for group in groups]
    return np.array([group[0] for group in members]), members
