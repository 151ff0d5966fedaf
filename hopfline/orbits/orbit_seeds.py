"""Seeds of a branch of orbits: at a Hopf point, from a guess, or from a stored state."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from hopfline.continuation.damped_newton import solve_from_guess
from hopfline.continuation.problem import BranchSeed, build_unit_row
from hopfline.continuation.window import Window
from hopfline.model.scales import convert_max_magnitude, estimate_species_scales
from hopfline.numerics.arrays import Complexes, Floats
from hopfline.numerics.mesh import Mesh
from hopfline.orbits.adaptation import (
    MESH_DEGREE,
    MIN_FUNCTIONS,
    OrbitErrorEstimate,
    resample_distributed_delays,
    select_logarithmic_species,
)
from hopfline.orbits.aligned_problem import align_seed
from hopfline.orbits.collocation import Collocation, OrbitLayout
from hopfline.orbits.invariant_subspaces import classify_species
from hopfline.orbits.orbit_problem import OrbitProblem, ScaleReference, get_orbit_problem
from hopfline.orbits.orbit_switching import fold_mirrored_seed
from hopfline.orbits.ordinary.problem import select_orbit_solver
from hopfline.orbits.state_problem import build_stored_grid, compute_critical_vector, get_grid_position
from hopfline.results.seeds import Onset
from hopfline.results.state import State
from hopfline.results.value_ranges import compute_value_ranges
from hopfline.space.discretization.grid import Discretization
from hopfline.space.state_vectors import unflatten_states
from hopfline.steady_states.nonuniform.newton import build_state_grid

_SINUSOID_INTERVALS = 8
_GUESS_INTERVALS = 32
_MAX_GUESS_ADAPTATIONS = 8
# A run's period may be a multiple of the orbit's by a product of these.
_REPEAT_COUNTS = (2, 3, 5, 7)
# An orbit repeats if it differs from its shift by less than this fraction of its variation, which must exceed it too.
_REPEAT_TOLERANCE = 1e-3
# Amplitudes at which the right-hand side is evaluated to find where it becomes nonlinear.
_TRIAL_AMPLITUDES = 2.0 ** np.arange(-40, 40)
# The scale of a species is at least this fraction of its value.
_MIN_SCALE_FRACTION = 0.1
# A species is absent, and takes the largest scale, if its value is below this fraction of that scale.
_ABSENT_VALUE_FRACTION = 1e-7
# Its variation must also be below this fraction.
_ABSENT_VARIATION_FRACTION = 1e-3


def build_onset_orbit_seed(window: Window, onset: Onset, tolerance: float) -> BranchSeed:
    model = window.equations.with_parameters({window.names[0]: onset.value})
    vector, position = compute_critical_vector(window, onset, onset.mode), window.to_positions(np.array([onset.value]))
    if window.domain.has_wave_modes:
        grid = Discretization(model, MIN_FUNCTIONS, onset.mode or 0)
        steady = grid.embed_modes(onset.equilibrium[:, None], np.array([0]))
        vector = grid.embed_modes(vector[:, None], np.array([grid.cell]))
    else:
        grid = build_state_grid(model, onset.equilibrium)
        steady, vector = (unflatten_states(part, len(model.species)) for part in (onset.equilibrium, vector))
    return build_hopf_seed(window, position[:1], grid, steady, vector, onset.omega, tolerance)


def build_hopf_seed(
    window: Window,
    position: Floats,
    grid: Discretization,
    steady: Floats,
    vector: Complexes,
    omega: float,
    tolerance: float,
) -> BranchSeed:
    """Seed the orbits `steady + a Re(vector exp(i omega t))` of small a. Both are (species, size) on `grid`."""
    mesh = Mesh(np.linspace(0, 1, _SINUSOID_INTERVALS + 1), MESH_DEGREE)
    grid = resample_distributed_delays(grid, mesh, 2 * np.pi / omega)
    species_scales = estimate_species_scales(grid.model)
    scaled_vector = vector / species_scales[:, None]
    vector = vector / scaled_vector.flat[np.abs(scaled_vector).argmax()]
    sizes = _estimate_nonlinear_amplitude(grid, steady, vector, omega) * np.abs(vector).max(axis=1)
    floors = _compute_min_scales(sizes, steady, species_scales)
    ranges = compute_value_ranges(grid.basis, steady[None])
    roles = classify_species(window.equations, window.names, ranges, np.abs(vector).max(axis=1))
    steady, vector = (_zero_species(part, roles.absent) for part in (steady, vector))
    scales = np.maximum(floors, np.ptp(ranges, axis=1))
    wave = (np.exp(2j * np.pi * mesh.phases)[:, None, None] * vector).real / scales[:, None]
    profile = np.broadcast_to(steady / scales[:, None], wave.shape)
    wave /= np.abs(wave).max()
    layout = OrbitLayout(grid, mesh, False, scales)
    problem = select_orbit_solver(
        OrbitProblem(window, layout, profile + wave, ScaleReference(floors, steady[:, 0]), tolerance, roles=roles)
    )
    origin = problem.pack_vector(profile, np.log(2 * np.pi / omega), position)
    return align_seed(fold_mirrored_seed(BranchSeed(problem, origin, problem.pack_vector(wave, 0, 0 * position))))


def _zero_species(coefficients: Any, species: tuple[int, ...]) -> Any:
    zeroed = coefficients.copy()
    zeroed[..., species, :] = 0
    return zeroed


def _estimate_nonlinear_amplitude(grid: Discretization, steady: Floats, vector: Complexes, omega: float) -> float:
    """Return the amplitude at which nonlinear terms match linear ones. A zero equilibrium has no other scale."""
    phases = np.exp(1j * (np.arange(3) * np.pi / 3 - omega * grid.delays[:, None]))
    waves = (phases[..., None, None] * vector).real[:, None] * _TRIAL_AMPLITUDES[:, None, None, None]
    steady_rates, scales = grid.compute_rhs(steady[None]), estimate_species_scales(grid.model)[:, None]
    with np.errstate(all="ignore"):
        forward, backward, halfway = (
            (grid.compute_rhs(steady + factor * waves) - steady_rates) / scales for factor in (1, -1, 0.5)
        )
        nonlinear = (np.abs(forward + backward) + np.abs(forward - 2 * halfway)).max(axis=(1, 2, 3))
    linear = np.flatnonzero(nonlinear < omega * _TRIAL_AMPLITUDES / 2)
    # Rounding hides the smallest amplitudes, and a model that saturates looks linear again at the largest.
    run = linear[: 1 + np.argmax(np.append(np.diff(linear) > 4, True))]
    if len(run) and run[-1] < len(_TRIAL_AMPLITUDES) - 1:
        return float(_TRIAL_AMPLITUDES[run[-1]])
    return float(_TRIAL_AMPLITUDES[np.nanargmax(np.where(_TRIAL_AMPLITUDES > 1e-8, nonlinear / _TRIAL_AMPLITUDES, 0))])


def _compute_min_scales(sizes: Floats, coefficients: Floats, species_scales: Floats) -> Floats:
    values = np.abs(coefficients).max(axis=-1)
    largest = convert_max_magnitude(sizes, species_scales) if sizes.any() else species_scales
    is_absent = (values <= _ABSENT_VALUE_FRACTION * largest) & (sizes <= _ABSENT_VARIATION_FRACTION * largest)
    return np.where(is_absent, largest, np.maximum(sizes, _MIN_SCALE_FRACTION * values))


def build_sampled_orbit_seed(
    window: Window, grid: Discretization, sample: Callable[[Floats], Floats], period: float, tolerance: float
) -> BranchSeed:
    """Seed a branch at a guess, which `sample` returns as (phases, species, size) at any phases."""
    mesh = Mesh(np.linspace(0, 1, _GUESS_INTERVALS + 1), MESH_DEGREE)
    for _ in range(_MAX_GUESS_ADAPTATIONS):
        seed = _build_seed(window, grid, mesh, sample(mesh.phases), period, tolerance)
        layout, profile = get_orbit_problem(seed).layout, get_orbit_problem(seed).reference
        adapted = OrbitErrorEstimate(Collocation(layout, layout.grid, profile, period), tolerance).adapt_layout()
        if adapted is None or adapted.mesh is layout.mesh:
            break
        mesh = adapted.unfold().mesh
    seed = align_seed(seed._replace(is_bidirectional=True))
    solution = solve_from_guess(seed.problem, seed.vector, build_unit_row(seed.vector, -1))
    if solution is None:
        return seed
    # A run that leaves an unstable orbit slowly seems to have a multiple of its period.
    orbit = get_orbit_problem(seed).get_collocation(solution)
    repeats = _count_repeats(orbit)
    if repeats == 1:
        return align_seed(seed._replace(vector=solution))

    def sample_once(phases: Floats) -> Floats:
        spans = phases * orbit.layout.span_count / repeats
        return orbit.layout.to_coefficients(orbit.layout.sample(orbit.profile, spans))

    return build_sampled_orbit_seed(
        window, grid, sample_once, orbit.span * orbit.layout.span_count / repeats, tolerance
    )


def _count_repeats(orbit: Collocation) -> int:
    """Return a prime number of times that `orbit` repeats in its period, or 1."""
    layout, variation = orbit.layout, np.ptp(orbit.profile, axis=0).max()
    for repeats in _REPEAT_COUNTS:
        shifted = layout.sample(orbit.profile, layout.mesh.phases + layout.span_count / repeats)
        if np.abs(shifted - orbit.profile).max() < _REPEAT_TOLERANCE * (variation - _REPEAT_TOLERANCE):
            return repeats
    return 1


def build_orbit_seed(window: Window, state: State, tolerance: float) -> BranchSeed:
    assert state.mesh is not None and state.period is not None
    grid = build_stored_grid(window, state)
    return align_seed(_build_seed(window, grid, state.mesh, state.coefficients, state.period, tolerance, state.at))


def _build_seed(
    window: Window,
    grid: Discretization,
    mesh: Mesh,
    coefficients: Floats,
    period: float,
    tolerance: float,
    varying: Iterable[str] = (),
) -> BranchSeed:
    """The parameters in `varying` may be continued later, besides those of `window`."""
    position, grid = get_grid_position(window, grid), resample_distributed_delays(grid, mesh, period)
    ranges = compute_value_ranges(grid.basis, coefficients)
    amplitudes = np.ptp(ranges, axis=1)
    roles = classify_species(window.equations, {*window.names, *varying}, ranges, 0 * amplitudes)
    coefficients = _zero_species(coefficients, roles.absent)
    floors = _compute_min_scales(amplitudes, coefficients.mean(axis=0), estimate_species_scales(grid.model))
    layout, sizes = OrbitLayout(grid, mesh, False, floors), ScaleReference(floors, mesh.weights @ coefficients[..., 0])
    layout = replace(layout, logarithmic=select_logarithmic_species(window.model, layout, coefficients))
    layout = replace(layout, scales=sizes.compute_scales(layout, layout.to_profile(coefficients)))
    problem = select_orbit_solver(
        OrbitProblem(window, layout, layout.to_profile(coefficients), sizes, tolerance, roles=roles)
    )
    vector = problem.pack_vector(problem.reference, np.log(period), position)
    return fold_mirrored_seed(BranchSeed(problem, vector, build_unit_row(vector, -1), at_bifurcation=False))
