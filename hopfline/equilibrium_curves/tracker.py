"""Natural-parameter continuation of equilibria along straight lines, and around folds and corners."""

from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hopfline.continuation.tolerances import EDGE_INSET, VANISHING_DENSITY
from hopfline.continuation.window import Window
from hopfline.equilibrium_curves.bifurcation_problem import Z
from hopfline.equilibrium_curves.grid_solver import GridSolver
from hopfline.equilibrium_curves.mode_solver import ModeSolver
from hopfline.equilibrium_curves.solver import DIFFERENCE_FRACTION, CurveSolver
from hopfline.numerics.arrays import Bools, Floats, Ints, Rows, concatenate_tables, select_rows
from hopfline.numerics.newton import compute_weighted_error
from hopfline.runtime.errors import InputError, suggest_choice
from hopfline.steady_states.base import analyse_signs
from hopfline.steady_states.constant.angles import AngleShifts, find_angle_shifts
from hopfline.steady_states.equilibria import STATE_TOLERANCE, are_close, find_first_duplicates
from hopfline.steady_states.species_sets import ALL_SPECIES, pack_species_mask

# A state with a smaller relative residual throughout the window does not depend on the axes.
_CONSTANT_STATE_RESIDUAL = 1e-13
# Bounds the folds that are passed along one line.
_MAX_FOLDS = 8
# The other side of a fold is solved for at this distance from the fold.
_FOLD_OFFSET = 1e-6
# There it lies within this relative distance of the state at the fold.
_FOLD_STATE_TOLERANCE = 0.05
# The two sides of a fold differ by at least this fraction of the distance from the first side to the fold.
_MIN_FOLD_SEPARATION = 0.3
# If one solve reduces a density by this factor, it converged to an equilibrium without that species.
_COLLAPSE_FACTOR = 1e-3
# A density that falls by this factor along a line, to far below its scale, has vanished.
_VANISHING_FACTOR = 1e-4
# An equilibrium that does not reach its target is continued this fraction of the way to where it stops.
_BEFORE_STOP_FRACTION = 0.97
# For that, a fold needs to be located only to this fraction of the way.
_ROUGH_FOLD_TOLERANCE = 0.005


class EquilibriumScope(StrEnum):
    """Every scope includes the equilibria that are connected to the chosen one."""

    CONNECTED = "connected"
    # Also each family of equilibria that is stable somewhere in the window.
    STABLE = "stable"
    ALL = "all"


def read_scope(text: str | None) -> EquilibriumScope:
    if text not in (None, *EquilibriumScope):
        suggestion = suggest_choice(str(text), list(map(str, EquilibriumScope)))
        raise InputError(f"equilibria cannot be {str(text)[:60]!r}. {suggestion}")
    return EquilibriumScope(text or EquilibriumScope.STABLE)


class Equilibria(NamedTuple):
    """States at positions (x, y). The `fixed` species keep their values throughout the window."""

    positions: Floats
    states: Floats
    fixed: Ints

    @property
    def size(self) -> int:
        return len(self.fixed)

    def take(self, rows: Rows) -> "Equilibria":
        return select_rows(self, rows)


class TrackedSegments(NamedTuple):
    """The parts of lines between folds: the line's row, the final equilibrium, and the number of earlier folds.

    `has_arrived` means that a segment reached the target if `is_forward`, and otherwise the origin.
    """

    rows: Ints
    ends: Equilibria
    fold_counts: Ints
    is_forward: Bools
    has_arrived: Bools

    def take(self, rows: Rows) -> "TrackedSegments":
        return select_rows(self, rows)


def create_solver(window: Window, position: Floats, reference_states: Floats) -> CurveSolver:
    """Return the solver for the domain, scaled by `reference_states`. The first of them lies at `position`."""
    return (ModeSolver if window.domain.has_wave_modes else GridSolver)(window, position, reference_states)


class EquilibriumTracker:
    """Continues equilibria, with the scales and signs of the species taken from the reference `states`.

    A species that cannot change sign is one of the `densities`. It is `mirrored` instead if the equations are symmetric
    in its sign and `scope` includes the mirror images.
    """

    def __init__(
        self, window: Window, positions: Floats, states: Floats, scope: EquilibriumScope = EquilibriumScope.CONNECTED
    ) -> None:
        self.window, self.solver = window, create_solver(window, positions[0], states)
        self.scale, species = self.solver.scale, self.solver.species
        self._samples = window.to_parameters(window.build_generic_grid(7))
        self.signs = analyse_signs(window.equations, self._samples)
        # Of a state on a grid, only the means have a sign to keep.
        self.densities = np.zeros(len(self.scale), dtype=bool)
        self.densities[:species] = self.signs.find_densities(states[:, :species], self.scale[:species])
        self.turns = AngleShifts.empty(len(self.scale))
        if window.domain.has_wave_modes:
            self.turns = find_angle_shifts(window.equations, self._samples)
        self.densities &= ~self.turns.shifts.any(axis=0)
        self.mirrored = np.zeros_like(self.densities)
        if scope != EquilibriumScope.CONNECTED and self.densities.any():
            self.mirrored[:species] = self.densities[:species] & self.signs.find_amplitudes()
        if scope == EquilibriumScope.STABLE and self.mirrored.any():
            # A Hill function with an even exponent is symmetric by accident.
            self.mirrored &= not (self.mirrored[:species] & self.signs.find_denominator_species()).any()
        self.densities &= ~self.mirrored
        self.reference_state = states[0]

    @cached_property
    def _vanishing(self) -> Bools:
        """The densities at whose zero a sheet can end."""
        return self.signs.select_vanishing(self.densities)

    def wrap_angles(self, states: Floats) -> Floats:
        """Shift each angle into the same period as in the first reference state."""
        return self.turns.wrap_states(states, self.reference_state) if len(self.turns.angles) else states

    def build_equilibria(self, positions: Floats, states: Floats) -> Equilibria:
        """Attach the fixed species to `states`: all if a state is constant, otherwise the absent ones."""
        constant = np.arange(len(states))
        for values in (self._samples[:1], self._samples[1:]):
            rows = np.repeat(constant, len(values))
            errors = self.solver.compute_relative_residuals(np.tile(values, (len(constant), 1)), states[rows])
            constant = constant[(errors <= _CONSTANT_STATE_RESIDUAL).reshape(-1, len(values)).all(axis=1)]
        fixed = pack_species_mask(self.find_absent_species(states))
        fixed[constant] = ALL_SPECIES
        # With one axis, the second coordinate must not distinguish positions.
        return Equilibria(np.where(np.arange(2) < len(self.window.axes), positions[:, :2], 0.5), states, fixed)

    def find_absent_species(self, states: Floats) -> Bools:
        """For each state, flag the species that are zero and that the equations keep at zero."""
        zeros, inverse = np.unique(self.solver.compute_magnitudes(states) == 0, axis=0, return_inverse=True)
        return self.signs.select_invariant_absent(zeros)[inverse.ravel()]

    def zero_small_species(self, points: Floats) -> Floats:
        """Return the points with each species below VANISHING_DENSITY set to zero."""
        is_present = self.solver.compute_magnitudes(points[:, Z:]) > VANISHING_DENSITY
        return np.hstack([points[:, :Z], points[:, Z:] * self.solver.expand_species_flags(is_present)])

    def fix_vanished_species(self, points: Floats, fixed: Ints | int) -> tuple[Floats, Ints]:
        """Zero the vanished species of the points where that fixes more species. Also return the fixed species."""
        zeroed = self.zero_small_species(points)
        extended = self.build_equilibria(zeroed, self.solver.decode_states(zeroed)).fixed | fixed
        return np.where((extended != fixed)[:, None], zeroed, points), extended

    def encode_equilibria(self, equilibria: Equilibria) -> Floats:
        return self.solver.encode_points(equilibria.positions, equilibria.states)

    def decode_equilibria(self, points: Floats, fixed: Ints | int) -> Equilibria:
        return Equilibria(points[:, :2], self.solver.decode_states(points), np.full(len(points), fixed, np.int64))

    def are_close(self, first: Floats, second: Floats, tolerance: float = STATE_TOLERANCE) -> Bools:
        return are_close(first, second, self.scale, tolerance)

    def find_first_duplicates(self, groups: Ints, equilibria: Equilibria) -> Ints:
        """For each row, the first one of its group that is the same equilibrium."""
        kinds = np.unique(equilibria.fixed, return_inverse=True)[1]
        return find_first_duplicates(groups * (kinds.max(initial=0) + 1) + kinds, equilibria.states, self.scale)

    def continue_to(
        self, origins: Equilibria, targets: Floats, fold_tolerance: float = 0.0
    ) -> tuple[Equilibria, Bools]:
        """Continue each equilibrium towards its target, up to the first fold. Also return whether it arrived."""
        targets, states, fractions = targets[:, :2], origins.states.copy(), np.ones(origins.size)
        rows = np.flatnonzero(origins.fixed != ALL_SPECIES)
        if len(rows):
            states[rows], fractions[rows] = self._continue_distinct(origins.take(rows), targets[rows], fold_tolerance)
        stops = origins.positions + fractions[:, None] * (targets - origins.positions)
        arrived = fractions == 1
        return Equilibria(np.where(arrived[:, None], targets, stops), self.wrap_angles(states), origins.fixed), arrived

    def _continue_distinct(self, origins: Equilibria, targets: Floats, fold_tolerance: float) -> tuple[Floats, Floats]:
        """As `CurveSolver.continue_equilibria`. On a grid, rows that differ only in a delay are continued once."""
        rows = inverse = np.arange(origins.size)
        axes = self.window.moving_axes
        if not self.window.domain.has_wave_modes and axes.sum() < len(self.window.axes):
            scaled_states = (origins.states / self.scale).round(9)
            keys = np.column_stack([origins.positions[:, axes], targets[:, axes], scaled_states, origins.fixed])
            _, rows, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        (positions, states, fixed), targets = origins.take(rows), targets[rows]
        values = self.window.to_parameters(positions), self.window.to_parameters(targets)
        spans = np.linalg.norm(targets - positions, axis=1)
        states, fractions = self.solver.continue_equilibria(
            *values, states, fixed, spans, self._vanishing, fold_tolerance
        )
        return states[inverse.ravel()], fractions[inverse.ravel()]

    def continue_to_regular_point(self, origins: Equilibria, targets: Floats) -> Equilibria:
        """As `continue_to`, but an equilibrium that does not arrive ends short of its singular last point."""
        ends, arrived = self.continue_to(origins, targets, _ROUGH_FOLD_TOLERANCE)
        if not arrived.all():
            short = origins.positions + _BEFORE_STOP_FRACTION * (ends.positions - origins.positions)
            regular = self.continue_to(origins.take(~arrived), short[~arrived])[0]
            ends.positions[~arrived], ends.states[~arrived] = regular.positions, regular.states
        return ends

    def compute_neighbours(self, equilibria: Equilibria, cells: Floats) -> Floats:
        """Return points (row, axis, coordinate) at DIFFERENCE_FRACTION of a cell from each equilibrium."""
        neighbours = np.repeat(self.encode_equilibria(equilibria)[:, None], 2, axis=1)
        for axis in range(len(self.window.axes)):
            positions = equilibria.positions.copy()
            positions[:, axis] += DIFFERENCE_FRACTION * np.copysign(cells[:, axis], 0.5 - positions[:, axis])
            neighbours[:, axis] = self.encode_equilibria(self.continue_to(equilibria, positions)[0])
        return neighbours

    def continue_around_folds(self, origins: Equilibria, targets: Floats) -> TrackedSegments:
        """Continue each equilibrium around its folds, until it reaches the target, returns to the origin, or ends."""
        rows, current, is_forward, segments = np.arange(origins.size), origins, np.ones(origins.size, dtype=bool), []
        for fold_count in range(_MAX_FOLDS):
            limits = np.where(is_forward[:, None], targets[rows, :2], origins.positions[rows])
            ends, arrived = self.continue_to(current, limits)
            segments.append(TrackedSegments(rows, ends, np.full(len(rows), fold_count), is_forward, arrived))
            # A vanished density is not a fold.
            is_small = ends.states < _VANISHING_FACTOR * np.minimum(current.states, _COLLAPSE_FACTOR * self.scale)
            has_vanished = (is_small & (current.states > 0))[:, self._vanishing].any(axis=1)
            stopped = np.flatnonzero(~arrived & ~has_vanished & (ends.positions != current.positions).any(axis=1))
            if not len(stopped):
                break
            beyond, continues, reverses = self._pass_stop(current.take(stopped), ends.take(stopped), limits[stopped])
            current, rows = beyond.take(continues), rows[stopped[continues]]
            is_forward = (is_forward[stopped] ^ reverses)[continues]
        return concatenate_tables(*segments)

    def add_fold_partners(self, groups: Ints, equilibria: Equilibria, radius: float) -> tuple[Ints, Equilibria]:
        """Add the equilibria that meet these in folds within `radius`. Rows of one group share a position.

        Also return, for each row, the input row that led to it.
        """
        sources, first = np.arange(equilibria.size), 0
        directions = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])[: 2 * len(self.window.axes)]
        for _ in range(_MAX_FOLDS):
            rows = np.repeat(np.arange(first, equilibria.size), len(directions))
            targets = equilibria.positions[rows] + radius * np.resize(directions, (len(rows), 2))
            segments = self.continue_around_folds(equilibria.take(rows), np.clip(targets, EDGE_INSET, 1 - EDGE_INSET))
            segments = segments.take(segments.has_arrived & ~segments.is_forward)
            first, sources = equilibria.size, np.append(sources, sources[rows[segments.rows]])
            equilibria = concatenate_tables(equilibria, segments.ends)
            distinct = np.union1d(np.arange(first), self.find_first_duplicates(groups[sources], equilibria))
            sources, equilibria = sources[distinct], equilibria.take(distinct)
            if equilibria.size == first:
                break
        return sources, equilibria

    def _pass_stop(self, starts: Equilibria, stops: Equilibria, limits: Floats) -> tuple[Equilibria, Bools, Bools]:
        """Return the equilibrium after each stop, whether there is one, and whether the direction reverses.

        Near a fold, the states on its two sides are symmetric about the state at the fold.
        """
        behind, onward = (_shorten_offsets(positions - stops.positions) for positions in (starts.positions, limits))
        before, _ = self.continue_to(starts, stops.positions + behind)
        mirrored = 2 * stops.states - before.states
        others, has_reversed = self._correct_near_stop(before._replace(states=mirrored), stops)
        separation, fold_distance = (
            compute_weighted_error(states - before.states, before.states, self.scale).max(axis=1)
            for states in (others.states, stops.states)
        )
        has_reversed &= separation > _MIN_FOLD_SEPARATION * fold_distance
        if not self.solver.switch_count:
            return others, has_reversed, has_reversed
        beyond, passed = self._correct_near_stop(Equilibria(stops.positions + onward, mirrored, stops.fixed), stops)
        for part, other in zip(beyond, others, strict=True):
            part[has_reversed] = other[has_reversed]
        return beyond, has_reversed | passed, has_reversed

    def _correct_near_stop(self, guesses: Equilibria, stops: Equilibria) -> tuple[Equilibria, Bools]:
        solutions, has_converged = self.continue_to(guesses, guesses.positions)
        present = (solutions.states >= _COLLAPSE_FACTOR * stops.states)[:, self._vanishing].all(axis=1)
        is_close = self.are_close(solutions.states, stops.states, _FOLD_STATE_TOLERANCE)
        return solutions, has_converged & present & is_close


def _shorten_offsets(offsets: Floats) -> Floats:
    return offsets * np.minimum(0.5, _FOLD_OFFSET / np.linalg.norm(offsets, axis=1, keepdims=True))
