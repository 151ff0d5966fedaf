"""The rightmost roots of one mode, isolated by counting the roots to the right of a moving vertical line.

The roots of a strip are solved for once it contains few. If fewer are found than counted, the strip is subdivided.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hopfline.model.kernels.laplace import compute_distributed_moments
from hopfline.model.model import MAX_COEFFICIENT
from hopfline.numerics.arrays import Complexes, Floats
from hopfline.numerics.lu import solve_batch
from hopfline.numerics.newton import CONVERGED, check_convergence, compute_weighted_error
from hopfline.runtime import limits
from hopfline.runtime.errors import InputError
from hopfline.space.labels import Mode
from hopfline.spectra.characteristic import (
    DELAYS,
    SHIFT,
    UNIFORM_SINE_ROOT,
    LinearisedSystem,
    build_mode_matrices,
    compute_delay_bounds,
    get_delays,
    get_kernel_masses,
    is_delay_distributed,
)
from hopfline.spectra.counting import MIN_PREDICTOR_WIDTH, ON_AXIS, count_roots
from hopfline.spectra.wavenumber_scales import compute_spectral_radii, compute_transitive_closure

# A real part below this fraction of the mode's resolution counts as zero.
_CRITICAL_TOLERANCE = 1e-12
# In a stiff model, the resolution is at most this multiple of the rates that determine the slowest roots.
_MAX_STIFFNESS_RATIO = 1e3
# A multiple root is less accurate than a simple one, but has at most this relative error.
_MAX_RELATIVE_MARGIN = 1e-4
# The search ends where Re(root) * delay falls below this.
_MIN_EXPONENT = -100
# A strip is solved once it contains at most this many roots more than twice the requested number.
_EXTRA_ROOT_COUNT = 4
# Two roots are equal within this relative distance.
_ROOT_TOLERANCE = 1e-9
# The absolute tolerance of a root refers to this fraction of the resolution.
_ROOT_SCALE_FRACTION = 1e-3
_MAX_ITERATIONS = 12
# A counting line is placed only between roots that are this many tolerances apart.
_MIN_SEPARATION = 1e3

# The real part of a vertical line, and the number of roots to its right.
_Line = tuple[float, int]

TOO_MANY_ROOTS_MESSAGE = (
    f"A delay is so long against the model's rates that a mode has thousands of roots near the imaginary axis "
    f"(the limit is about {limits.MAX_PHASE} for frequency times delay). Use a shorter delay or a smaller window."
)


@dataclass(frozen=True)
class ModeRoots:
    """`roots` are the rightmost first, and a repeated root is listed as often as it occurs.

    With `conjugate_pairs`, a complex pair is listed once. Otherwise they are the roots of exp(ikx) alone, and their
    conjugates belong to exp(-ikx). The counts include both waves. `unstable` is None if it could not be counted.
    """

    mode: Mode
    unstable: int | None
    critical: int
    roots: tuple[complex, ...]
    wavenumber: float = 0.0
    conjugate_pairs: bool = True


def build_characteristic_matrices(
    system: LinearisedSystem, linear: Floats, terms: Complexes, points: Complexes
) -> tuple[Complexes, Complexes]:
    """Return Delta and its derivative at one point for each row of `linear`, whose mode matrices are `terms`."""
    delays, identity = get_delays(system, linear), np.eye(terms.shape[-1])
    phases = np.exp(-delays * points[:, None])
    factors = [phases, delays * phases]
    if (is_distributed := is_delay_distributed(system) & terms.any(axis=(0, 2, 3))).any():
        moments = (compute_distributed_moments(system.kernels, linear, points, order)[0] for order in (0, 1))
        factors = [np.where(is_distributed, *pair) for pair in zip(moments, factors, strict=True)]
    sums, lags = (np.einsum("rd,rdij->rij", factor, terms) for factor in factors)
    return points[:, None, None] * identity - sums, identity + lags


@np.errstate(all="ignore")
def refine_roots(
    build_matrices: Callable[[Complexes], tuple[Complexes, Complexes]], roots: Complexes, max_iterations: int
) -> Complexes:
    """Apply Newton's method to det Delta until each root is accurate to rounding. Return the last iterates."""
    is_converged, previous_norms = np.zeros(len(roots), bool), np.full(len(roots), np.inf)
    for _ in range(max_iterations):
        steps = 1 / np.einsum("rii->r", solve_batch(*build_matrices(roots)))
        # There is no step at an exact root, nor midway between two nearly equal ones, where the derivative vanishes.
        steps[~np.isfinite(steps)] = 0.0
        roots, norms = roots - steps, compute_weighted_error(steps, roots, np.finfo(float).tiny)
        is_converged |= check_convergence(norms, previous_norms, 1e-15, 1e-12) == CONVERGED
        if is_converged.all():
            break
        previous_norms = norms
    return roots


class ModeRootFinder:
    """Finds the roots of one mode, except the artificial roots that fixing the conserved totals introduces."""

    def __init__(self, system: LinearisedSystem, linear: Floats, mode: int, artificial_roots: list[float]) -> None:
        size, width = system.species_count, system.width
        sine_roots = artificial_roots * (width // size - 1) if mode else [UNIFORM_SINE_ROOT] * (width - size)
        self.system, self.linear, self.mode = system, linear.copy(), mode
        self.artificial_roots = artificial_roots + sine_roots
        terms = build_mode_matrices(system, linear, mode)
        if (largest := np.where(np.isnan(terms), np.inf, np.abs(terms)).max()) > MAX_COEFFICIENT:
            raise InputError(
                f"The linearised equations have a coefficient of {largest:.3g}, "
                f"and the limit is {MAX_COEFFICIENT:g}. Check the coefficients and kernels, or change the units."
            )
        # Terms and delays that do not enter the determinant would only overflow far to the left.
        in_loop = compute_transitive_closure(np.any(terms, axis=0))[system.entries[:, 1], system.entries[:, 0]]
        self.linear[DELAYS + system.delay_count + np.flatnonzero(~in_loop)] = 0
        self.terms = build_mode_matrices(system, self.linear, mode)
        get_delays(system, self.linear)[~self.terms.any(axis=(1, 2))] = 0
        (gains,), (ages,) = compute_delay_bounds(system, self.linear[None])
        self.rate = float(compute_spectral_radii(np.tensordot(gains, np.abs(self.terms), 1))) or 1.0
        self.max_delay = float(ages[self.terms.any(axis=(1, 2))].max(initial=0))
        self.has_failed = False
        # Under advection the real matrices hold both exp(ikx) and exp(-ikx).
        self.has_both_waves = bool(mode) and width > size
        # In the upper half-plane: the roots that were solved for, and guesses at further ones.
        self.known_roots, self.guesses = list[complex](), list[complex]()
        self.resolution = float(np.fmin(self.rate, _MAX_STIFFNESS_RATIO * self._estimate_slow_rate()))

    def _estimate_slow_rate(self) -> float:
        """Return the sensitivity of the roots nearest zero to a relative change of all coefficients."""
        try:
            inverse = np.linalg.inv(np.tensordot(get_kernel_masses(self.system, self.linear), self.terms, 1))
        except np.linalg.LinAlgError:
            return np.inf
        with np.errstate(all="ignore"):
            return float((np.abs(inverse.T) * np.abs(self.terms)).sum() / np.abs(np.trace(inverse)))

    def _count_right_of(self, line: float, max_offset: float) -> tuple[int, float]:
        """Return the number of roots right of `line`, and the line, which moves by up to `max_offset` off a root."""
        for shift in (line + max_offset * attempt / 8 for attempt in range(8)):
            count, omegas = self._count_at(shift)
            if count != ON_AXIS:
                break
        self.guesses += (shift + 1j * omegas[:_EXTRA_ROOT_COUNT]).tolist()
        return count if count < 0 else count - sum(root > float(shift) for root in self.artificial_roots), float(shift)

    def _count_at(self, line: float) -> tuple[int, Floats]:
        """Return the count right of `line`, and the frequencies of the roots near it, nearest first."""
        slopes = np.zeros((1, 2, len(self.linear)))
        self.linear[SHIFT], slopes[0, 0, SHIFT] = line, 1.0
        result = count_roots(self.system, self.linear[None], np.zeros(1), np.array([self.mode]), slopes, np.inf)
        return int(result.counts[0]), result.near_omegas[np.argsort(result.near_distances)]

    def summarise(self, count: int, zero_count: int, multiplicity: int) -> ModeRoots:
        """Return the counts times `multiplicity`, and `count` rightmost roots. Both include `zero_count` zeros."""
        margin = _CRITICAL_TOLERANCE * self.resolution
        while True:
            unstable, nonnegative = (self._count_right_of(line, line)[0] for line in (margin, -margin))
            if ON_AXIS not in (unstable, nonnegative) or margin > _MAX_RELATIVE_MARGIN * self.rate:
                break
            margin *= 10
        if min(unstable, nonnegative) < 0:
            raise InputError(TOO_MANY_ROOTS_MESSAGE)
        roots = sorted(self.list_roots(count) + [0j] * zero_count, key=lambda root: -root.real)[:count]
        counts = multiplicity * unstable, multiplicity * (nonnegative - unstable + zero_count)
        return ModeRoots(self.mode, *counts, tuple(roots), conjugate_pairs=not self.has_both_waves)

    def list_roots(self, count: int) -> list[complex]:
        """Return up to `count` rightmost roots of exp(ikx), as `ModeRoots` lists them."""
        search_count = count
        while True:
            upper_roots = self._find_rightmost(search_count)
            if not self.has_both_waves:
                return upper_roots
            groups = ((root, len(list(copies))) for root, copies in itertools.groupby(upper_roots))
            roots = [signed for root, multiplicity in groups for signed in self._assign_signs(root, multiplicity)]
            if len(roots) >= count or len(upper_roots) < search_count:
                return roots[:count]
            search_count += count - len(roots)

    def _assign_signs(self, root: complex, multiplicity: int) -> list[complex]:
        """Return the roots of exp(ikx) among `root` and its conjugate, given its `multiplicity` for both waves."""
        if not root.imag:
            return [root] * ((multiplicity + 1) // 2)
        size, candidates = self.system.species_count, np.array([root, root.conjugate()])
        parts = self._build_matrices(candidates)
        matrices, derivatives = (part[:, :size, :size] + 1j * part[:, :size, size:] for part in parts)
        distances = np.abs(np.linalg.eigvals(np.linalg.solve(derivatives, matrices))).ravel()
        order = np.argsort(np.maximum(distances, self._compute_tolerance(root)), kind="stable")
        return candidates[order[:multiplicity] // size].tolist()

    def _find_rightmost(self, needed: int) -> list[complex]:
        roots: list[complex] = []
        right, right_count = 1.01 * self.rate, 0
        # A step of 0.7 / delay doubles the delayed terms, and with them the number of roots right of the line.
        max_step = 0.7 / self.max_delay if self.max_delay else np.inf
        left = -0.01 * min(self.rate, max_step)
        # Without a delay, there are as many roots as species.
        max_count = np.inf if self.max_delay else self.system.width - len(self.artificial_roots)
        while len(roots) < needed and not self.has_failed and right_count < max_count:
            step = min(self.rate - left, max_step)
            count, left = self._count_right_of(left, -0.01 * min(step, right - left))
            # A negative count, ON_AXIS or TOO_MANY, fails this test too.
            self.has_failed = count < right_count or left * self.max_delay < _MIN_EXPONENT
            self._isolate_roots((left, count), (right, right_count), roots, needed)
            right, right_count = left, count
            left = self._choose_line(needed - len(roots), left - step, left, left - step)
        self.has_failed &= len(roots) < needed
        return roots[:needed]

    def _isolate_roots(self, left: _Line, right: _Line, output: list[complex], needed: int) -> None:
        if left[1] == right[1] or len(output) >= needed or self.has_failed:
            return
        width, count = right[0] - left[0], left[1] - right[1]
        if count <= 2 * needed + _EXTRA_ROOT_COUNT and (roots := self._solve_strip(left[0], right[0], count)):
            output.extend(roots)
            return
        is_thin = width < 1e-7 * abs(left[0]) + 1e-11 * self.resolution
        line = self._choose_line(needed - len(output), left[0] + 0.1 * width, right[0], left[0] + 0.45 * width)
        middle_count, middle = (ON_AXIS, 0.0) if is_thin else self._count_right_of(line, 0.1 * (right[0] - line))
        if middle_count >= 0:
            self._isolate_roots((middle, middle_count), right, output, needed)
            self._isolate_roots(left, (middle, middle_count), output, needed)
        else:
            output.extend(self._solve_thin_strip(left[0], width, count))

    def _solve_strip(self, left: float, right: float, count: int) -> list[complex]:
        """Return the `count` roots of a strip, counting conjugates, or [] unless all of them are found."""
        for _ in range(count + _EXTRA_ROOT_COUNT):
            inside = [root for root in self.known_roots if left < root.real < right]
            for artificial in self.artificial_roots:
                tolerance = 10 * self._compute_tolerance(artificial)
                if left < artificial < right and (matches := [z for z in inside if abs(z - artificial) < tolerance]):
                    inside.remove(matches[0])
            if sum(2 if root.imag else 1 for root in inside) == count:
                return sorted(inside, key=lambda root: (-root.real, root.imag))
            if not self.guesses:
                break
            gaps = [abs(guess.real - (left + right) / 2) for guess in self.guesses]
            self._solve_from(self.guesses.pop(int(np.argmin(gaps))))
        return []

    def _choose_line(self, needed: int, left: float, right: float, default: float) -> float:
        """Return a line just left of `needed` known roots of a strip. A count inside a cluster is far slower."""
        for _ in range(_EXTRA_ROOT_COUNT * needed if self.system.width >= MIN_PREDICTOR_WIDTH else 0):
            if not self.guesses or len({root for root in self.known_roots if left < root.real < right}) > needed:
                break
            self._solve_from(self.guesses.pop(int(np.argmax(np.real(self.guesses)))))
        reals = np.sort([root.real for root in self.known_roots if left < root.real < right])[::-1]
        last = reals[needed - 1] if 0 < needed <= len(reals) else left
        beyond = reals[reals < last - _MIN_SEPARATION * self._compute_tolerance(right - left)]
        return float(last + beyond[0]) / 2 if len(beyond) else default

    def _compute_tolerance(self, root: complex) -> float:
        return _ROOT_TOLERANCE * (abs(root) + _ROOT_SCALE_FRACTION * self.resolution)

    def _solve_from(self, root: complex) -> None:
        """Solve for a root by successive linear problems, which converge to a multiple root too, and record it."""
        for _ in range(_MAX_ITERATIONS):
            try:
                with np.errstate(all="ignore"):
                    steps = np.linalg.eigvals(np.linalg.solve(*self._build_matrices(np.array([root]))[::-1]))[0]
            except np.linalg.LinAlgError:
                return
            targets = root - steps[np.argsort(np.abs(steps))]
            root, tolerance = complex(targets[0]), self._compute_tolerance(root)
            if check_convergence(np.abs(steps).min(), np.inf, tolerance, 0.0) == CONVERGED:
                break
        else:
            return
        multiplicity = int(np.count_nonzero(np.abs(targets - root) < tolerance))
        root = complex(root.real, abs(root.imag) if abs(root.imag) > tolerance else 0.0)
        if any(abs(root - other) <= 10 * tolerance for other in self.known_roots):
            return
        # An eigenvalue has the rounding error of the fastest rate, and a root of the determinant has far less.
        if multiplicity == 1 and abs((polished := self._polish_root(root)) - root) < tolerance:
            root = complex(polished.real, polished.imag if root.imag else 0.0)
        self.known_roots += [root] * multiplicity
        others = (complex(z.real, abs(z.imag)) for z in targets[multiplicity:][:_EXTRA_ROOT_COUNT])
        self.guesses += [z for z in others if min(abs(z - known) for known in self.known_roots) > abs(z - root) / 10]

    def _solve_thin_strip(self, left: float, width: float, count: int) -> list[complex]:
        """Return the `count` roots, counting conjugates, of a thin strip."""
        # Where counts fail, a strip can be too wide to treat its roots as equal.
        distinct, tolerance = list[complex](), min(width, _MAX_RELATIVE_MARGIN * max(self.rate, abs(left)) / 5)
        for omega in self._count_at(left - width)[1][: count + _EXTRA_ROOT_COUNT]:
            root = self._polish_root(complex(left, omega))
            root = complex(root.real, abs(root.imag) if abs(root.imag) > tolerance else 0.0)
            is_new = all(abs(root - other) > 10 * tolerance for other in distinct)
            if is_new and left - 0.01 * width <= root.real <= left + 1.01 * width:
                distinct.append(root)
        distinct.sort(key=lambda root: (-root.real, root.imag))
        weights = np.array([2 if root.imag else 1 for root in distinct], dtype=int)
        if (len(distinct) == 1 and tolerance == width) or weights.sum() == count:
            multiplicities = [count // weights.sum()] * len(distinct)
        else:
            multiplicities = [self._compute_multiplicity(root, 5 * tolerance) for root in distinct]
        self.has_failed = bool(weights @ np.array(multiplicities, dtype=int) != count)
        return [] if self.has_failed else np.repeat(distinct, multiplicities).tolist()

    def _compute_multiplicity(self, root: complex, radius: float) -> int:
        """Return the number of roots within `radius` of `root`, by the argument principle."""
        offsets = radius * np.exp(2j * np.pi * np.arange(8) / 8)
        with np.errstate(all="ignore"):
            log_derivatives = np.einsum("rii->r", solve_batch(*self._build_matrices(root + offsets)))
        return max(0, round(np.nan_to_num(np.mean(offsets * log_derivatives).real)))

    def _polish_root(self, root: complex) -> complex:
        return complex(refine_roots(self._build_matrices, np.array([root]), 60)[0])

    def _build_matrices(self, points: Complexes) -> tuple[Complexes, Complexes]:
        rows = np.zeros(len(points), int)
        return build_characteristic_matrices(self.system, self.linear[None][rows], self.terms[None][rows], points)
