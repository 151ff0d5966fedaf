"""Detect why a run cannot continue, or why its final state cannot be trusted."""

from collections.abc import Callable

import numpy as np

from hopfline.simulation.adaptation import AdaptiveIntegrator
from hopfline.simulation.integrator.species_stats import COARSE, MIN_MAGNITUDE, NEGATIVE, OVERFLOW, UNDERFLOW
from hopfline.simulation.status import MAX_ARRAY_SIZE, MAX_STEP_COUNT, IntegrationError, RunStatus
from hopfline.space.discretization.frozen import SLOPE, VALUE, compute_frozen_matrices

# Below this fraction of its maximum, a density is within a few digits of the grid's error.
_SCARCE_FRACTION = 1e-9
# A population persists if its later maximum is this fraction of its earlier one.
_MIN_PERSISTENCE = 0.1
# A front invades upstream if the scarce region shrinks below this fraction of its earlier length.
_MIN_SCARCE_RATIO = 0.7


def diagnose_exit_code(integrator: AdaptiveIntegrator, exit_code: int, initial_magnitude: float) -> IntegrationError:
    """Explain a failure of the kernel. `initial_magnitude` is that of the largest species, relative to its scale."""
    stats, time, species = integrator.species_stats, integrator.time, integrator.model.species
    magnitudes = np.abs(integrator.history.evaluate(time * np.array([0.999, 1]))).sum(axis=2)
    before, now = (magnitudes / stats["scale"]).max(axis=1)
    # A blow-up may exhaust the steps or the grid first. The state has then grown a thousandfold and is still doubling.
    if exit_code == OVERFLOW or now > max(1e3 * initial_magnitude, 2 * before):
        index = (stats["magnitude"] / stats["scale"]).argmax()
        return IntegrationError(
            RunStatus.BLOW_UP,
            f"The solution blows up: {species[index]} reaches {stats['magnitude'][index]:.3g} at t = {time:.6g}. "
            "Check the signs in the equations, or end the run earlier.",
        )
    if exit_code == COARSE or integrator.is_under_resolved:
        return _describe_under_resolution(integrator)
    name = species[integrator.control["species"]]
    if exit_code == NEGATIVE:
        return IntegrationError(
            RunStatus.NEGATIVE,
            f"The density {name} turns negative by t = {time:.6g}, which its reactions cannot cause. Look for "
            f"transport that does not vanish with {name}, as in linear cross-diffusion, or for a pole just below zero, "
            f"as in {name}/(K + {name}) with a tiny K. Or else lower the tolerance.",
        )
    if exit_code == UNDERFLOW:
        return _describe_underflow(name)
    return IntegrationError(
        RunStatus.STALLED,
        f"The equations become singular or undefined at t = {time:.6g}, and no step is short enough. Look for a "
        "blow-up, a division by zero, or a root or logarithm of a negative value.",
    )


def check_cost_limits(integrator: AdaptiveIntegrator, until: float) -> None:
    time, steps = integrator.time, integrator.steps
    if steps > 20_000 and steps * until / time > 10 * MAX_STEP_COUNT:
        reason = f"reaching t = {until:g} would take about {steps * until / time:.0e} steps"
    elif steps > MAX_STEP_COUNT:
        reason = f"it exceeds the limit of {MAX_STEP_COUNT:.0e} steps"
    elif integrator.history.slice_from(time - integrator.delay).pieces.size > MAX_ARRAY_SIZE / 2:
        reason = "the steps within the longest delay no longer fit in memory"
    else:
        return
    message = f"The run stops at t = {time:g}: {reason}. Shorten it, or raise the tolerance."
    raise IntegrationError(RunStatus.OVER_BUDGET, message)


def check_final_state(integrator: AdaptiveIntegrator, is_equilibrium: Callable[[], bool]) -> None:
    if integrator.is_under_resolved:
        raise _describe_under_resolution(integrator)
    if name := _find_error_sustained_species(integrator):
        raise IntegrationError(
            RunStatus.UNDERFLOW,
            f"Upstream, the density {name} is too small for the grid to resolve, and it grows along the flow. So "
            f"numerical error decides whether it is washed out. Write its equation for log({name}), or shorten "
            "the domain.",
        )
    vanished = np.flatnonzero(integrator.species_stats["has_vanished"]).tolist()
    if (integrator.max_unresolved_mode or vanished) and is_equilibrium():
        if integrator.max_unresolved_mode:
            raise integrator.describe_unresolved_modes(f"up to {integrator.max_unresolved_mode:.0f}")
        for species in vanished:
            if _compute_invasion_rate(integrator, species) > 0:
                raise _describe_underflow(integrator.model.species[species])


def _find_error_sustained_species(integrator: AdaptiveIntegrator) -> str | None:
    """Return a density that persists, late in the run, downstream of a region where it grows unresolved.

    Growth along a flow can amplify the grid's error at the inflow until it replaces what is washed out.
    """
    grid, history, stats = integrator.grid, integrator.history, integrator.species_stats
    if grid.domain.has_wave_modes or not stats["can_regrow"].any():
        return None
    start, end = history.second_half
    matrices = compute_frozen_matrices(grid, grid.evaluate_terms(history.evaluate(end - grid.delays))).sum(axis=0)
    x = grid.x[: len(matrices)]
    weights = np.gradient(x) / grid.basis.length
    values = grid.basis.evaluate(history.evaluate(np.linspace(start, end, 16)), x)
    for species in np.flatnonzero(stats["can_regrow"]).tolist():
        growth_rates, velocities = matrices[:, VALUE, species, species], -matrices[:, SLOPE, species, species]
        maxima = values[:, species].max(axis=1)
        is_upstream = velocities * (x[values[-1, species].argmax()] - x) > 0
        is_scarce = (values[:, species] < _SCARCE_FRACTION * maxima[:, None]) & is_upstream & (growth_rates > 0)
        earlier_length, later_length = (is_scarce @ weights).reshape(2, -1).mean(axis=1)
        earlier_max, later_max = maxima.reshape(2, -1).max(axis=1)
        is_flushed = abs(weights @ velocities) * (end - start) > grid.basis.length
        is_persistent = later_max > max(_MIN_PERSISTENCE * earlier_max, _SCARCE_FRACTION * stats["peak"][species])
        if is_flushed and is_persistent and later_length > _MIN_SCARCE_RATIO * earlier_length > 0:
            return integrator.model.species[species]
    return None


def _compute_invasion_rate(integrator: AdaptiveIntegrator, species: int) -> float:
    """Return the linear growth rate of a vanished species at the final steady state."""
    if integrator.domain.has_wave_modes:
        return float(integrator.linearize()[1][:, :, 0, species, species].sum(axis=1).min())
    grid = integrator.grid
    jacobians = grid.linearize(integrator.history.evaluate(integrator.time - grid.delays)).compute_jacobians()
    block = slice(species * grid.size, (species + 1) * grid.size)
    return float(np.linalg.eigvals(np.nan_to_num(jacobians[:, block, block].sum(axis=0))).real.max())


def _describe_under_resolution(integrator: AdaptiveIntegrator) -> IntegrationError:
    size, advice = integrator.basis.size, "Raise the resolution, or leave it to hopfline."
    if size >= integrator.max_size:
        advice = "No finer grid is possible. It may be blowing up or forming a jump; else shorten the domain."
    message = f"By t = {integrator.time:.6g} the solution has detail too fine for {size} grid points. {advice}"
    return IntegrationError(RunStatus.UNDER_RESOLVED, message)


def _describe_underflow(name: str) -> IntegrationError:
    return IntegrationError(
        RunStatus.UNDERFLOW,
        f"The density {name} falls below {MIN_MAGNITUDE:g} and can grow back, at a time that floating "
        f"point cannot determine. Write its equation for log({name}), or add a small influx.",
    )
