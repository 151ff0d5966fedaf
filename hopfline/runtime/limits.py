"""Limits on the size of inputs and results. docs/model-language.md lists those on a model."""

import os

MAX_MODEL_BYTES = 200_000
MAX_NESTING = 100
MAX_EXPANDED_NODES = 20_000
MAX_TAPE_OPERATIONS = 200_000
MAX_SPECIES = 40
MAX_PARAMETERS = 500
MAX_DELAYS = 20
MAX_SPATIAL_ORDER = 4
MAX_EXPONENT = 1000
MAX_MODES = 1000
MAX_CURVES = 2000
MAX_CROSSINGS = 50_000
MAX_SWEEP_DIAGRAMS = 1000
MAX_SWEEP_CELLS = 100_000
# Maximum product of a crossing frequency and a delay: about pi times the number of roots to count.
MAX_PHASE = 20_000


def count_usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
