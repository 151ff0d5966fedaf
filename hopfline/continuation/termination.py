"""Termination reasons of a curve or a branch."""

from enum import StrEnum


class Termination(StrEnum):
    """Kernels return an index, and rely on the order of the first six members."""

    EDGE = "window-edge"
    CLOSED = "closed"
    ZERO_FREQUENCY = "zero-frequency"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    TOO_LONG = "too-long"
    REVERSES = "reverses"
    OTHER_WAVE = "other-wave"
    EQUILIBRIUM_ENDS = "equilibrium-ends"
    OTHER_BRANCH = "other-branch"
    ILL_POSED = "ill-posed"
    CORNER = "corner"
    FULL_TURN = "full-turn"
    HOMOCLINIC = "homoclinic"
    UNDER_RESOLVED = "under-resolved"
    NEGATIVE = "negative-density"
    BUDGET = "budget"
    LEAVES_BOUNDARY = "leaves-boundary"
