"""A `BifurcationProblem` for steady states on a grid, with its Jacobian, batched over points.

The test function g = 1 / (c . Delta^-1 b) replaces det Delta, and has the same zeros. The borders b and c approximate
the null vectors and are real, so g is real where Delta is. Its derivative is w . dDelta v, where v and w solve the
bordered systems. States are in units of the species' scales.
"""

from typing import NamedTuple

import numpy as np

from hopfline.continuation.tolerances import TINY
from hopfline.continuation.window import Window
from hopfline.equilibrium_curves.bifurcation_problem import MU, SPARE, W1, W2, BifurcationProblem, CriticalRoot, X, Y, Z
from hopfline.equilibrium_curves.corrector import MULTIPLICITY_OFFSET, STEP_SCALING_RANGE
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.numerics.lu import invert_perturbed, solve_batch
from hopfline.space.discretization.grid import Discretization, GridLinearization
from hopfline.space.state_vectors import flatten_coefficients, unflatten_states
from hopfline.spectra.nonuniform.advection import compute_conditioned_jacobians
from hopfline.spectra.nonuniform.linear import compute_profile_rates, evaluate_steady_equations
from hopfline.steady_states.species_sets import unpack_species_mask

# The step of the finite differences in the Jacobian.
_DIFFERENCE_STEP = 1e-7
# The step of the central difference in Moore's condition, and of those that differentiate it.
_MOORE_STEP = 1e-5


class GridEvaluation(NamedTuple):
    """`jacobian` has one column per coordinate of a point, but differentiates by frequencies and scaled states."""

    residual: Floats
    jacobian: Floats
    root_slope: Floats
    steady_jacobian: Floats


class _BorderedTest(NamedTuple):
    value: Complexes
    right: Complexes
    left: Complexes
    column: Floats
    row: Floats


class GridEquations:
    """The equations of one problem. `free` indexes the entries of a state that are not fixed."""

    def __init__(
        self, window: Window, grid: Discretization, scale: Floats, frequency: float, problem: BifurcationProblem
    ) -> None:
        self.window, self.grid, self.scale, self.frequency, self.problem = window, grid, scale, frequency, problem
        self.free = np.flatnonzero(~np.tile(unpack_species_mask(problem.fixed, grid.shape[0]), grid.size))
        self.roots = [root for root in problem.roots if root.exists]
        first, second = problem.roots
        used = {X: True, Y: first.exists, W1: first.is_hopf, W2: second.is_hopf}
        last = {MU: problem.branching, SPARE: second.exists}
        self.unknowns: Ints = np.array([*filter(used.get, used), *(Z + self.free), *filter(last.get, last)], dtype=int)
        self._ratios = scale / scale[:, None]

    def evaluate(self, positions: Floats, omegas: Floats, mu: Floats, states: Floats, across: Floats) -> GridEvaluation:
        """`omegas` has a column for each root. Moore's condition holds in the direction `across` of the window."""
        count, axes, free = len(positions), len(self.window.axes), self.free
        steps, coefficients = self._compute_difference_steps(positions), unflatten_states(states, self.grid.shape[0])
        displaced = positions + np.eye(axes + 1, 2, -1)[:, None] * steps
        rows = self.grid.with_parameter_rows(self.window.to_parameters(displaced.reshape(-1, 2)))
        linear = rows.linearize(np.tile(coefficients, (axes + 1, 1, 1))[None])
        rates = flatten_coefficients(linear.rates).reshape(axes + 1, count, -1) / self.scale
        if not self.roots:
            # Only a test function needs the Jacobians at the displaced parameter values.
            linear = GridLinearization(
                rows.select_rows(np.arange(count)), linear.rates[:count], linear.partials[:count]
            )
        # The derivatives by the state need the true null vectors.
        terms = linear.compute_jacobians(flat=True) if len(free) else compute_conditioned_jacobians(linear)
        terms = (terms * self._ratios).reshape(len(terms), -1, count, *terms.shape[-2:])
        steady, steps = terms[:, 0].sum(axis=0), steps.T[:axes]
        residuals, gradients, root_slope = [], [], np.ones(count)
        for index, root in enumerate(self.roots):
            omega = omegas[:, index] if root.is_hopf else np.zeros(count)
            value, gradient, slope = self._compute_test_function(root, rows, terms, coefficients, omega, steady, steps)
            residuals.append(value.real)
            gradients.append(gradient.real)
            if root.is_hopf:
                gradient[:, W1 + index] = 1j * slope - 1j * value.imag / omega
                # Dividing by omega removes the zero roots from the solutions.
                residuals.append(value.imag / omega)
                gradients[-1:] = gradient.real, gradient.imag / omega[:, None]
            elif not index:
                root_slope = np.sign(slope.real)
        state_rows = np.zeros((count, len(free), Z + len(self.scale)))
        state_rows[..., :axes] = ((rates[1:] - rates[0]) / steps[..., None])[..., free].transpose(1, 2, 0)
        state_rows[..., Z:] = steady[:, free]
        residual, steady = np.column_stack([*residuals, rates[0][:, free]]), steady[:, free[:, None], free]
        jacobian = np.concatenate([*(part[:, None] for part in gradients), state_rows], axis=1)
        if self.problem.branching:
            border, value, gradient = self._evaluate_moore(positions, states, steady, state_rows[..., :2], across)
            residual[:, -len(free) :] += mu[:, None] * self.frequency * border
            jacobian[:, -len(free) :, MU] = self.frequency * border
            residual = np.column_stack([residual, value])
            jacobian = np.concatenate([jacobian, gradient[:, None]], axis=1)
        return GridEvaluation(residual, jacobian, root_slope, steady)

    def estimate_multiplicities(self, values: Floats, states: Floats, omegas: Floats) -> Floats:
        """Next to a root of multiplicity m, det' / det is m over the distance."""
        rows, distance = self.grid.with_parameter_rows(values), MULTIPLICITY_OFFSET * (omegas + self.frequency)
        linear = rows.linearize(unflatten_states(states, self.grid.shape[0])[None])
        terms = compute_conditioned_jacobians(linear) * self._ratios
        (phases, phase_slopes), identity = rows.compute_delay_factors(1j * (omegas + distance)), np.eye(len(self.scale))
        matrices = 1j * (omegas + distance)[:, None, None] * identity - np.einsum("dr,drij->rij", phases, terms)
        slopes = identity - np.einsum("dr,drij->rij", phase_slopes, terms)
        return distance * np.abs(np.einsum("rii->r", solve_batch(matrices, slopes)))

    def _compute_difference_steps(self, positions: Floats) -> Floats:
        """Relative to each parameter, which may be next to a pole at zero, and never across an edge."""
        window, steps = self.window, np.zeros(positions.shape)
        (low, span), fractions = window.ranges.T, positions[:, : len(window.axes)]
        relative = np.where(window.logarithmic, 1 / span, np.abs(low / span + fractions))
        steps[:, : len(low)] = np.copysign(_DIFFERENCE_STEP * np.clip(relative, *STEP_SCALING_RANGE), 0.5 - fractions)
        return steps

    def _compute_test_function(
        self, root: CriticalRoot, rows: Discretization, terms: Floats, coefficients: Floats, omega: Floats,
        steady: Floats, steps: Floats,
    ) -> tuple[Complexes, Complexes, Complexes]:  # fmt: skip
        """Return the test function, its gradient without the frequency entry, and its derivative by the root."""
        count, width = steady.shape[:2]
        delay_factors = rows.compute_delay_factors(1j * np.tile(omega, terms.shape[1]))
        phases, phase_slopes = (part.reshape(terms.shape[:3]) for part in delay_factors)
        if not root.is_hopf:
            phases, phase_slopes = phases.real, phase_slopes.real
        matrices = -(phases[:, 0, :, None, None] * terms[:, 0]).sum(axis=0)
        np.einsum("rii->ri", matrices)[...] += 1j * omega[:, None] if root.is_hopf else 0.0
        test = _solve_bordered_test(matrices)
        between = np.einsum("ri,dsri->dsr", test.left, np.einsum("dsrij,rj->dsri", terms, test.right))
        slope = (test.left * test.right).sum(axis=1) - (phase_slopes * between)[:, 0].sum(axis=0)
        feedback = (phases * between).sum(axis=0)
        gradient = np.zeros((count, Z + width), matrices.dtype)
        gradient[:, : len(steps)] = ((feedback[0] - feedback[1:]) / steps).T
        if len(self.free):
            # Second derivatives are symmetric, so the change of Delta v with the state is that of F_U along v's wave.
            wave = phases[:, 0, :, None] * test.right
            parts = np.stack([wave.real, wave.imag] if root.is_hopf else [wave], axis=1)
            step = _DIFFERENCE_STEP * (1 + np.abs(flatten_coefficients(coefficients) / self.scale).max(axis=1))
            lengths = np.abs(parts).max(axis=(0, 3)) / step + TINY
            changes = unflatten_states(parts / lengths[..., None] * self.scale, self.grid.shape[0])
            linear = self.grid.with_parameter_rows(rows.parameters[:count]).linearize(coefficients + changes)
            displaced = linear.compute_jacobians(flat=True).sum(axis=0) * self._ratios - steady
            derivatives = np.einsum("ri,prij->prj", test.left, displaced) * lengths[..., None]
            gradient[:, Z:] = -derivatives[0] - 1j * derivatives[1] if root.is_hopf else -derivatives[0]
        signs = np.ones(count)
        if root.is_zero:
            # With this sign it changes as det Delta does, or as det / det' at a repeated root.
            bordered = _add_borders(matrices, test.column, test.row)
            signs = np.sign(slope) if root.is_repeated else -np.linalg.slogdet(np.nan_to_num(bordered))[0]
        return signs * test.value, signs[:, None] * gradient, signs * slope

    def _evaluate_moore(
        self, positions: Floats, states: Floats, steady: Floats, parameter_jacobian: Floats, across: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The border of the unfolding, and the value and gradient of psi . dF/dp along the other branch."""
        count, free, test = len(positions), self.free, _solve_bordered_test(steady)
        right = np.pad((parameter_jacobian @ across[..., None]), ((0, 0), (0, 1), (0, 0)))
        along = np.zeros(states.shape)
        along[:, free] = -solve_batch(_add_borders(steady, test.column, test.row), right)[:, :-1, 0] * self.scale[free]
        step = _MOORE_STEP / np.maximum(1.0, np.abs(along / self.scale).max(axis=1, keepdims=True))
        sides, offsets = np.array([1.0, -1.0])[:, None, None], _MOORE_STEP * np.eye(3, 2, -1)[:, None, None]
        values = self.window.to_parameters((positions + sides * step * across + offsets).reshape(-1, 2))
        displaced = np.tile((states + sides * step * along).reshape(2 * count, -1), (3, 1))
        rates = compute_profile_rates(self.grid, values, displaced).reshape(3, 2, count, -1) / self.scale
        matrices = evaluate_steady_equations(self.grid, values[: 2 * count], displaced[: 2 * count])[1] * self._ratios
        conditions = ((rates[:, 0] - rates[:, 1])[..., free] * test.left / (2 * step)).sum(axis=-1)
        gradient = np.zeros((count, Z + len(self.scale)))
        gradient[:, :2] = (conditions[1:] - conditions[0]).T / _MOORE_STEP
        differences = (matrices[:count] - matrices[count:])[:, free]
        gradient[:, Z:] = np.einsum("ri,rij->rj", test.left, differences) / (2 * step)
        return test.column, conditions[0], gradient


def _add_borders(matrices: Floats, column: Floats, row: Floats) -> Floats:
    bordered = np.zeros((len(matrices), matrices.shape[1] + 1, matrices.shape[1] + 1), matrices.dtype)
    bordered[:, :-1, :-1], bordered[:, :-1, -1], bordered[:, -1, :-1] = matrices, column, row
    return bordered


def _solve_bordered_test(matrices: Complexes) -> _BorderedTest:
    """The borders come from inverse iteration for singular vectors, which unlike eigenvectors suit a double root."""
    inverses = invert_perturbed(matrices)
    left = np.broadcast_to(1 + np.cos(np.arange(matrices.shape[-1])) / 2, matrices.shape[:2])[..., None]
    for _ in range(2):
        right = inverses @ left
        right /= np.abs(right).max(axis=1, keepdims=True)
        left = (right.conj().swapaxes(1, 2) @ inverses).conj().swapaxes(1, 2)
        left /= np.abs(left).max(axis=1, keepdims=True)
    column, row = _find_real_direction(left[..., 0]), _find_real_direction(right[..., 0])
    right, left = (inverses @ column[..., None])[..., 0], (row[:, None] @ inverses)[:, 0]
    value = 1 / (row * right).sum(axis=1)
    return _BorderedTest(value, right * value[:, None], left * value[:, None], column, row)


def _find_real_direction(vectors: Complexes) -> Floats:
    """The unit real vector that is nearest to a multiple of each."""
    if np.iscomplexobj(vectors):
        vectors = (vectors * np.exp(-0.5j * np.angle((vectors**2).sum(axis=1, keepdims=True)))).real
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
