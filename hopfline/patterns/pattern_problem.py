"""The continuation problem for steady patterns: equations on the smallest cell, stability on the full domain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hopfline.continuation.problem import BlockSpectrum, BranchNode, BranchSeed, Crossing, DenseJacobian
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.model.model import Model
from hopfline.model.scales import estimate_species_scales
from hopfline.numerics.arrays import Bools, Complexes, Floats, Ints
from hopfline.orbits.delayed_totals import build_excess_grid, find_delayed_totals
from hopfline.orbits.orbit_seeds import build_hopf_seed
from hopfline.orbits.state_problem import StateProblem
from hopfline.patterns.pattern_stability import PatternStability
from hopfline.results.state import State
from hopfline.results.value_ranges import compute_subcell_asymmetries, compute_value_ranges, has_negative_density
from hopfline.space.discretization.grid import Discretization
from hopfline.space.labels import Mode, decode_mode, split_mode
from hopfline.space.symmetry import find_common_cell

# Unknowns on a cell. A perturbation block has twice as many, and its roots then take a few seconds.
_MAX_UNKNOWNS = 800
# A block of this many unknowns adds 1 to the cost of a step.
_UNKNOWNS_PER_COST_UNIT = 80
_DELAY_COST_FACTOR = 4.0
# Finite difference step for the parameters, which affects only the convergence of Newton's method.
_DIFFERENCE_STEP = 1e-7
# A smaller grid must meet the tolerance divided by this, which gives hysteresis.
_COARSENING_MARGIN = 20.0
# Scales are renewed when their logarithm is off by this much.
_MAX_LOG_SCALE_RATIO = 0.4
# A species is measured against at least this fraction of its scale, which keeps rounding below Newton's tolerance.
_MIN_SCALE_FRACTION = 1e-7
# Harmonics below this fraction are rounding error.
_HARMONIC_TOLERANCE = 1e-7
# A symmetry is tested at this relative amplitude, and at this distance along the axis.
_SYMMETRY_TEST_OFFSET = 0.1
# Among modes whose amplitudes agree to this many decimals, as in squares, the first names the pattern.
_AMPLITUDE_DECIMALS = 5


@dataclass(frozen=True, eq=False)
class PatternProblem(StateProblem):
    """A vector is the coefficients on `grid`, followed by the window position. `sizes` scale the species.

    If the pattern `is_odd` about the center of its cell, as under u -> -u, its even harmonics are fixed at zero.
    Otherwise a sharp front, whose interaction with the boundaries is below rounding error, has no determined position.
    """

    window: Window
    grid: Discretization
    sizes: Floats
    tolerance: float
    is_odd: bool = field(default=False, kw_only=True)
    # The stepper evaluates each vector several times in a row.
    _cache: dict[str, tuple[bytes, Any]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_coefficients(cls, window: Window, grid: Discretization, coefficients: Floats, tolerance: float) -> Self:
        sizes, scales = np.linalg.norm(coefficients, axis=1), estimate_species_scales(grid.model)
        return cls(window, grid, np.where(sizes > _MIN_SCALE_FRACTION * scales, sizes, scales), tolerance)

    def get_coefficients(self, vector: Floats) -> Floats:
        return vector[: -self.axes].reshape(self.grid.shape)

    def compute_ranges(self, vector: Floats) -> Floats:
        return compute_value_ranges(self.grid.basis, self.get_coefficients(vector)[None])

    def get_grid(self, position: Floats) -> Discretization:
        return self._get_cached(position, self._build_grid)

    def _build_grid(self, position: Floats) -> Discretization:
        return self.grid.with_parameters(self.window.to_parameter_point(position))

    def get_stability(self, vector: Floats) -> PatternStability:
        return self._get_cached(vector, self._build_stability)

    def _build_stability(self, vector: Floats) -> PatternStability:
        return PatternStability(self.get_grid(vector[-self.axes :]), self.get_coefficients(vector), self.sizes)

    def _get_cached(self, argument: Floats, compute: Callable[[Floats], Any]) -> Any:
        if self._cache.get(compute.__name__, (None,))[0] != argument.tobytes():
            self._cache[compute.__name__] = argument.tobytes(), compute(argument)
        return self._cache[compute.__name__][1]

    @cached_property
    def weights(self) -> Floats:
        squares = np.outer(self.sizes**-2.0, self.grid.basis.mean_squares)
        return np.append(squares / len(self.sizes), np.ones(self.axes))

    @cached_property
    def cost(self) -> float:
        # All but one of the blocks other than the pattern's own are twice as wide.
        sides = [max(1, count - 1) for count in split_mode(self.grid.cell)]
        blocks, block_cost = math.prod(sides), (math.prod(self.grid.shape) / _UNKNOWNS_PER_COST_UNIT) ** 2
        is_delayed = self._build_grid(np.full(self.axes, 0.5)).delays.any()
        return 0.5 + blocks * (_DELAY_COST_FACTOR * (0.5 + 2 * block_cost) if is_delayed else 0.2 + 2 * block_cost)

    def compute_rates(self, coefficients: Floats, position: Floats) -> Floats:
        """A delayed total makes its pivot's equation redundant, so its excess is subtracted from that equation."""
        grid = self.get_grid(position)
        rates = grid.compute_rhs(coefficients[None])
        if self._relaxation_rates is not None:
            rates -= self._relaxation_rates * build_excess_grid(grid).compute_rhs(coefficients[None])
        return rates

    def compute_rate_jacobian(self, coefficients: Floats, position: Floats) -> Floats:
        grid = self.get_grid(position)
        jacobian = grid.linearize(coefficients[None]).compute_jacobians().sum(axis=0)
        if self._relaxation_rates is not None:
            excess = build_excess_grid(grid).linearize(coefficients[None])
            jacobian -= self._relaxation_rates.reshape(-1, 1) * excess.compute_jacobians().sum(axis=0)
        return jacobian

    @cached_property
    def _relaxation_rates(self) -> Floats | None:
        rates = np.zeros(self.grid.shape)
        for total in find_delayed_totals(self.grid.model):
            rates[total.law.pivot, : None if total.law.is_local else 1] = total.rate
        return rates if rates.any() else None

    def compute_residual(self, vector: Floats) -> Floats:
        return self._get_cached(vector, self._compute_uncached_residual)

    def _compute_uncached_residual(self, vector: Floats) -> Floats:
        coefficients = self.get_coefficients(vector)
        rates = self.compute_rates(coefficients, vector[-self.axes :])
        return (np.where(self._is_even & self.is_odd, coefficients, rates) / self.sizes[:, None]).ravel()

    def compute_jacobian(self, vector: Floats) -> DenseJacobian:
        by_state = self.compute_rate_jacobian(self.get_coefficients(vector), vector[-self.axes :])
        fixed = np.flatnonzero(self._is_even & self.is_odd)
        by_state[fixed], by_state[:, fixed] = 0.0, 0.0
        by_state[fixed, fixed] = 1.0
        columns, residual = [by_state / np.repeat(self.sizes, self.grid.size)[:, None]], self.compute_residual(vector)
        for axis in range(-self.axes, 0):
            # Towards the middle, since the model may be undefined beyond an edge.
            moved, step = vector.copy(), math.copysign(_DIFFERENCE_STEP, 0.5 - vector[axis])
            moved[axis] += step
            columns.append((self._compute_uncached_residual(moved) - residual) / step)
        return DenseJacobian(np.column_stack(columns))

    def compute_spectrum(self, vector: Floats, linear: Any, block: Mode | None = None) -> BlockSpectrum:
        stability = self.get_stability(vector)
        cost = 0.0 if block is not None else self.cost * stability.transverse_mode_count
        return replace(stability.compute_spectrum(block), cost=cost)

    def estimate_error(self, vector: Floats) -> float:
        """Infinite if the grid does not resolve the stability, or imposes a symmetry that the state has lost."""
        tail = self._measure_tail(vector)
        if tail <= self.tolerance and self.compute_stability_size(vector) > self.grid.size:
            return math.inf
        return math.inf if self.is_odd and not self.is_odd_invariant(vector) else tail

    def _measure_tail(self, vector: Floats) -> float:
        return float((self.grid.estimate_truncation_error(self.get_coefficients(vector)) / self.sizes).max())

    def adapt_grid(self, vector: Floats) -> Self | None:
        coefficients, grid = self.get_coefficients(vector), self.grid
        sizes, is_odd = np.linalg.norm(coefficients, axis=1), self.is_odd_invariant(vector)
        # A species that is not dominated by its mean may pass through zero, so its scale never shrinks.
        min_sizes = _MIN_SCALE_FRACTION * estimate_species_scales(grid.model)
        sizes = np.maximum(sizes, np.where(np.abs(coefficients[:, 0]) > sizes / 2, min_sizes, self.sizes))
        if self._measure_tail(vector) > self.tolerance:
            size = min(grid.basis.get_next_size(grid.size), compute_max_grid_size(grid))
            if size <= grid.size:
                return None
        else:
            last_index = int(np.flatnonzero(self._is_significant(coefficients, _COARSENING_MARGIN)).max(initial=0))
            size = min(grid.size, grid.basis.with_resolved_index(last_index).size)
            size = max(size, self.compute_stability_size(vector))
        is_scaled = np.abs(np.log(sizes / self.sizes)).max() < _MAX_LOG_SCALE_RATIO
        if (size, is_odd) == (grid.size, self.is_odd) and is_scaled:
            return self
        return replace(self, grid=grid.with_size(size), sizes=sizes, is_odd=is_odd)

    def compute_stability_size(self, vector: Floats) -> int:
        return min(self.get_stability(vector).required_size, compute_max_grid_size(self.grid))

    def is_odd_invariant(self, vector: Floats) -> bool:
        """Return whether the state has no even harmonics except its mean, and the equations generate none nearby."""
        coefficients, position = self.get_coefficients(vector), vector[-self.axes :]
        if np.abs(coefficients * self._is_even / self.sizes[:, None]).max() > _HARMONIC_TOLERANCE:
            return False
        # A state of small amplitude has next to none in any model, so the test is made on a larger one too.
        odd = coefficients * ~self._is_even
        amplitude = np.abs(odd[:, 1:] / self.sizes[:, None]).max()
        odd[:, 1:] *= max(1 + _SYMMETRY_TEST_OFFSET, _SYMMETRY_TEST_OFFSET / amplitude) if amplitude else 0.0
        positions = (position, position + np.copysign(_SYMMETRY_TEST_OFFSET, 0.5 - position))
        rates = np.abs([self.compute_rates(odd, trial) / self.sizes[:, None] for trial in positions])
        return bool((rates * self._is_even).max() < _HARMONIC_TOLERANCE * rates.max())

    @cached_property
    def _is_even(self) -> Bools:
        harmonics = self.grid.basis.factor_indices
        is_even = ((harmonics % 2 == 0) & harmonics.any(axis=0)).any(axis=1)
        return np.tile(is_even & harmonics.any(axis=1), (len(self.sizes), 1))

    def refine_grid(self) -> Self:
        return replace(self, grid=self.grid.with_size(self.grid.basis.get_next_size(self.grid.size)))

    def transfer_vector(self, vector: Floats, source: "PatternProblem") -> Floats:
        return np.append(source.grid.convert(source.get_coefficients(vector), self.grid), vector[-self.axes :])

    def check_termination(self, nodes: list[BranchNode]) -> Termination | None:
        first, last = (get_pattern_problem(node).compute_ranges(node.vector) for node in (nodes[0], nodes[-1]))
        if has_negative_density(self.grid.model, first, last, self.tolerance):
            return Termination.NEGATIVE
        return Termination.ILL_POSED if self.get_stability(nodes[-1].vector).is_ill_posed else None

    def compute_asymmetries(self, vector: Floats) -> list[Floats]:
        scaled = self.get_coefficients(vector) / self.sizes[:, None] / math.sqrt(2 * len(self.sizes))
        return [scaled[:, 1:], *compute_subcell_asymmetries(self.grid.basis, scaled)]

    def build_state(self, node: BranchNode) -> State:
        position, coefficients, spectrum = node.position, self.get_coefficients(node.vector), node.spectrum
        grid = self.get_grid(position)
        amplitude = np.abs(coefficients[:, 1:] / self.sizes[:, None])[: grid.model.visible_count].sum(axis=0)
        strongest = 1 + amplitude.round(_AMPLITUDE_DECIMALS).argmax()
        is_ambiguous = not node.crossing and any(low < high for low, high in spectrum.count_bounds.values())
        return State(
            kind="pattern",
            at=self.window.to_parameter_point(position),
            mode=decode_mode(grid.modes[strongest]) if grid.domain.has_modes else 0,
            cell=grid.cell,
            basis=grid.basis,
            coefficients=coefficients[None],
            ranges=self.compute_ranges(node.vector),
            block_spectra=dict(spectrum.exponents),
            accuracy=spectrum.accuracy,
            unstable=None if spectrum.failure_reason or is_ambiguous else spectrum.unstable_count,
            species_scales=estimate_species_scales(self.grid.model),
        )

    def classify_crossing(self, crossing: Crossing) -> str:
        if crossing.exponent.imag:
            return "hopf"
        return "fold" if crossing.is_fold and crossing.block == 0 else "branch-point"

    def switch_branches(self, node: BranchNode) -> list[BranchSeed]:
        assert node.crossing is not None
        block, root, kind = node.crossing.block, node.crossing.exponent, self.classify_crossing(node.crossing)
        if kind == "fold":
            return []
        unconstrained = replace(self, is_odd=False)
        if kind == "branch-point" and block == 0:
            tangent = unconstrained._compute_second_tangent(node)
            return [BranchSeed(unconstrained, node.vector, tangent, is_bidirectional=True)]
        grid, root = self.get_grid(node.position), complex(0, abs(root.imag))
        symmetry, cell, seeds = grid.domain.symmetry, find_common_cell([grid.cell, block]), []
        for sign in symmetry.list_branching_images(grid.cell, block):
            coefficients = self.get_coefficients(node.vector) * sign ** np.arange(grid.size)
            image = self.get_stability(node.vector) if sign > 0 else PatternStability(grid, coefficients, self.sizes)
            shape, modes = image.compute_eigenfunction(symmetry.get_block_mode(block), root)
            significant = np.r_[grid.modes[self._is_significant(coefficients)], modes[self._is_significant(shape)]]
            wider = build_grid_for_modes(grid.model, cell, significant)
            steady, critical = grid.convert(coefficients, wider), wider.embed_modes(shape, modes)
            if kind == "hopf":
                return [build_hopf_seed(self.window, node.position, wider, steady, critical, root.imag, self.tolerance)]
            vector, tangent = np.append(steady, node.position), np.append(critical.real, np.zeros(self.axes))
            is_bidirectional = not symmetry.negates(grid.cell, cell)
            seeds.append(BranchSeed(replace(unconstrained, grid=wider), vector, tangent, True, is_bidirectional))
        return seeds

    def _is_significant(self, amplitudes: Complexes, margin: float = 1.0) -> Bools:
        return np.abs(amplitudes / self.sizes[:, None]).max(axis=0) > self.tolerance / margin

    def _compute_second_tangent(self, node: BranchNode) -> Floats:
        """Return the null vector of the Jacobian at a branch point that is orthogonal to the node's tangent."""
        lengths = np.sqrt(self.weights)
        plane = np.linalg.svd(self.compute_jacobian(node.vector).matrix / lengths)[2][-2:]
        along = plane @ (node.tangent * lengths)
        return np.array([-along[1], along[0]]) @ plane / lengths


def get_pattern_problem(holder: BranchNode | BranchSeed) -> PatternProblem:
    assert isinstance(holder.problem, PatternProblem)
    return holder.problem


def compute_max_grid_size(grid: Discretization) -> int:
    """A block is twice as wide for each side that has several cells."""
    sizes, is_wide = grid.basis.sizes, min(split_mode(grid.cell)) > 2 and len(grid.basis.factors) > 1
    max_unknowns = _MAX_UNKNOWNS // (2 if is_wide else 1)
    return max(size for size in sizes if size == sizes[0] or size * grid.shape[0] <= max_unknowns)


def build_grid_for_modes(model: Model, cell: Mode, modes: Ints) -> Discretization:
    """Return the smallest grid on `cell` whose tail lies beyond `modes`, or else the largest allowed."""
    grid = Discretization(model, 1, cell)
    basis = grid.basis.with_size(compute_max_grid_size(grid))
    basis_modes = (basis.factor_indices * split_mode(cell)) @ np.array([1, 1j])[: len(basis.factors)]
    is_contained = np.isin(modes, basis_modes).all()
    last = np.flatnonzero(np.isin(basis_modes, modes)).max(initial=0) if is_contained else basis.size
    return grid.with_size(min(basis.with_resolved_index(int(last)).size, basis.size))
