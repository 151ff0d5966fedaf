"""The distance between two patterns or orbits, and the rule for their equality.

It is the sum of the differences of the logarithms of the periods, of the ranges, and of the profiles. The last is
minimized over the phase and the symmetries of the domain and the model. So symmetric images are equal, unless their
ranges differ: a result lists those separately, as it does the equilibria from which they bifurcate.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hopfline.continuation.window import Window
from hopfline.model.model import Model, cache_on_model
from hopfline.numerics.arrays import Floats, Ints
from hopfline.numerics.bracketing import find_minimum
from hopfline.results.state import State
from hopfline.space.discretization.grid import Discretization
from hopfline.space.domain import get_domain
from hopfline.space.labels import split_mode

# Bounds the error of a solved state in this distance. It is ten times the solver's default tolerance.
STATE_ERROR = 1e-3
# Bounds the distance of a curve from the segment between two of its states, which may be extrapolated.
_SEGMENT_ERROR = 0.02
# Allows all signed permutations of five species, or permutations of seven. Images under an untested symmetry differ.
_MAX_SYMMETRY_CANDIDATES = 5040
# The number of phases at which trial shifts of an orbit are compared, before the best are refined.
_COARSE_PHASE_COUNT = 32
# The tolerance of the best shift, as a fraction of the two intervals that contain it.
_SHIFT_TOLERANCE = 1e-6
# The quadrature on one mesh can miss or overweight a front of the other.
_VARIATION_SAFETY_FACTOR = 2.0


def are_states_equal(model: Model, first: State, second: State) -> bool:
    """Return whether the distance is within the states' errors."""
    error = 2 * STATE_ERROR
    return compute_state_distance(model, first, second, max_distance=error) <= error


def is_state_between(model: Model, first: State, state: State, last: State, scales: Floats | None = None) -> bool:
    """Return whether `state` lies on the segment between two consecutive states of a curve, within its error."""
    scales = compute_branch_scales([first, state, last]) if scales is None else scales
    measure = functools.partial(compute_state_distance, model, scales=scales)
    max_length = measure(first, last) + 2 * _SEGMENT_ERROR
    return sum(measure(state, end, max_distance=max_length) for end in (first, last)) <= max_length


def are_ranges_equal(first: Floats, second: Floats, species_scales: Floats, extra_error: float = 0.0) -> bool:
    """Compare the ranges (species, 2) of steady states, such as a run's end, whose errors scale with their values."""
    # An absent species is measured against a hundredth of its scale.
    scales = np.maximum(np.abs([first, second]).max(axis=(0, 2)), 0.01 * species_scales)
    return measure_range_distance(first, second, scales) <= 2 * STATE_ERROR + extra_error


def are_mirror_images(window: Window, origin: State, first: State, second: State) -> bool:
    """Return whether a symmetry exchanges two states that lie on opposite sides of the branch point `origin`."""
    # Without such a symmetry, they are about twice as far from each other as from the origin.
    if measure_offset(window, first, second) > measure_offset(window, first, origin) / 2 + STATE_ERROR / 10:
        return False
    scales = compute_branch_scales([origin, first, second])
    distance, step = (_compute_profile_distance(window.model, first, other, scales) for other in (second, origin))
    return distance < step / 4


def find_best_aligned(window: Window, origin: State, state: State, candidates: Sequence[State]) -> int:
    """Return the index of the candidate whose direction from `origin` is nearest to that of `state`."""
    scales = compute_branch_scales([origin, state, *candidates])

    def measure(first: State, second: State) -> float:
        return measure_offset(window, first, second) + _compute_profile_distance(window.model, first, second, scales)

    radius = measure(origin, state)
    radii, gaps = np.array([(measure(origin, other), measure(state, other)) for other in candidates]).T
    # The triangle inequality is tight for two states in the same direction.
    return int(np.argmin((gaps - np.abs(radii - radius)) / np.maximum(np.minimum(radii, radius), np.finfo(float).tiny)))


def measure_offset(window: Window, first: State, second: State) -> float:
    """Return the largest difference of the parameter values, as a fraction of the window."""
    positions = window.to_positions(np.array([[state.at[name] for name in window.names] for state in (first, second)]))
    return float(np.abs(positions[0] - positions[1]).max())


def compute_state_distance(
    model: Model, first: State, second: State, scales: Floats | None = None, max_distance: float = math.inf
) -> float:
    """Return the distance in units of the species' `scales`, or any larger value if it exceeds `max_distance`.

    Parameter values are not compared. The distance between a pattern and an orbit is inf.
    """
    if (first.period is None) != (second.period is None):
        return math.inf
    scales = compute_branch_scales([first, second]) if scales is None else scales
    distance = abs(math.log((first.period or 1) / (second.period or 1)))
    distance += measure_range_distance(first.ranges, second.ranges, scales)
    if distance > max_distance:
        return math.inf
    return distance + _compute_profile_distance(model, first, second, scales, max_distance - distance)


def compute_branch_scales(states: Sequence[State]) -> Floats:
    """Return the variation of each species over `states`. It is positive also for a constant or absent species."""
    ranges = np.array([state.ranges for state in states])
    species_scales = max((state.species_scales for state in (states[0], states[-1])), key=np.sum)
    # A state that was read from a file has no `species_scales`.
    floors = 2e-3 * np.abs(ranges).max(axis=(0, 2)) + 1e-8 * species_scales + 1e-150
    return np.ptp(ranges, axis=(0, 2)) + floors


def measure_range_distance(first: Floats, second: Floats, scales: Floats) -> float:
    return float((np.abs(first - second).max(axis=1) / scales).max())


def _compute_profile_distance(
    model: Model, first: State, second: State, scales: Floats, max_distance: float = math.inf
) -> float:
    """Return the largest mean difference of a species, minimized over the symmetries and the phase.

    In the mean, unlike the maximum, a small displacement of a sharp front is a small difference.
    """
    if first.mesh is None:
        first, second = second, first
    if second.mesh is None and first.basis.size == second.basis.size == 1:
        # An image of a constant state with the same ranges is that state.
        return _minimize_over_phase(first, first.coefficients, second, second.coefficients, scales, max_distance)
    model = model.with_parameters(first.at)
    values, images = _sample_with_images(model, first, second)
    return min(
        _minimize_over_phase(first, values, second, signs[:, None] * image[:, order], scales, max_distance)
        for image, (order, signs) in itertools.product(images, find_species_symmetries(model))
    )


def _sample_with_images(model: Model, first: State, second: State) -> tuple[Floats, list[Floats]]:
    """Return the values (phases, species, positions) of `first`, and those of each spatial image of `second`."""
    nonuniform = [state for state in (first, second) if state.basis.size > 1]
    if not nonuniform:
        return first.coefficients, [second.coefficients]
    # Both states repeat with this cell, which is sampled twice for each mode.
    common_cell = math.gcd(*(count for state in nonuniform for count in split_mode(state.cell)))
    max_mode = max(max(split_mode(state.cell)) * side.size for state in nonuniform for side in state.basis.factors)
    ticks = np.arange(0.5, 2 * max_mode // common_cell) / (2 * max_mode)
    fractions = np.reshape(np.meshgrid(*[ticks] * model.shape.dimension), (model.shape.dimension, -1))
    sides = model.evaluate(get_domain(model).side_lengths)
    orientations = [fractions, fractions[::-1]] if len(sides) == 2 and math.isclose(*sides) else [fractions]
    images = itertools.product(_generate_reflections(model, second), orientations)
    return _sample(first, first.coefficients, fractions), [_sample(second, *image) for image in images]


def _generate_reflections(model: Model, state: State) -> Iterator[Floats]:
    """Yield the coefficients of `state`, with its cell reflected along each side on which a symmetry does that."""
    counts = split_mode(state.cell) if state.basis.size > 1 else (0,) * len(state.basis.factors)
    choices = [(1, -1) if get_domain(model).symmetry.negates(0, count) else (1,) for count in counts]
    for signs in itertools.product(*choices):
        yield state.coefficients * np.prod(np.array(signs) ** state.basis.factor_indices, axis=1)


def _sample(state: State, coefficients: Floats, fractions: Floats) -> Floats:
    """Evaluate `coefficients` in the basis of `state` at `fractions` (sides, positions) of the domain."""
    if state.basis.size == 1:
        return coefficients
    lengths = np.multiply(split_mode(state.cell), [side.length for side in state.basis.factors])
    x, *y = lengths[:, None] * fractions
    return state.basis.evaluate(coefficients, x + 1j * y[0] if y else x)


def _minimize_over_phase(
    first: State, values: Floats, second: State, image: Floats, scales: Floats, max_distance: float
) -> float:
    def measure_differences(one: Floats, other: Floats) -> Floats:
        return np.abs(one - other).mean(axis=-1) / scales

    mesh, other_mesh = first.mesh, second.mesh
    if mesh is None or other_mesh is None:
        return float(((np.ones(1) if mesh is None else mesh.weights) @ measure_differences(values, image)).max())

    def measure_shifted(shift: float, rows: slice = slice(None)) -> float:
        shifted = other_mesh.sample(image, mesh.phases[rows] + shift)
        return float((mesh.weights[rows] @ measure_differences(values[rows], shifted)).max())

    # Trial shifts put the narrowest interval of one mesh on each interval of the other, so that they resolve fronts.
    shifts = other_mesh.edges - mesh.edges[mesh.widths.argmin()]
    rows = slice(None, None, 1 + mesh.size // _COARSE_PHASE_COUNT)
    costs = np.array([measure_shifted(shift, rows) for shift in shifts[:-1]])
    # After a period doubling several local minima are nearly equal.
    minima = np.flatnonzero((costs <= np.roll(costs, 1)) & (costs <= np.roll(costs, -1)))
    shifts = np.append(shifts[-2] - 1, shifts)
    # The difference changes with the shift at most as fast as the image does, on average over its period.
    variation = measure_differences(image, np.roll(image, 1, axis=0)).sum(axis=0).max()
    max_gains = _VARIATION_SAFETY_FACTOR * variation * np.maximum(np.diff(shifts)[:-1], np.diff(shifts)[1:])
    candidates = [index for index in minima if measure_shifted(shifts[index + 1]) - max_gains[index] <= max_distance]
    return min(
        (
            find_minimum(measure_shifted, (shifts[index], shifts[index + 2]), _SHIFT_TOLERANCE)[1]
            for index in candidates
        ),
        default=math.inf,
    )


def find_species_symmetries(model: Model) -> list[tuple[Ints, Ints]]:
    """Return the identity and each (order, signs) such that u -> signs * u[order] commutes with the equations."""
    return _get_symmetry_finder(model)(tuple(model.parameters.items()))


@cache_on_model
def _get_symmetry_finder(model: Model) -> Callable[[tuple[tuple[str, float], ...]], list[tuple[Ints, Ints]]]:
    """A symmetry can depend on the parameter values, such as two equal diffusion rates."""
    return functools.lru_cache(maxsize=16)(lambda values: _test_species_symmetries(model.with_parameters(dict(values))))


def _test_species_symmetries(model: Model) -> list[tuple[Ints, Ints]]:
    grid = Discretization(get_domain(model).with_finite_size(), 7)
    count = grid.shape[0]
    all_orders = list(itertools.islice(itertools.permutations(range(count)), _MAX_SYMMETRY_CANDIDATES))
    all_signs = list(itertools.islice(itertools.product((1, -1), repeat=count), _MAX_SYMMETRY_CANDIDATES))
    if len(all_orders) * len(all_signs) <= _MAX_SYMMETRY_CANDIDATES:
        candidates = list(itertools.product(all_orders, all_signs))
    else:
        candidates = [*itertools.product(all_orders, all_signs[:1]), *itertools.product(all_orders[:1], all_signs[1:])]
    orders, signs = np.array(candidates).swapaxes(0, 1)
    # A random history, which is positive so that logarithms and roots are defined.
    history = np.random.default_rng(0).uniform(0.5, 1, (len(grid.delays), *grid.shape)) * 0.1 ** np.arange(grid.size)
    history *= grid.species_scales[:, None]
    with np.errstate(all="ignore"):
        rates = grid.compute_rhs(signs[..., None] * history[:, orders])
        expected = signs[..., None] * rates[0, orders]
        is_symmetry = (np.abs(rates - expected).max(axis=2) <= 1e-10 * np.abs(expected).max(axis=2)).all(axis=1)
    is_symmetry[0] = True
    return list(zip(orders[is_symmetry], signs[is_symmetry], strict=True))
