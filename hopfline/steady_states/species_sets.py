"""Sets of fixed species as bit masks: the absent species, or all species."""

import numpy as np

from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.runtime.jit import inner

NO_SPECIES = 0
ALL_SPECIES = -1
_SIGN_BIT = 63


def pack_species_mask(fixed: Bools) -> Ints:
    """Pack the flags on the last axis into a bit mask. Species beyond bit 62 are fixed only if all species are."""
    leading = fixed[..., :_SIGN_BIT]
    return np.where(fixed.all(axis=-1), ALL_SPECIES, leading @ (1 << np.arange(leading.shape[-1], dtype=np.int64)))


def unpack_species_mask(fixed: Ints | int, species_count: int) -> Bools:
    return np.asarray((np.asarray(fixed)[..., None] >> np.minimum(np.arange(species_count), _SIGN_BIT)) & 1, dtype=bool)


@inner
def is_free(fixed: int, species: int) -> bool:
    return (fixed >> min(species, _SIGN_BIT)) & 1 == 0


def fix_unknowns(matrices: Floats, is_fixed: Bools) -> Floats:
    """Return the Jacobians (rows, n, n) with the rows and columns of the identity for the fixed unknowns."""
    if not is_fixed.any():
        return matrices
    return np.where(is_fixed[:, None] | is_fixed[:, :, None], np.eye(matrices.shape[-1]), matrices)
