"""Orbits in a subspace in which some species are absent, and the orbits of densities that enter or leave it.

The equations keep such species at zero, like a symmetry. So they are held at exactly zero along a branch, a branch on
which a density vanishes ends there, and in a model of densities only the positive side of an invasion is continued.
"""

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import symengine as se

from hopfline.continuation.problem import BranchNode, BranchSeed
from hopfline.model.model import Model, cache_on_model
from hopfline.model.scales import convert_max_magnitude, estimate_species_scales
from hopfline.model.singularities.piecewise import simplify_pieces
from hopfline.model.terms import make_parameter_symbol
from hopfline.numerics.arrays import Floats
from hopfline.results.state import State

# A species is zero up to rounding below this fraction of the largest, in units of their scales.
_ROUNDING_FRACTION = 1e-12
# A density in space may be negative by this fraction of its maximum, as at a Dirichlet boundary.
_MAX_UNDERSHOOT = 1e-3
# An absent species invades at a branch point if it has this fraction of the new tangent's largest entry.
_MIN_INVADING_FRACTION = 1e-3
# A density that is stored as a logarithm has vanished when the window position is this close to its limit.
_POSITION_TOLERANCE = 1e-5
# The logarithm of the period may be this many times further from its limit.
_PERIOD_TOLERANCE_FACTOR = 10
# A branch ends where a density is zero if its extrapolated last step reduces that below this fraction.
_MAX_REMAINING_FRACTION = 0.35


class SpeciesRoles(NamedTuple):
    """The species that are `absent` on a branch, and the positive `densities` that can vanish from its orbit."""

    absent: tuple[int, ...] = ()
    densities: tuple[int, ...] = ()


def find_invariant_species(model: Model, varying: Collection[str], candidates: Iterable[int]) -> tuple[int, ...]:
    """Return the largest subset of `candidates` that stays zero, whatever the other species and `varying` are."""
    zero_parameters = tuple(name for name, value in model.parameters.items() if not value and name not in varying)
    return _find_invariant_species(model, zero_parameters, tuple(candidates))


@cache_on_model
def _find_invariant_species(
    model: Model, zero_parameters: tuple[str, ...], species: tuple[int, ...]
) -> tuple[int, ...]:
    """The test is symbolic, since a term such as max(u - 1, 0) is zero on only a part of a branch."""
    zero = se.Integer(0)
    zeros = {make_parameter_symbol(name): zero for name in zero_parameters}
    zeros |= {symbol: zero for symbol, term in model.terms.items() if term.species in species}
    for index, integrand in enumerate(model.integrands, len(model.species)):
        if integrand.xreplace(zeros) == 0:
            zeros |= {symbol: zero for symbol, term in model.terms.items() if term.species == index}

    def stays_zero(index: int) -> bool:
        parts = model.equations[index], *(condition.constant for condition in filter(None, model.boundaries[index]))
        return all(simplify_pieces(se.sympify(part).xreplace(zeros)).is_zero for part in parts)

    invariant = tuple(filter(stays_zero, species))
    return species if invariant == species else _find_invariant_species(model, zero_parameters, invariant)


def classify_species(model: Model, varying: Collection[str], ranges: Floats, changes: Floats) -> SpeciesRoles:
    """Classify the species of an orbit with `ranges`. Along the branch they first change in proportion to `changes`."""
    scales, magnitudes = estimate_species_scales(model), np.abs(ranges).max(axis=1)
    is_zero = magnitudes <= _ROUNDING_FRACTION * convert_max_magnitude(magnitudes, scales)
    is_zero &= changes <= _ROUNDING_FRACTION * convert_max_magnitude(changes, scales)
    absent = find_invariant_species(model, varying, np.flatnonzero(is_zero).tolist())
    positive = np.flatnonzero((ranges[:, 0] > -_MAX_UNDERSHOOT * ranges[:, 1]) & ~is_zero).tolist()
    invariant = set(find_invariant_species(model, varying, sorted({*absent, *positive})))
    # An orbit must remain in the subspace, and without a delay that needs two species.
    missing_count = (1 if len(model.delays) > 1 else 2) - (len(ranges) - len(invariant))
    densities = set[int]()
    for remaining in itertools.combinations(invariant - set(absent), max(missing_count, 0)):
        densities.update(find_invariant_species(model, varying, sorted(invariant - set(remaining))))
    return SpeciesRoles(absent, tuple(sorted(densities - set(absent))))


def release_invading_species(seed: BranchSeed) -> BranchSeed:
    """Return the seed of a bifurcating branch, without the species that are absent only from its parent."""
    problem: Any = seed.problem
    (absent, densities), window = problem.roles, problem.window
    if not absent:
        return seed
    tangent = seed.tangent.copy()
    changes = problem.get_profile(tangent)
    is_unchanged = np.abs(changes).max(axis=(0, 2)) < _MIN_INVADING_FRACTION * np.abs(changes).max()
    remaining = find_invariant_species(window.equations, window.names, filter(is_unchanged.__getitem__, absent))
    changes[:, remaining] = 0.0
    invading = [species for species in absent if not is_unchanged[species]]
    values = changes[:, invading] @ problem.grid.transforms.operators[0]
    sign = np.sign(values.sum())
    minima, maxima = problem.compute_ranges(seed.vector).T
    # Beside a species that takes negative values, an invading one may be a signed amplitude too.
    is_density = invading and np.delete(minima >= -_MAX_UNDERSHOOT * np.abs(maxima), absent).all()
    if is_density and (sign * values).min() > -_MAX_UNDERSHOOT * np.abs(values).max():
        seed, tangent, densities = seed._replace(is_bidirectional=False), sign * tangent, (*densities, *invading)
    return seed._replace(problem=replace(problem, roles=SpeciesRoles(remaining, densities)), tangent=tangent)


def compute_density_parts(problem: Any, vector: Floats) -> list[Floats]:
    """Return each density as an asymmetry. A logarithm never reaches zero, so `find_vanished_logarithms` tests it."""
    if not problem.roles.densities:
        return []
    profile, roots = problem.get_profile(vector), np.sqrt(problem.layout.mesh.weights)[:, None]
    return [
        roots * profile[:, species] * (species not in problem.layout.logarithmic) for species in problem.roles.densities
    ]


def measure_densities(problem: Any, first: Floats, second: Floats) -> list[tuple[float, float, float]]:
    """Return the inner products of those asymmetries, as `Problem.measure_asymmetries` does."""
    pairs = zip(compute_density_parts(problem, first), compute_density_parts(problem, second), strict=True)
    return [(float(np.vdot(a, a)), float(np.vdot(a, b)), float(np.vdot(b, b))) for a, b in pairs]


def find_vanished_logarithms(problem: Any, tangent: Floats) -> list[int]:
    """Return the densities whose logarithms fall at all phases along `tangent`, while all else has converged.

    The distance of the position from its limit is proportional to the density, and so equals its derivative by the
    logarithm.
    """
    period_rate, *position_rates = np.abs(tangent[-1 - problem.axes :]).tolist()
    min_rate = max(period_rate / _PERIOD_TOLERANCE_FACTOR, *position_rates) / _POSITION_TOLERANCE
    layout, candidates = problem.layout, set(problem.roles.densities) & set(problem.layout.logarithmic)
    return [
        index for index in candidates if -layout.scales[index] * problem.get_profile(tangent)[:, index].max() > min_rate
    ]


def build_subspace_state(last: BranchNode, states: Sequence[State]) -> State | None:
    """Return a guess for an orbit of the subspace in which a branch ends at `last`, or None if no density vanishes.

    `states` are the last and the one before it. The guess has the latter's parameter value, to avoid the branch point.
    """
    problem: Any = last.problem
    roles = getattr(problem, "roles", SpeciesRoles())
    if not roles.densities:
        return None
    end, before = (np.abs(state.ranges).max(axis=1) for state in states)
    vanished = [species for species in roles.densities if end[species] < _MAX_REMAINING_FRACTION * before[species]]
    for sign in (1, -1) if last.spectrum.exponents else ():
        vanished += find_vanished_logarithms(problem, sign * last.tangent)
    if not vanished:
        return None
    coefficients, ranges = states[0].coefficients.copy(), states[0].ranges.copy()
    coefficients[:, vanished], ranges[vanished] = 0.0, 0.0
    return replace(states[0], at=states[1].at, coefficients=coefficients, ranges=ranges, unstable=None)
