"""The status of a run, and the limits on its size."""

from enum import StrEnum

MIN_END_TIME = 1e-18
MAX_END_TIME = 1e18
MAX_STEP_COUNT = 1e9
MAX_SAMPLE_COUNT = 1_000_000
# Applies separately to the history, the samples and the tape's registers.
MAX_ARRAY_SIZE = 25_000_000


class RunStatus(StrEnum):
    FINISHED = "finished"
    UNFINISHED = "unfinished"
    OVER_BUDGET = "over-budget"
    BLOW_UP = "blow-up"
    ILL_POSED = "ill-posed"
    NEGATIVE = "negative-density"
    UNDER_RESOLVED = "under-resolved"
    UNDERFLOW = "underflow"
    STALLED = "stalled"

    @property
    def is_reliable(self) -> bool:
        """Whether the run stopped only because of its end time, a stop condition or its cost."""
        return self in (RunStatus.FINISHED, RunStatus.OVER_BUDGET)


class IntegrationError(Exception):
    """The run cannot continue, or cannot be trusted. The arguments are a `RunStatus` and a message."""
