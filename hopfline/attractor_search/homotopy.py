"""Find patterns at one parameter value by homotopy, without a Turing point.

A branch whose Turing point lies outside the window must cross an edge of it. There, the nonuniform part of one species
is damped or amplified until the equilibrium has a Turing point. That point's branch is continued in the damping rate.
Wherever the rate is zero, the state is a pattern of the original model.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hopfline.continuation.branch_tracer import BranchTracer, continue_branch
from hopfline.continuation.problem import BlockSpectrum, BranchNode, BranchSeed
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.model.scales import estimate_species_scales
from hopfline.numerics.arrays import Floats
from hopfline.orbits.state_problem import build_segment
from hopfline.patterns.pattern_problem import PatternProblem, get_pattern_problem
from hopfline.patterns.pattern_seeds import build_guessed_pattern_seed, build_uniform_seed
from hopfline.results.distance import STATE_ERROR, are_states_equal
from hopfline.results.state import State
from hopfline.results.value_ranges import compute_value_ranges, has_negative_density
from hopfline.space.discretization.grid import Discretization
from hopfline.space.labels import Mode, encode_mode
from hopfline.spectra.characteristic import build_mode_matrices, build_system, compute_linearisations

# Among this many modes, those are tried that grow fastest or are nearest to growing.
_SCANNED_MODE_COUNT = 400
_MAX_GROWING_MODES = 10
_MAX_DECAYING_MODES = 3
# Maximum damping, relative to the fastest reaction.
_MAX_DAMPING_RATIO = 2.0
# Minimum scale of the damping, relative to its maximum.
_MIN_DAMPING_SCALE_FRACTION = 1e-4
_UNDAMPED_POSITION = 0.5
_BUDGET_PER_MODE = 80.0
# The homotopy only supplies initial guesses.
_HOMOTOPY_TOLERANCE = 1e-3
# The relative error of a guess, which is interpolated between two steps.
_GUESS_ERROR = 1e-2
_SAMPLES_PER_STEP = 17
# Without a spectrum, the cost of a step doubles at this many unknowns.
_COST_DOUBLING_SIZE = 120


@dataclass(frozen=True, eq=False)
class _DampedPatternProblem(PatternProblem):
    """The position parametrizes the damping of `species`: linearly up to about `scale`, and up to `max_damping`."""

    species: int
    scale: float
    max_damping: float

    def get_grid(self, position: Floats) -> Discretization:
        return self.grid

    def compute_damping(self, position: Floats) -> Floats:
        """Return the damping rate of each coefficient."""
        rates = np.zeros(self.grid.shape)
        rates[self.species, 1:] = self.scale * math.sinh(self._max_argument * (position[0] / _UNDAMPED_POSITION - 1))
        return rates

    def to_position(self, damping: float) -> float:
        return _UNDAMPED_POSITION * (1 + math.asinh(damping / self.scale) / self._max_argument)

    @property
    def _max_argument(self) -> float:
        return math.asinh(self.max_damping / self.scale)

    def compute_rates(self, coefficients: Floats, position: Floats) -> Floats:
        return super().compute_rates(coefficients, position) - self.compute_damping(position) * coefficients

    def compute_rate_jacobian(self, coefficients: Floats, position: Floats) -> Floats:
        return super().compute_rate_jacobian(coefficients, position) - np.diag(self.compute_damping(position).ravel())

    def compute_spectrum(self, vector: Floats, linear: Any, block: Mode | None = None) -> BlockSpectrum:
        return BlockSpectrum(failure_reason="a damped state has no stability")

    def compute_stability_size(self, vector: Floats) -> int:
        return 0

    @cached_property
    def cost(self) -> float:
        return 1 + (math.prod(self.grid.shape) / _COST_DOUBLING_SIZE) ** 2

    def check_termination(self, nodes: list[BranchNode]) -> Termination | None:
        return None


def find_patterns_by_homotopy(window: Window, value: float, equilibrium: Floats, tolerance: float) -> list[State]:
    """Return the patterns found at `value` of the axis, one for each pair of mirror images."""
    patterns, base_ranges = list[State](), np.outer(equilibrium, [1, 1])
    if not window.domain.has_modes or not window.domain.can_continue("pattern"):
        return patterns
    for seed in _generate_homotopy_seeds(window, value, equilibrium):
        for grid, guess in _generate_undamped_guesses(continue_branch(seed, _BUDGET_PER_MODE).nodes):
            # The stability of a pattern costs more than its homotopy, so a clearly negative guess is not corrected.
            if has_negative_density(
                grid.model, base_ranges, compute_value_ranges(grid.basis, guess[None]), _GUESS_ERROR
            ):
                continue
            # With an even number of cells, a shift by half a wavelength is not a reflection.
            for shift in (1, -1)[: 2 - grid.domain.symmetry.negates(0, grid.cell)]:
                shifted = guess * shift ** grid.basis.factor_indices[:, grid.basis.factor_indices.any(axis=0).argmax()]
                nodes = BranchTracer(build_guessed_pattern_seed(window, grid, shifted, tolerance)).nodes
                if not nodes:
                    continue
                problem = get_pattern_problem(nodes[0])
                state = problem.build_state(nodes[0])
                if (
                    _fills_cell(state, problem.sizes)
                    and not has_negative_density(grid.model, base_ranges, state.ranges, tolerance)
                    and not any(are_states_equal(window.model, state, other) for other in patterns)
                ):
                    patterns.append(state)
    return patterns


def _generate_homotopy_seeds(window: Window, value: float, equilibrium: Floats) -> Iterator[BranchSeed]:
    model = window.equations.with_parameters({window.names[0]: value})
    system, modes = build_system(model), np.array(window.domain.list_modes(_SCANNED_MODE_COUNT)[1:])
    linear = compute_linearisations(system, model.values[None], equilibrium[None])[0]
    matrices = np.array([build_mode_matrices(system, linear, mode).sum(axis=0) for mode in modes.tolist()])
    if not np.isfinite(matrices).all() or (is_growing := np.linalg.slogdet(-matrices)[0] < 0)[-1]:
        return
    fastest = np.abs(np.linalg.eigvals(build_mode_matrices(system, linear, 0).sum(axis=0))).max()
    # Damping species i makes a matrix singular at the rate 1 / inverse[i, i], with column i as the null vector.
    scales = estimate_species_scales(model)
    inverses = scales[:, None] * np.linalg.pinv(matrices * scales / scales[:, None], rcond=0)
    responses = np.einsum("mii->mi", inverses) / scales
    species = np.where(is_growing, responses.argmax(axis=1), np.abs(responses).argmax(axis=1))
    responses = responses[modes - 1, species]
    order = np.argsort(np.abs(responses), kind="stable")
    order = order[responses[order] != 0]
    for row in [*order[is_growing[order]][:_MAX_GROWING_MODES], *order[~is_growing[order]][::-1][:_MAX_DECAYING_MODES]]:
        label = window.domain.get_labels(int(modes[row]))[0]
        uniform_seed = build_uniform_seed(window, value, equilibrium, [label], _HOMOTOPY_TOLERANCE)
        undamped, critical = get_pattern_problem(uniform_seed), 1 / responses[row]
        max_damping = _MAX_DAMPING_RATIO * max(abs(critical), fastest)
        scale = max(abs(critical), _MIN_DAMPING_SCALE_FRACTION * max_damping)
        problem = _DampedPatternProblem(
            window, undamped.grid, undamped.sizes, undamped.tolerance, int(species[row]), scale, max_damping
        )
        shape = undamped.grid.embed_modes(inverses[row][:, species[row], None], np.array([encode_mode(label)]))
        vector = np.append(uniform_seed.vector[:-1], problem.to_position(critical))
        yield BranchSeed(problem, vector, np.append(shape, 0.0))


def _generate_undamped_guesses(nodes: list[BranchNode]) -> Iterator[tuple[Discretization, Floats]]:
    """Yield a guess at each zero of the damping rate."""
    fractions = np.linspace(0, 1, _SAMPLES_PER_STEP)
    for first, last in itertools.pairwise(nodes):
        problem, segment = get_pattern_problem(last), build_segment(first, last)
        dampings = np.array([segment.interpolate(fraction)[0][-1] for fraction in fractions]) - _UNDAMPED_POSITION
        for index in np.flatnonzero(dampings[:-1] * dampings[1:] < 0):
            fraction = fractions[index] + fractions[1] * dampings[index] / (dampings[index] - dampings[index + 1])
            yield problem.grid, problem.get_coefficients(segment.interpolate(fraction)[0])


def _fills_cell(state: State, sizes: Floats) -> bool:
    """A state with more symmetry than its cell belongs to another mode, or is the equilibrium."""
    present = (np.abs(state.coefficients[0]) > STATE_ERROR * sizes[:, None]).any(axis=0)
    return bool((np.gcd.reduce(state.basis.factor_indices[present]) == state.basis.factor_indices.any(axis=0)).all())
