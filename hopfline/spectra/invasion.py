"""A sufficient test for instability that costs no root count: some absent species can invade.

Let the absent species depend on no others, and on each other only positively. For real lambda their block M(lambda) of
lambda - Delta is then a Metzler matrix, so its rightmost eigenvalue s(lambda) is real. If s(0) > 0, then s(lambda) =
lambda has a positive solution, whatever the delays. The largest diagonal entry and the smallest row sum of M(0) are
lower bounds on s(0).
"""

import numpy as np

from hopfline.numerics.arrays import Bools, Floats
from hopfline.space.symbols import evaluate_mode_symbols
from hopfline.spectra.characteristic import DELAYS, LinearisedSystem, get_kernel_masses, is_delay_distributed


@np.errstate(all="ignore")
def is_invadable(system: LinearisedSystem, linear: Floats, is_absent: Bools, slopes: Floats, min_rate: float) -> Bools:
    """For each row, whether s(0) of the uniform mode stays above `min_rate` between linear -+ its two `slopes`."""
    count = system.species_count
    indices = np.flatnonzero((system.entries[:, :2] < count).all(axis=1))
    equations, species, delays, chains = system.entries[indices].T
    factors = evaluate_mode_symbols(system.symbols, linear, 0)[:, chains] * get_kernel_masses(system, linear)[:, delays]
    columns, is_in_block = DELAYS + system.delay_count + indices, is_absent[:, equations] & (factors != 0)
    terms = np.where(is_in_block, factors * linear[:, columns], 0.0)
    variations = np.where(is_in_block, np.abs(factors) * np.abs(slopes[..., columns]).sum(axis=1), 0.0)
    # A kernel can change its sign, so the sign of its integral says nothing about its transform.
    is_distributed, is_diagonal = is_delay_distributed(system)[delays], equations == species
    is_cooperative = is_absent[:, species] & (terms >= variations) & ~is_distributed
    is_zero = (np.where(is_absent[:, equations], linear[:, columns], 0.0) == 0) & (variations == 0)
    is_metzler = (is_diagonal | is_cooperative | is_zero).all(axis=1)
    lower_terms, is_in_row = terms - variations, equations[:, None] == np.arange(count)
    diagonals, row_sums = lower_terms @ (is_in_row & is_diagonal[:, None]), lower_terms @ is_in_row
    bounds = np.maximum(diagonals.max(axis=1), np.where(is_absent, row_sums, np.inf).min(axis=1))
    return np.asarray(is_metzler & is_absent.any(axis=1) & (bounds > min_rate))
