"""The `Equilibrium` that a search returns, its errors, and the comparison and formatting of states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hopfline.model.model import Model
from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.runtime.diagnostics import Diagnostic
from hopfline.runtime.errors import InputError

# Two states are equal within this relative distance.
STATE_TOLERANCE = 1e-6
# The absolute tolerance for two results of Newton's method to be one state, in units of the scales.
DUPLICATE_SCALE_FRACTION = 1e-6


class NoEquilibriumError(InputError):
    """No equilibrium was found at these parameter values."""


class AmbiguousEquilibriumError(InputError):
    """The model file does not select one of the equilibria in `choices`."""

    choices: Sequence[Floats] = ()


@dataclass(frozen=True)
class Equilibrium:
    """A steady state of all species, hidden ones included, and notes on how it was selected."""

    state: Floats
    diagnostics: tuple[Diagnostic, ...] = ()


def are_close(first: Floats, second: Floats, scale: Floats | float, tolerance: float = STATE_TOLERANCE) -> Bools:
    return np.asarray(np.all(np.abs(first - second) <= tolerance * (scale + np.abs(second)), axis=-1))


def find_first_duplicates(groups: Ints, states: Floats, scale: Floats | float) -> Ints:
    """Return, for each row, the index of the first row of its group with an equal state."""
    first, remaining = np.arange(len(groups)), np.argsort(groups, kind="stable")
    while len(remaining):
        is_first = np.append(True, np.diff(groups[remaining]) != 0)
        representatives = remaining[is_first][np.cumsum(is_first) - 1]
        is_duplicate = are_close(states[remaining], states[representatives], scale) | is_first
        first[remaining[is_duplicate]], remaining = representatives[is_duplicate], remaining[~is_duplicate]
    return first


def describe_state(model: Model, state: Floats) -> str:
    names = model.species[: model.visible_count]
    opening = "(on average " if len(state) > len(model.species) else "("
    return opening + ", ".join(f"{name} = {value + 0:.6g}" for name, value in zip(names, state, strict=False)) + ")"
