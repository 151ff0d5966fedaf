"""What an integrator records of each species, and the exit codes of a batch of steps."""

import numpy as np

from hopfline.numerics.arrays import Floats
from hopfline.runtime.jit import inner

PAUSED, COARSE, NEGATIVE, OVERFLOW, UNDERFLOW, STALLED = range(6)
# A density below this fraction of its magnitude counts as zero.
DENSITY_CUTOFF = 1e-12
# A species above this magnitude has blown up.
MAX_MAGNITUDE = 1e100
# A density below this magnitude is about to underflow.
MIN_MAGNITUDE = 1e-280


def build_record_dtype(reals: tuple[str, ...], integers: tuple[str, ...]) -> np.dtype:
    """Return a dtype whose fields are attributes in plain Python too, unless arrays have such an attribute."""
    return np.dtype((np.record, [(name, float) for name in reals] + [(name, np.int64) for name in integers]))


# `scale` is the magnitude of the model's terms, and so sets their rounding error. `motion` is the recent change per
# step, `noise_level` an error attributed to rounding, and `negative_time` is nan until the species turns negative.
# A species that `can_regrow` must be accurate even where it is small, so it has a `max_error_scale`.
SPECIES_STATS_DTYPE = build_record_dtype(
    ("scale", "magnitude", "motion", "noise_level", "max_error_scale", "peak", "negative_time"),
    ("term", "is_density", "can_regrow", "has_vanished"),
)


@inner
def record_extremes(stats: Floats, species: int, size: float, minimum: float, time: float) -> int:
    """Record a species' magnitude `size` and its `minimum` in x. Return PAUSED unless they are inadmissible."""
    entry, exit_code = stats[species], PAUSED
    entry.magnitude, entry.peak = size, max(entry.peak, size)
    if minimum < -1e-3 * size - 1e-9 * entry.peak:
        if not entry.negative_time <= time:
            entry.negative_time = time
        if entry.is_density:
            exit_code = NEGATIVE
    if entry.can_regrow and size < MIN_MAGNITUDE:
        entry.has_vanished = 1
    if entry.has_vanished and size > 1e-30 * entry.peak:
        exit_code = UNDERFLOW
    return OVERFLOW if size > MAX_MAGNITUDE else exit_code
