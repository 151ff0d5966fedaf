"""The shifts of the species that leave the equations unchanged: full turns of one angle, or of several together."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import symengine as se

from hopfline.model.model import Model
from hopfline.model.scales import estimate_species_scales
from hopfline.model.terms import TermTable
from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.spectra.characteristic import build_system, compute_linearisations

# Candidate periods, as multiples of the longest period of a trigonometric function of the species. tan and sin^2 halve
# it, and a sum such as sin(u/2) + sin(u/3) multiplies it.
_PERIOD_MULTIPLES = (0.5, 1, 2, 3, 4)
# The subsets of up to this many angles are tested for a joint turn. Of more, only the whole set is.
_MAX_COUPLED_ANGLES = 6
_SAMPLE_COUNT = 6
# Two right-hand sides are equal if they differ by less than this fraction of their largest sample.
_RATE_TOLERANCE = 1e-9
# The branch cut is slightly past half a period, so that no symmetric equilibrium lies on it.
_BRANCH_CUT_FRACTION = 0.5137


class AngleShifts(NamedTuple):
    """Each row of `shifts` is a symmetry that adds one period to one of the `angles`, which no other row changes."""

    angles: Ints
    shifts: Floats

    @classmethod
    def empty(cls, state_size: int) -> "AngleShifts":
        return cls(np.zeros(0, int), np.zeros((0, state_size)))

    @property
    def periods(self) -> Floats:
        return self.shifts[np.arange(len(self.angles)), self.angles]

    def count_turns(self, states: Floats) -> Floats:
        """Return, for each state and angle, the number of whole turns from the turn that contains zero."""
        return np.floor(states[..., self.angles] / self.periods - _BRANCH_CUT_FRACTION) + 1

    def wrap_states(self, states: Floats, reference: Floats) -> Floats:
        """Return the equivalent states whose angles are in the same turn as those of the state `reference`."""
        return states - (self.count_turns(states) - self.count_turns(reference)) @ self.shifts

    def solve_wrapped(
        self, solve: Callable[[Ints, Floats], tuple[Ints, Floats]], guesses: Floats, reference: Floats
    ) -> tuple[Ints, Floats]:
        """Return the rows of `guesses` for which `solve(rows, states)` converges, and their wrapped solutions."""
        rows, states = np.arange(len(guesses)), guesses
        # An angle far outside its first turn has lost digits, which a second pass restores.
        for _ in range(2 if len(self.angles) else 1):
            solved, states = solve(rows, self.wrap_states(states, reference))
            rows = rows[solved]
        return rows, self.wrap_states(states, reference)


def find_angle_shifts(model: Model, values: Floats) -> AngleShifts:
    """Return the turns that hold at every row of parameter `values`, tested at random constant states."""
    periods = _find_trigonometric_periods(model, values[0])
    if not periods.any():
        return AngleShifts.empty(len(periods))
    tester, remaining = _ShiftTester(model, values, periods == 0), np.flatnonzero(periods).tolist()
    sizes = range(1, len(remaining) + 1) if len(remaining) <= _MAX_COUPLED_ANGLES else (1, len(remaining))
    angles, shifts = [], []
    for group in [list(group) for size in sizes for group in itertools.combinations(remaining, size)]:
        if not set(group) <= set(remaining):
            continue
        group_shift = np.where(np.isin(np.arange(len(periods)), group), periods, 0.0)
        candidates = (tester.complete_shift(multiple * group_shift) for multiple in _PERIOD_MULTIPLES)
        if (shift := next((candidate for candidate in candidates if candidate is not None), None)) is not None:
            angles.append(group[0])
            shifts.append(shift)
            remaining = [species for species in remaining if species not in group]
    return AngleShifts(np.array(angles, dtype=int), np.reshape(shifts, (-1, len(periods))))


def _find_trigonometric_periods(model: Model, values: Floats) -> Floats:
    """Return, for each species, the longest period of a trigonometric function that is linear in it, or 0."""
    table, periods = TermTable.from_model(model), np.zeros(len(model.species))
    for expression in map(se.sympify, (*model.equations, *model.integrands)):
        for function in expression.atoms(se.sin, se.cos, se.tan):
            for symbol, term in table.find_terms(function):
                slope = function.args[0].diff(symbol)
                is_species_value = term.species < len(periods) and not model.operators[term.operator].order
                if is_species_value and table.is_constant(slope) and (factor := model.evaluate([slope], values)[0]):
                    periods[term.species] = max(periods[term.species], 2 * np.pi / abs(factor))
    return periods


class _ShiftTester:
    """Compares the right-hand sides before and after a shift. `followers` may shift too, as through a spring."""

    def __init__(self, model: Model, values: Floats, followers: Bools) -> None:
        rng, scales = np.random.default_rng(0), estimate_species_scales(model, values[0])
        self._system, self._values = build_system(model), values[rng.integers(len(values), size=_SAMPLE_COUNT)]
        self._states = scales * rng.uniform(0.2, 2, (_SAMPLE_COUNT, len(scales)))
        self._rates = self._evaluate_rates(self._states)
        self._follower_steps = np.diag(scales)[followers]

    def complete_shift(self, shift: Floats) -> Floats | None:
        """Return `shift` with the shifts of the followers that make it a symmetry, or None if there are none."""
        change = self._compute_change(shift)
        responses = np.reshape([self._compute_change(step) for step in self._follower_steps], (-1, len(change)))
        if np.abs(change).max() > _RATE_TOLERANCE and np.isfinite([change, *responses]).all():
            weights = np.linalg.lstsq(responses.T, -change)[0]
            shift = shift + np.where(np.abs(weights) > _RATE_TOLERANCE, weights, 0.0) @ self._follower_steps
        is_symmetry = np.abs(self._compute_change(shift)).max() <= _RATE_TOLERANCE
        # If any shift in this direction is a symmetry, the equilibria form a continuum and there is no period.
        return shift if is_symmetry and np.abs(self._compute_change(shift / math.e)).max() > _RATE_TOLERANCE else None

    def _compute_change(self, shift: Floats) -> Floats:
        change = self._evaluate_rates(self._states + shift) - self._rates
        with np.errstate(all="ignore"):
            return np.ravel(np.where(change == 0, 0.0, change / np.abs(self._rates).max(axis=0)))

    def _evaluate_rates(self, states: Floats) -> Floats:
        return compute_linearisations(self._system, self._values, states)[:, -self._system.species_count :]
