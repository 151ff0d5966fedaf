"""The dispersion relation of constant states: roots as functions of the wavenumber, and their maxima."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hopfline.model.model import Model
from hopfline.numerics.arrays import Bools, Complexes, Floats
from hopfline.numerics.newton import CONVERGED, check_convergence
from hopfline.space.symbols import UNIT_X_INDEX, UNIT_Y_INDEX
from hopfline.spectra.characteristic import build_mode_matrices, linearise_waves
from hopfline.spectra.isolation import ModeRootFinder, build_characteristic_matrices, refine_roots
from hopfline.spectra.relaxed import get_fixed_totals

# Relative finite-difference step in the wavenumber.
_DIFFERENCE_STEP = 2e-5
# Limit on the relative change of the wavenumber in one iteration.
_MAX_RELATIVE_STEP = 0.08
_MAX_ITERATIONS = 6
# Relative tolerance of the wavenumber of a maximum.
_TOLERANCE = 1e-10


class DispersionRelation:
    """The linearisations at rows of parameter values and states. Wavenumber 0 is the uniform mode, and stays fixed.

    In the rows flagged by `by_determinant`, -det Delta(0) replaces a real root. It has the same zeros, and is smooth
    where that root is double.
    """

    def __init__(self, model: Model, values: Floats, states: Floats, by_determinant: Bools | bool = False) -> None:
        (self.system, self.linear), self.by_determinant = linearise_waves(model, values, states), by_determinant

    def find_roots(self, wavenumbers: Floats, guesses: Complexes) -> Complexes:
        """Return the root of each row to which Newton's method converges from its guess."""
        system, linear, size = self.system, self.linear.copy(), self.system.species_count
        linear[:, UNIT_X_INDEX], linear[:, UNIT_Y_INDEX] = wavenumbers**2, 0.0
        terms = build_mode_matrices(system, linear, 1)
        if not wavenumbers.all():
            terms = np.where((wavenumbers > 0)[:, None, None, None], terms, build_mode_matrices(system, linear, 0))
        wave_matrices = [terms]
        if system.width > size:
            # With advection the real matrices hold exp(ikx) and exp(-ikx), whose roots coincide at zero frequency.
            wave_matrices = [terms[..., :size, :size] + sign * terms[..., size:, :size] for sign in (1j, -1j)]
        builders = [partial(build_characteristic_matrices, system, linear, matrices) for matrices in wave_matrices]
        guesses = np.where(self.by_determinant, 0j, guesses)
        candidates = np.array([refine_roots(build, guesses, _MAX_ITERATIONS) for build in builders])
        nearest = np.nan_to_num(np.abs(candidates - guesses), nan=np.inf).argmin(axis=0)
        roots = candidates[nearest, np.arange(len(guesses))]
        if not np.any(self.by_determinant):
            return roots
        return np.where(self.by_determinant, -np.linalg.det(np.nan_to_num(builders[0](0 * guesses)[0])).real, roots)

    def find_maxima(self, wavenumbers: Floats, guesses: Complexes) -> tuple[Floats, Complexes]:
        """Return the nearest local maximum in k of each root's real part, and the root there."""
        roots, h, previous_norms = self.find_roots(wavenumbers, guesses), _DIFFERENCE_STEP, np.inf
        for _ in range(_MAX_ITERATIONS):
            below, above = (self.find_roots(wavenumbers * factor, roots).real for factor in (1 - h, 1 + h))
            slope, curvature = (above - below) / (2 * h), (above + below - 2 * roots.real) / h**2
            steps = np.divide(-slope, curvature, out=np.sign(np.nan_to_num(slope)), where=curvature < 0)
            wavenumbers = wavenumbers * (1 + np.clip(steps, -_MAX_RELATIVE_STEP, _MAX_RELATIVE_STEP))
            roots = self.find_roots(wavenumbers, roots)
            if np.all(check_convergence(np.abs(steps), previous_norms, _TOLERANCE, 0.0) == CONVERGED):
                break
            previous_norms = np.abs(steps)
        return wavenumbers, roots


def build_leading_root_function(model: Model, state: Floats) -> Callable[[float], complex]:
    """Return k -> rightmost root of the wave exp(ikx), on which means do not act. It is nan where none is found."""
    system, (linear,) = linearise_waves(model, model.values[None], state[None])
    artificial_roots = [-total.rate for total in get_fixed_totals(model) if total.law.is_local]

    def find_leading_root(wavenumber: float) -> complex:
        linear[[UNIT_X_INDEX, UNIT_Y_INDEX]] = wavenumber**2, 0.0
        return next(iter(ModeRootFinder(system, linear, 1, artificial_roots).list_roots(1)), complex(np.nan, np.nan))

    return find_leading_root
