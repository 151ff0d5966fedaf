"""The homological equation, for any critical roots and modes and to any order.

On the centre manifold U(t + s, x) = U* + sum over waves of z^powers exp(i k x) exp(i omega s) h(s), where omega is the
frequency of the monomial and h is a polynomial. Its coefficients of s, s^2, ... follow from the normal form's terms of
lower degree, and h(0) from one solve with Delta_k(i omega). Where that matrix is singular, the condition for a solution
gives a coefficient of the normal form. Each quantity is computed when it is first needed, and once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hopfline.model.kernels.convolutions import is_odd
from hopfline.normal_forms import monomials
from hopfline.normal_forms.jet import Jet
from hopfline.normal_forms.monomials import MonomialWave, Powers, Roots, Vector
from hopfline.numerics.arrays import Complexes, Floats

Polynomial = list[Complexes]
Method = TypeVar("Method", bound=Callable[..., Any])

_ZERO_COMPONENT_TOLERANCE = 1e-9


def _memoize(method: Method) -> Method:
    """Cache results in the instance, so that they are freed with it."""

    @functools.wraps(method)
    def call_cached(self: Any, *arguments: Any) -> Any:
        key = (method, *arguments)
        if key not in self.cache:
            self.cache[key] = method(self, *arguments)
        return self.cache[key]

    return call_cached  # type: ignore[return-value]


class CriticalVectors(NamedTuple):
    """A root's null vector q and the waves h of its coordinates.

    A term of its equation with coefficient 1 adds `column` to the homological equation, and `left` . `column` = 1.
    """

    vector: Complexes
    waves: list[Polynomial]
    column: Complexes
    left: Complexes


class _Harmonic:
    """The linear equations on the waves exp(i k x + i omega t) h(s) of one frequency and wavevector."""

    def __init__(self, jet: Jet, omega: Floats, wavevector: Floats, is_uniform: bool) -> None:
        self.jet, self.omega, self.wavevector = jet.specialize_to_wave(omega, is_uniform), omega, wavevector
        self.cache: dict[tuple[Any, ...], Any] = {}

    @_memoize
    def _compute_factors(self, power: int) -> Complexes:
        return self.jet.compute_factors(self.omega, self.wavevector, power)

    @functools.cached_property
    def matrix(self) -> Complexes:
        return self.jet.build_characteristic_matrix(self.omega, self._compute_factors(0))

    def evaluate_terms(self, polynomial: Polynomial) -> Complexes:
        parts = [self.jet.evaluate_terms(part, self._compute_factors(power)) for power, part in enumerate(polynomial)]
        return sum(parts[1:], start=parts[0])

    def compute_residual(self, polynomial: Polynomial) -> Complexes:
        """Return the residual of a wave with h(0) = 0."""
        return self.jet.mass_diagonal * polynomial[1] - self.jet.apply_derivative(1, self.evaluate_terms(polynomial))

    def differentiate(self, name: str, vector: Complexes) -> Complexes:
        return self.jet.differentiate_linear_part(name, vector, self.omega, self.wavevector)

    def solve_bordered(self, column: Complexes, row: Complexes, rhs: Complexes) -> Complexes:
        """Return x with `row` . x = 0 such that `matrix` x differs from `rhs` by a multiple of `column`."""
        zero, wider = np.zeros((1, rhs.shape[1])), np.concatenate([self.matrix, column[:, None]], axis=1)
        bordered = np.concatenate([wider, np.concatenate([row, zero])[None]])
        return self.jet.solve(bordered, np.concatenate([rhs, zero]))[:-1]


class CenterManifoldExpansion:
    """The centre manifold and the normal form at a batch of points.

    `mode_units` (units, 2, points) and `frequency_units` (units, points) turn the integer vectors of `roots` into
    wavevectors and frequencies.
    """

    def __init__(self, jet: Jet, roots: Roots, mode_units: Floats, frequency_units: Floats) -> None:
        self.jet, self.roots = jet, roots
        self._mode_units, self._frequency_units = mode_units, frequency_units
        actions = (jet.model.operators[term.operator] for term in jet.model.terms.values())
        self._parity = np.array([[-1.0 if is_odd(action, 1) else 1.0] for action in actions])
        # If all modes are cosines in x, a wave and its reflection have the same vector.
        self._is_even = all(root.x_entry_count == len(root.mode) for root in roots)
        self._constant_wave = MonomialWave(monomials.build_monomial(len(roots)), (0,) * len(mode_units))
        self.cache: dict[tuple[Any, ...], Any] = {}

    @_memoize
    def compute_coefficient(self, j: int, powers: Powers) -> Complexes:
        """Return the coefficient of a resonant or nearly resonant monomial in the equation of root `j`."""
        return self._project(j, self._compute_forcing(MonomialWave(powers, self.roots[j].mode)))

    def list_computed_vectors(self) -> list[Complexes]:
        """Return the vectors h(0) that have been computed so far."""
        return [value[0] for (method, *_), value in self.cache.items() if method.__name__ == "_solve_wave"]

    def compute_coefficient_bound(self, j: int, powers: Powers) -> Floats:
        """Return the magnitude that the coefficient would have without cancellation."""
        magnitudes = self._sum_nonlinear_terms(MonomialWave(powers, self.roots[j].mode), absolute=True)
        return _dot(np.abs(self.compute_critical_vectors(j).left), magnitudes.real)

    @_memoize
    def compute_critical_vectors(self, j: int) -> CriticalVectors:
        root = self.roots[j]
        harmonic = self._get_harmonic(root.frequency, root.mode)
        vector, left = self.jet.compute_null_vectors(harmonic.matrix)
        waves = [[vector / len(root.waves)]]
        if root.is_double_zero:
            secular = _integrate_polynomial(waves[0])
            column, rhs = left.conj() * self.jet.scales**2, -harmonic.compute_residual(secular)
            waves.append([harmonic.solve_bordered(column, self._compute_dual(vector), rhs), *secular[1:]])
        column = harmonic.compute_residual(_integrate_polynomial(waves[-1]))
        return CriticalVectors(vector, waves, column, left / _dot(left, column))

    def compute_eigenvector(self, j: int) -> Complexes:
        return self.jet.drop_integrands(self.compute_critical_vectors(j).vector)

    def compute_root_derivative(self, j: int, name: str) -> Complexes:
        """Return the derivative of the simple root `j` with respect to parameter `name`, along the equilibrium."""
        wave = MonomialWave(monomials.build_monomial(len(self.roots), 2 * j), self.roots[j].mode)
        harmonic, terms = self._get_wave_harmonic(wave), self._compute_wave_terms(wave)
        change = harmonic.differentiate(name, self.compute_critical_vectors(j).waves[0][0])
        return self._project(j, change + harmonic.jet.apply_bilinear_form(terms, self._compute_sensitivity_terms(name)))

    @_memoize
    def compute_parameter_derivative(self, name: str) -> Floats:
        """Return the partial derivative of the steady-state equations with respect to parameter `name`."""
        return self._steady.jet.differentiate_rhs(name)

    def compute_constant_term(self, j: int, name: str) -> Floats:
        """Return the coefficient of dp in the equation of a zero root of mode 0."""
        return self._project(j, self.compute_parameter_derivative(name)).real

    def compute_second_order_constant(self, j: int, name: str) -> Floats:
        """Return the coefficient of dp^2 in the equation of a simple zero root of mode 0, if that of dp vanishes."""
        jet, shift = self._steady.jet, self._compute_sensitivity_terms(name)
        change = (jet.differentiate_rhs(name, 2) + jet.apply_bilinear_form(shift, shift)) / 2
        return self._project(j, change + self._steady.differentiate(name, self._compute_state_sensitivity(name))).real

    def _project(self, j: int, forcing: Complexes) -> Complexes:
        return _dot(self.compute_critical_vectors(j).left, forcing)

    @_memoize
    def _compute_sensitivity_terms(self, name: str) -> Complexes:
        return self._steady.evaluate_terms([self._compute_state_sensitivity(name)])

    @_memoize
    def _compute_state_sensitivity(self, name: str) -> Complexes:
        """Return the derivative of the equilibrium with respect to parameter `name`.

        A zero root of mode 0 leaves a multiple of q undetermined. The species with the largest relative component in q
        is then fixed.
        """
        derivative = self.compute_parameter_derivative(name)
        if (j := monomials.find_resonant_root(self.roots, self._constant_wave)) is None:
            return self.jet.solve(self._steady.matrix, derivative) if derivative.any() else derivative
        shift, vector = self._solve_resonant(j, derivative), self.compute_critical_vectors(j).vector
        components = np.abs(vector) / self.jet.scales
        is_nonzero = components > _ZERO_COMPONENT_TOLERANCE * components.max(axis=0)
        fixed_index = np.where(is_nonzero, np.abs(vector / self.jet.sizes), 0).argmax(axis=0)[None]
        return shift - vector * np.take_along_axis(shift / vector, fixed_index, axis=0)

    @_memoize
    def _get_harmonic(self, frequency: Vector, mode: Vector) -> _Harmonic:
        omega, wavevector = np.dot(frequency, self._frequency_units), np.tensordot(mode, self._mode_units, 1)
        return _Harmonic(self.jet, omega, wavevector, is_uniform=not any(mode))

    def _get_wave_harmonic(self, wave: MonomialWave) -> _Harmonic:
        return self._get_harmonic(monomials.compute_frequency(self.roots, wave.powers), wave.mode)

    @property
    def _steady(self) -> _Harmonic:
        return self._get_wave_harmonic(self._constant_wave)

    @_memoize
    def _compute_wave_terms(self, wave: MonomialWave) -> Complexes:
        if self._is_even and monomials.is_negative(wave.mode):
            return self._parity * self._compute_wave_terms(wave.reflect())
        if other := monomials.find_conjugate_representative(self.roots, wave):
            return self._compute_wave_terms(other).conj()
        return self._get_wave_harmonic(wave).evaluate_terms(self._solve_wave(wave))

    @_memoize
    def _compute_products(self, wave: MonomialWave, degree: int) -> Complexes:
        """Return the component along `wave` of each product of `degree` terms."""
        if degree == 1:
            return self._compute_wave_terms(wave)
        _, parent, last = self.jet.products[degree]
        total = np.zeros((len(last), *self.jet.term_shape), complex)
        for first, second in monomials.list_factorizations(self.roots, wave, degree) if len(last) else ():
            part = self._compute_products(first, degree - 1)[parent]
            part *= self._compute_wave_terms(second)[last]
            total += part
        return total

    def _sum_nonlinear_terms(self, wave: MonomialWave, absolute: bool = False) -> Complexes:
        jet, degrees = self._get_wave_harmonic(wave).jet, range(2, sum(wave.powers) + 1)
        first, *rest = (jet.apply_derivative(n, self._compute_products(wave, n), absolute) for n in degrees)
        return sum(rest, first)

    @_memoize
    def _compute_secular_part(self, wave: MonomialWave) -> Polynomial:
        """Return the part of h that the lower-degree terms of the normal form determine."""
        slope: Polynomial = []
        for source, weight, j, powers, is_conjugate in monomials.list_couplings(self.roots, wave):
            factor = np.ones(1) if powers is None else self.compute_coefficient(j, powers)
            factor = weight * (factor.conj() if is_conjugate else factor)
            slope = _add_polynomials(slope, [factor * part for part in self._solve_wave(source)])
        return _integrate_polynomial(slope) if slope else []

    @_memoize
    def _compute_forcing(self, wave: MonomialWave) -> Complexes:
        """Return the right-hand side of Delta h(0) + coefficient * column = forcing."""
        total, secular = self._sum_nonlinear_terms(wave), self._compute_secular_part(wave)
        return total - self._get_wave_harmonic(wave).compute_residual(secular) if secular else total

    @_memoize
    def _solve_wave(self, wave: MonomialWave) -> Polynomial:
        """Return the polynomial h of `wave`."""
        if self._is_even and monomials.is_negative(wave.mode):
            return self._solve_wave(wave.reflect())
        if other := monomials.find_conjugate_representative(self.roots, wave):
            return [part.conj() for part in self._solve_wave(other)]
        if sum(wave.powers) == 1:
            root, second = divmod(wave.powers.index(1), 2)
            return self.compute_critical_vectors(root).waves[second]
        forcing, secular = self._compute_forcing(wave), self._compute_secular_part(wave)
        if (j := monomials.find_resonant_root(self.roots, wave)) is None:
            return [self.jet.solve(self._get_wave_harmonic(wave).matrix, forcing), *secular[1:]]
        integral = _integrate_polynomial(self.compute_critical_vectors(j).waves[-1])
        resonant_part = [self.compute_coefficient(j, wave.powers) * part for part in integral]
        return [self._solve_resonant(j, forcing), *_add_polynomials(secular, resonant_part)[1:]]

    def _solve_resonant(self, j: int, forcing: Complexes) -> Complexes:
        """Return h(0) normalised by p . h(0) = 0, or by conj(q) . h(0) = 0 where p . q may vanish."""
        root, (vector, _, column, left) = self.roots[j], self.compute_critical_vectors(j)
        has_overlap = np.abs(_dot(left, vector)) > 1e-3 * _dot(np.abs(left), np.abs(vector))
        row = np.where(has_overlap & (not root.is_double_zero), left, self._compute_dual(vector))
        return self._get_harmonic(root.frequency, root.mode).solve_bordered(column, row, forcing)

    def _compute_dual(self, vector: Complexes) -> Complexes:
        """Return the row whose product with x is the inner product of `vector` and x, in the species' scales."""
        return vector.conj() / self.jet.scales**2


def _dot(first: Complexes, second: Complexes) -> Complexes:
    return (first * second).sum(axis=0)


def _integrate_polynomial(polynomial: Polynomial) -> Polynomial:
    return [np.zeros_like(polynomial[0]), *(part / (power + 1) for power, part in enumerate(polynomial))]


def _add_polynomials(first: Polynomial, second: Polynomial) -> Polynomial:
    shorter, longer = sorted((first, second), key=len)
    return [a + b for a, b in zip(shorter, longer, strict=False)] + longer[len(shorter) :]
