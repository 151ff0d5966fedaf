"""Search for disconnected equilibria by Newton's method from many random initial guesses."""

import numpy as np

from hopfline.equilibrium_curves.grid_check import transfer_points
from hopfline.equilibrium_curves.tracker import Equilibria, EquilibriumTracker
from hopfline.numerics.arrays import Bools, Floats, Ints, concatenate_tables
from hopfline.numerics.lu import are_singular
from hopfline.steady_states.equilibria import DUPLICATE_SCALE_FRACTION, find_first_duplicates
from hopfline.steady_states.species_sets import NO_SPECIES, fix_unknowns, pack_species_mask

# Initial guesses per present species, for each position and each set of absent species.
_GUESSES_PER_SPECIES = 24
# Bounds the number of guesses times the squared number of unknowns.
_MAX_COST_PER_POSITION = 40_000
# A guess differs from the species' scales by a common factor of up to this many powers of ten.
_COMMON_DECADES = 6.0
# The same for the factor of each species.
_INDIVIDUAL_DECADES = 3.0
# The range of log10 of the relative perturbation of a known state.
_PERTURBATION_DECADES = (-3.5, 0.5)
# On a grid, coefficient j of a guess is about this fraction of its mean, over j squared.
_PROFILE_AMPLITUDE = 0.4
# At an equilibrium, no right-hand side exceeds this fraction of its terms.
_MAX_RELATIVE_RESIDUAL = 1e-7


class MultistartSearch:
    """`singular` collects the equilibria that are not isolated, and `generic` the others from the first global search.

    `effort` scales every number of initial guesses.
    """

    def __init__(self, tracker: EquilibriumTracker, effort: float = 1.0) -> None:
        self._effort = effort
        self.tracker, self.guess_count, self.position_count = tracker, 0, 0
        self.singular = self.generic = tracker.decode_equilibria(np.empty((0, tracker.solver.size)), NO_SPECIES)
        self._random = np.random.default_rng(0)

    def search_globally(self, positions: Floats, effort: float = 1.0) -> Equilibria:
        """Return the equilibria found at `positions` from guesses of all magnitudes."""
        # Positions that differ only in a parameter such as a delay have the same equilibria, so one suffices.
        moving = positions[:, :2] * self.tracker.window.moving_axes
        _, first_rows, counts = np.unique(moving, axis=0, return_index=True, return_counts=True)
        positions, effort = positions[np.sort(first_rows)], effort * counts.max(initial=1) ** 0.5
        rows, absent = self._plan_guesses(len(positions), effort)
        random, shape = self._random, absent.shape
        common = random.uniform(-_COMMON_DECADES, _COMMON_DECADES, (len(rows), 1))
        decades = random.random((len(rows), 1)) ** 2 * common
        decades = decades + random.uniform(-1, 1, shape) * random.uniform(0.5, _INDIVIDUAL_DECADES, (len(rows), 1))
        flipped = ~self.tracker.densities[: shape[1]] & (random.random(shape) < 0.5)
        means = np.where(flipped, -1, 1) * self.tracker.scale[: shape[1]] * 10**decades
        is_first_call = self.position_count == 0
        equilibria = self._solve_from(positions, rows, absent, self._add_random_profiles(means))
        self.generic = equilibria if is_first_call else self.generic
        return equilibria

    def adopt_results(self, coarse: "MultistartSearch") -> None:
        """Take over the results of the same search on a coarser grid."""

        def transfer(equilibria: Equilibria) -> Equilibria:
            points = coarse.tracker.encode_equilibria(equilibria)
            points = transfer_points(coarse.tracker.solver, self.tracker.solver, points)
            return self.tracker.decode_equilibria(points, equilibria.fixed)

        self.guess_count, self.position_count = coarse.guess_count, coarse.position_count
        self.singular, self.generic = transfer(coarse.singular), transfer(coarse.generic)

    def search_near(self, positions: Floats, states: Floats, effort: float = 1.0) -> Equilibria:
        """Return the equilibria found from perturbations of `states`."""
        rows, absent = self._plan_guesses(len(positions), effort)
        random, sizes = self._random, self.tracker.scale + np.abs(states[rows])
        perturbations = 10 ** random.uniform(*_PERTURBATION_DECADES, (len(rows), 1)) * random.normal(size=absent.shape)
        guesses = states[rows] + self._add_random_profiles(perturbations) * sizes
        return self._solve_from(positions, rows, absent, np.where(self.tracker.densities, np.abs(guesses), guesses))

    def _add_random_profiles(self, means: Floats) -> Floats:
        """Smooth random states with these means."""
        orders = np.arange(1, len(self.tracker.scale) // means.shape[1])
        noise = self._random.normal(size=(len(means), len(orders), means.shape[1]))
        amplitudes = _PROFILE_AMPLITUDE / orders[:, None] ** 2 * noise
        return np.hstack([means, (amplitudes * means[:, None]).reshape(len(means), len(orders) * means.shape[1])])

    def _plan_guesses(self, position_count: int, effort: float) -> tuple[Ints, Bools]:
        """For each initial guess, return the row of its position and its absent species."""
        sets, effort = self.tracker.signs.absent_sets[0], effort * self._effort
        counts = effort * (_GUESSES_PER_SPECIES * (~sets).sum(axis=1) + 1)
        cost = counts.sum() * len(self.tracker.scale) ** 2
        counts = np.ceil(counts * min(1.0, effort * _MAX_COST_PER_POSITION / cost)).astype(int)
        absent = np.tile(np.repeat(sets, counts, axis=0), (position_count, 1))
        return np.repeat(np.arange(position_count), counts.sum()), absent

    def _solve_from(self, positions: Floats, rows: Ints, absent: Bools, guesses: Floats) -> Equilibria:
        tracker, values = self.tracker, self.tracker.window.to_parameters(positions)
        self.guess_count, self.position_count = self.guess_count + len(rows), self.position_count + len(positions)
        guesses = np.where(tracker.solver.expand_species_flags(absent), 0.0, guesses)
        fixed = pack_species_mask(absent)

        def solve(indices: Ints, states: Floats) -> tuple[Ints, Floats]:
            return tracker.solver.solve_equilibria(values[rows[indices]], states, fixed[indices], tracker.densities)

        solved, states = tracker.turns.solve_wrapped(solve, guesses, tracker.reference_state)
        rows = rows[solved]
        retained = np.unique(find_first_duplicates(rows, states, DUPLICATE_SCALE_FRACTION * tracker.scale))
        retained = retained[(states[retained][:, tracker.densities] >= 0).all(axis=1)]
        # A conserved total may forbid that some species are absent.
        residuals = tracker.solver.compute_relative_residuals(values[rows[retained]], states[retained])
        retained = retained[residuals < _MAX_RELATIVE_RESIDUAL]
        equilibria = tracker.build_equilibria(positions[rows[retained]], states[retained])
        isolated = self._are_isolated(equilibria)
        self.singular = concatenate_tables(self.singular, equilibria.take(~isolated))
        return equilibria.take(isolated)

    def _are_isolated(self, equilibria: Equilibria) -> Bools:
        solver = self.tracker.solver
        matrices = solver.compute_jacobians(solver.window.to_parameters(equilibria.positions), equilibria.states)
        absent = self.tracker.find_absent_species(equilibria.states)
        return ~are_singular(fix_unknowns(matrices, solver.expand_species_flags(absent)))
