"""Simulate until the run has converged to a regime."""

from collections.abc import Iterator, Sequence

import numpy as np

from hopfline.model.model import Model
from hopfline.model.scales import compute_state_scales, convert_max_magnitude, estimate_species_scales
from hopfline.numerics.arrays import Floats
from hopfline.results.distance import are_ranges_equal
from hopfline.simulation.initial import build_initial_condition
from hopfline.simulation.instability_bounds import compute_rate_scale
from hopfline.simulation.regime_summary import RegimeSummary
from hopfline.simulation.run import Run
from hopfline.simulation.simulation import Simulation
from hopfline.simulation.status import MAX_END_TIME
from hopfline.simulation.stop_conditions import Convergence, StopCondition, WorkLimit, generate_geometric_times
from hopfline.space.domain import get_domain
from hopfline.space.profile import compute_ranges
from hopfline.space.state_vectors import unflatten_states

# The regime is tested whenever the time has grown by this factor, which bounds the fraction of needless steps.
_TEST_TIME_RATIO = 1.3
# The factor by which the time must grow while a regime persists. A fast transient can conceal a slow drift at one test.
# An equilibrium may be unstable to a species or a mode that is still scarce, and aperiodic motion may be a transient.
_PERSISTENCE_FACTORS = {"periodic": 1.2, "pattern": 1.2, "equilibrium": 2.0, "quasiperiodic": 2.0, "irregular": 2.0}
# Bounds a run whose steps grow with it, and so cost no work. It is relative to the time of the first test.
_MAX_RELATIVE_DURATION = 1e13
# A run within this relative distance of an unstable equilibrium has not left it.
_DEPARTURE_DISTANCE = 0.05


def simulate_from_equilibrium(model: Model, equilibrium: Floats, budget: float = 1.5) -> Run:
    """Simulate from 1% of noise about the unstable `equilibrium`."""
    domain = get_domain(model)
    if not domain.has_continuous_spectrum:
        initial = build_initial_condition(model, None, equilibrium=equilibrium)
        return simulate_to_attractor(Simulation(model, initial, samples=1), budget, equilibrium)
    # Only uniform states are continued on an unbounded domain, and any finite domain holds them.
    model = domain.with_finite_size()
    scales = compute_state_scales(equilibrium, estimate_species_scales(model))
    state = (equilibrium + 0.01 * np.random.default_rng(0).uniform(0.5, 1, len(equilibrium)) * scales)[:, None]
    return simulate_to_attractor(Simulation(model, lambda x, t: state, samples=1), budget, equilibrium)


def simulate_to_attractor(
    simulation: Simulation, budget: float, equilibrium: Floats | None = None, conditions: Sequence[StopCondition] = ()
) -> Run:
    """Extend `simulation` until it has converged to a regime away from `equilibrium`, or one of `conditions` is met."""

    def is_accepted(outcome: RegimeSummary) -> bool:
        is_nontrivial = outcome.regime in ("pattern", "periodic")
        return is_nontrivial or equilibrium is None or _has_departed(simulation.model, outcome, equilibrium)

    convergence = Convergence(generate_test_times(simulation), is_accepted, _PERSISTENCE_FACTORS)
    until = min(_MAX_RELATIVE_DURATION * convergence.next_time, MAX_END_TIME)
    simulation.advance(until, *conditions, convergence, WorkLimit(budget))
    return simulation.build_run()


def generate_test_times(simulation: Simulation) -> Iterator[float]:
    """Return times at which to test a stop condition, from the first at which a regime could show."""
    integrator = simulation.integrator
    rate = compute_rate_scale(integrator.linearize()[1].mean(axis=0), integrator.domain)
    return generate_geometric_times(max(8 * integrator.delay, 1 / rate), _TEST_TIME_RATIO)


def is_at_equilibrium(model: Model, outcome: RegimeSummary, equilibrium: Floats, extra_error: float = 0.0) -> bool:
    """Return whether a run has converged to the state vector `equilibrium`."""
    ranges, expected, scales = _collect_ranges(model, outcome, equilibrium)
    return outcome.regime == "equilibrium" and are_ranges_equal(ranges, expected, scales, extra_error)


def _has_departed(model: Model, outcome: RegimeSummary, equilibrium: Floats) -> bool:
    ranges, expected, scales = _collect_ranges(model, outcome, equilibrium)
    sizes = convert_max_magnitude(np.abs(expected).max(axis=1), scales) if expected.any() else scales
    return bool((np.abs(ranges - expected).max(axis=1) > _DEPARTURE_DISTANCE * sizes).any())


def _collect_ranges(model: Model, outcome: RegimeSummary, equilibrium: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the visible species' ranges in a run, their ranges in `equilibrium`, and their scales."""
    ranges, coefficients = np.array([*outcome.range.values()]), unflatten_states(equilibrium[None], len(model.species))
    expected = compute_ranges(model, model.values[None], coefficients)[0]
    return ranges, expected[: len(ranges)], estimate_species_scales(model)[: len(ranges)]
