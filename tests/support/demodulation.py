"""Measure the amplitude of one frequency in a run."""

import numpy as np


def demodulate_mode(run, mode, omega, start, end):
    """The complex amplitude of a frequency in one cosine of u, under a window that shuts out all others."""
    inside = (run.times > start) & (run.times < end)
    position = (run.times[inside] - start) / (end - start)
    weights = np.exp(-1 / (position * (1 - position)))
    signal = run.modes("u")[inside, mode]
    signal = signal - (weights @ signal / weights.sum() if omega else 0)
    return weights @ (signal * np.exp(-1j * omega * run.times[inside])) / weights.sum()
