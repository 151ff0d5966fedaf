"""The scale of each species, by dimensional analysis of the equations.

The terms of a sum have equal units, and the argument of a transcendental function has none. Each such constraint is
linear in the logarithms of the scales, which are fitted to all of them. The fit commutes with a change of units, so a
tolerance, an initial guess or a noise level that is proportional to the scales does not depend on the units either.
"""

import math
from functools import lru_cache

import numpy as np
import symengine as se

from hopfline.model.kernels.kernel_integrals import Density, get_radial_densities, integrate_numerically
from hopfline.model.model import Model
from hopfline.model.singularities.piecewise import get_switch, is_corner
from hopfline.model.terms import Convolution, Expr, IntegralKernel, Term, X, Y, is_constant
from hopfline.numerics.arrays import Floats

# Weight of a constraint that only fixes what the reaction terms leave undetermined. Transport terms and initial guesses
# can differ from the reaction terms by any factor.
_WEAK_WEIGHT = 1e-3
# The Huber loss is linear beyond this residual, in natural logarithms, so one negligible term does not shift the fit.
_HUBER_THRESHOLD = 1.0
_REWEIGHTING_COUNT = 8
# Scales are clipped to exp(+-this), so that products of a few of them stay finite.
_MAX_LOG_SCALE = 100.0
# A component of a state has at least this fraction of its species' scale. The rounding error of a saturated term is
# about 1e-16 of the scale, and must stay below the solvers' relative tolerance of 1e-12.
_MIN_SCALE_FRACTION = 1e-3

# The logarithm of a magnitude is an affine function of the unknowns, stored as a vector. These are the indices of the
# entries that follow the species.
_WAVENUMBER, _RATE, _CONSTANT = -3, -2, -1


def estimate_species_scales(model: Model, values: Floats | None = None) -> Floats:
    """Return a positive scale for each species at the parameter `values`, by default the model's.

    A scale that no constraint determines, as in a linear homogeneous model, is 1.
    """
    if "species scales" not in model.cache:
        model.cache["species scales"] = lru_cache(maxsize=16)(lambda row: _Constraints(model, np.array(row)).solve())
    return np.array(model.cache["species scales"](tuple((model.values if values is None else values).tolist())))


def compute_state_scales(states: Floats, species_scales: Floats) -> Floats:
    """Return the scale against which a change of each species is measured near `states`, of shape (..., species).

    It is the lower quartile of the nonzero magnitudes. A zero or saturated component takes it from `species_scales`.
    """
    scales = species_scales.copy()
    for species, column in enumerate(np.abs(np.atleast_2d(states)).T):
        if column.any():
            quartile = np.quantile(column[column != 0], 0.25, method="lower")
            scales[species] = max(quartile, _MIN_SCALE_FRACTION * species_scales[species])
    return scales


class _Constraints:
    """The weighted linear constraints on the log scales. A log magnitude of None stands for a term that is zero."""

    def __init__(self, model: Model, values: Floats) -> None:
        self._model, self._values = model, values
        self._basis = np.eye(len(model.species) + 3)
        self._magnitudes: dict[Expr, Floats | None] = {}
        self._rows: list[Floats] = []
        self._weights: list[float] = []

    def solve(self) -> Floats:
        """Return the species' scales, by iteratively reweighted least squares."""
        self._add_model()
        rows, weights = np.reshape(self._rows, (-1, len(self._basis))), np.array(self._weights)
        robust_weights = weights
        for _ in range(_REWEIGHTING_COUNT):
            weighted = rows * robust_weights[:, None]
            solution = np.linalg.lstsq(weighted[:, :_CONSTANT], -weighted[:, _CONSTANT], rcond=1e-9)[0]
            residuals = rows[:, :_CONSTANT] @ solution + rows[:, _CONSTANT]
            robust_weights = weights / np.sqrt(np.maximum(np.abs(residuals) / _HUBER_THRESHOLD, 1))
        return np.exp(np.clip(solution[: len(self._model.species)], -_MAX_LOG_SCALE, _MAX_LOG_SCALE))

    def _add_model(self) -> None:
        model = self._model
        if (length := self._compute_magnitude(X)) is not None:
            self._add_row(self._basis[_WAVENUMBER] + length, _WEAK_WEIGHT)
        for species, name in enumerate(model.species):
            unit = self._basis[species]
            if (equation := self._compute_magnitude(model.equations[species])) is not None:
                self._add_row(equation - unit - self._basis[_RATE])
            if name in model.guess and (guess := self._compute_magnitude(model.guess[name])) is not None:
                self._add_row(guess - unit, _WEAK_WEIGHT)
            for condition in filter(None, model.boundaries[species]):
                value, slope, constant = map(self._compute_magnitude, condition)
                if constant is not None and value is not None:
                    self._add_row(value + unit - constant)
                elif constant is not None and slope is not None:
                    self._add_row(slope + unit + self._basis[_WAVENUMBER] - constant)

    def _add_row(self, row: Floats, weight: float = 1.0) -> None:
        self._rows.append(row)
        self._weights.append(_WEAK_WEIGHT if row[_WAVENUMBER] else weight)

    def _compute_magnitude(self, expression: Expr) -> Floats | None:
        """Return the log magnitude of `expression`, and add the constraints that its subexpressions imply."""
        if expression not in self._magnitudes:
            self._magnitudes[expression] = self._visit_expression(expression)
        return self._magnitudes[expression]

    def _visit_expression(self, expression: Expr) -> Floats | None:
        if expression in self._model.terms:
            return self._visit_term(self._model.terms[expression])
        if expression in (X, Y):
            return None if self._model.length is None else self._compute_magnitude(self._model.length)
        if expression.is_Add:
            return self._balance_summands(expression.args)
        if expression.is_Mul:
            return _multiply_magnitudes([self._compute_magnitude(factor) for factor in expression.args])
        if is_constant(expression):
            return self._convert_number(self._evaluate_constant(expression))
        if isinstance(expression, se.Piecewise):
            first, condition, second = expression.args[:3]
            if not is_corner(condition):
                return self._compute_magnitude(second)
            self._compute_magnitude(get_switch(condition))
            return self._balance_summands((first, second))
        if expression.is_Pow and is_constant(expression.args[1]):
            base, exponent = self._compute_magnitude(expression.args[0]), self._evaluate_constant(expression.args[1])
            return None if base is None or not math.isfinite(exponent) else exponent * base
        for argument in expression.args:
            if (magnitude := self._compute_magnitude(argument)) is not None and magnitude[:_CONSTANT].any():
                self._add_row(magnitude)
        return self._convert_number(1.0)

    def _visit_term(self, term: Term) -> Floats | None:
        model, action = self._model, self._model.operators[term.operator]
        index = term.species - len(model.species)
        operand = self._basis[term.species] if index < 0 else self._compute_magnitude(model.integrands[index])
        factors = [operand, action.order * self._basis[_WAVENUMBER]]
        if distribution := model.distributed_delays[term.delay]:
            factors.append(self._integrate_kernel([Density(*distribution)]))
        if isinstance(action.integral, Convolution):
            factors.append(self._integrate_kernel(get_radial_densities(action.integral, model.shape.dimension)))
        elif isinstance(action.integral, IntegralKernel):
            factors.append(self._compute_magnitude(action.integral.weight * X))
        return _multiply_magnitudes(factors)

    def _balance_summands(self, summands: tuple[Expr, ...]) -> Floats | None:
        """Constrain the summands to one magnitude, and return it. Transport terms count only if there is no other."""
        magnitudes = [magnitude for magnitude in map(self._compute_magnitude, summands) if magnitude is not None]
        constants = [magnitude for magnitude in magnitudes if not magnitude[:_CONSTANT].any()]
        magnitudes = [magnitude for magnitude in magnitudes if magnitude[:_CONSTANT].any()]
        if constants:
            magnitudes.append(max(constants, key=lambda magnitude: magnitude[_CONSTANT]))
        if not magnitudes:
            return None
        mean = np.mean([magnitude for magnitude in magnitudes if not magnitude[_WAVENUMBER]] or magnitudes, axis=0)
        for magnitude in magnitudes:
            self._add_row(magnitude - mean)
        return np.asarray(mean)

    def _integrate_kernel(self, kernels: list[Density]) -> Floats | None:
        symbols = self._model.parameter_symbols
        return self._convert_number(sum(integrate_numerically(kernel, symbols, self._values)[1] for kernel in kernels))

    def _evaluate_constant(self, expression: Expr) -> float:
        return float(self._model.evaluate([expression], self._values)[0])

    def _convert_number(self, value: float) -> Floats | None:
        return math.log(abs(value)) * self._basis[_CONSTANT] if value and math.isfinite(value) else None


def _multiply_magnitudes(factors: list[Floats | None]) -> Floats | None:
    return None if any(factor is None for factor in factors) else np.array(factors).sum(axis=0)


def convert_max_magnitude(magnitudes: Floats, species_scales: Floats) -> Floats:
    """Return the largest of the species' `magnitudes`, in the units of each species."""
    return species_scales * (magnitudes / species_scales).max()
