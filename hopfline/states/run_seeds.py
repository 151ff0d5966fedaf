"""Seed a branch from the final state of a simulation, which reaches branches not connected to an equilibrium."""

import math

import numpy as np

from hopfline.continuation.problem import BranchSeed
from hopfline.continuation.window import Window
from hopfline.model.scales import convert_max_magnitude, estimate_species_scales
from hopfline.numerics.arrays import Floats, Ints
from hopfline.orbits.invariant_subspaces import find_invariant_species
from hopfline.orbits.orbit_seeds import build_sampled_orbit_seed
from hopfline.patterns.pattern_problem import build_grid_for_modes
from hopfline.patterns.pattern_seeds import build_guessed_pattern_seed
from hopfline.runtime.diagnostics import format_parameter_values
from hopfline.runtime.errors import InputError
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.run import Run
from hopfline.space.discretization.grid import Discretization
from hopfline.space.domain import get_domain
from hopfline.space.labels import Mode, decode_mode
from hopfline.space.symmetry import find_common_cell
from hopfline.states.branch_diagnostics import describe_domain_limit

# An asymmetry below this fraction of the amplitude is a remainder of the initial condition.
_TRANSIENT_FRACTION = 0.01
# An unconverged run is near an orbit if it returns within this fraction of its maximum distance.
_RECURRENCE_FRACTION = 0.05
# The fraction of a period over which its two ends are blended. The history holds at least this much more than a period.
_BLENDED_FRACTION = 0.1
# A species can be dying out if it is below this fraction of the largest, in units of their scales.
_SCARCE_FRACTION = 1e-3
# It must also fall to this fraction in a period, which a species that has converged does not.
_MAX_DECAY_RATIO = 0.995
_SAMPLES_PER_PERIOD = 64
_TRIAL_PERIOD_COUNT = 4000
# With a delay the state includes the history, so a recurrence is tested at these fractions of the period.
_RECURRENCE_LAGS = (0.0, 0.13, 0.31)


def build_run_seed(window: Window, run: Run, tolerance: float) -> BranchSeed:
    """Seed a branch at the pattern or orbit that `run` has converged to or is approaching."""
    at = check_run(window, run)
    model, basis, period = window.equations.with_parameters(at), run.end.basis, _estimate_period(run)
    states, modes, cell = _sample_last_period(run, period)
    if not period and not cell:
        raise _build_regime_error(run)
    if not can_continue_run(run):
        raise InputError(f"The run ends in a state that varies in space. {describe_domain_limit(model)}")
    in_cell = [mode for mode in modes[: basis.tail_start] if find_common_cell([cell, decode_mode(mode)]) == cell]
    grid = build_grid_for_modes(model, cell, np.array(in_cell)) if cell else Discretization(model, 1, 0)
    if not period:
        guess = grid.embed_modes(*grid.domain.symmetry.center_pattern(basis, states[0], modes))
        return build_guessed_pattern_seed(window, grid, guess, tolerance)

    extinct = find_invariant_species(window.equations, window.names, _find_decaying_species(run, period, states))

    def sample(phases: Floats) -> Floats:
        coefficients = grid.embed_modes(basis.to_nested_series(_sample_closed_orbit(run, period, phases)), modes)
        coefficients[:, extinct] = 0.0
        return coefficients

    return build_sampled_orbit_seed(window, grid, sample, period, tolerance)


def _find_decaying_species(run: Run, period: float, states: Floats) -> list[int]:
    """Return the species that are scarce in `states`, the last period of `run`, and have decreased over it."""
    magnitudes = np.abs(states).max(axis=(0, 2))
    is_scarce = magnitudes < _SCARCE_FRACTION * convert_max_magnitude(magnitudes, estimate_species_scales(run.model))
    before, now = np.abs(run.end.evaluate(np.array([run.time - period, run.time]))).max(axis=2)
    return np.flatnonzero(is_scarce & (now <= _MAX_DECAY_RATIO * before)).tolist()


def _sample_closed_orbit(run: Run, period: float, phases: Floats) -> Floats:
    """Sample the last period of `run`, with its end blended into the period before, so that it is smooth and periodic.

    The mesh would otherwise be refined at the jump between the two ends.
    """
    lags = -phases % 1
    fractions = np.maximum(1 - lags / _BLENDED_FRACTION, 0)[:, None, None]
    weights = fractions**3 * (10 - 15 * fractions + 6 * fractions**2)
    earlier = run.end.evaluate(run.time - period * (1 + np.minimum(lags, _BLENDED_FRACTION)))
    return (1 - weights) * run.end.evaluate(run.time - period * lags) + weights * earlier


def can_continue_run(run: Run) -> bool:
    """Return whether the final state of `run` can be continued on its domain."""
    period, domain = _estimate_period(run), get_domain(run.model)
    return domain.can_continue("orbit" if period else "pattern") or not _sample_last_period(run, period)[2]


def _sample_last_period(run: Run, period: float | None) -> tuple[Floats, Ints, Mode]:
    """Return the states (times, species, modes) of the last period, those modes, and their smallest cell."""
    basis, phases = run.end.basis, np.arange(_SAMPLES_PER_PERIOD if period else 1) / _SAMPLES_PER_PERIOD
    states = basis.to_nested_series(run.end.evaluate(run.time + (period or 0.0) * (phases - 1)))
    modes = basis.modes if len(basis.factors) == 1 else basis.factor_indices @ [1, 1j]
    return states, modes, _find_smallest_cell(states, modes) if get_domain(run.model).has_wave_modes else 1


def check_run(window: Window, run: Run) -> dict[str, float]:
    """Return the run's value of the axis. Raise InputError if it cannot seed a branch in `window`."""
    model, run_model = window.model, run.model
    same_space = run_model.shape is model.shape
    if run_model.species != model.species or not same_space or not set(window.names) <= set(run_model.parameters):
        raise InputError(
            f"The run is of {run_model.name}, whose species, domain or parameters are not those of {model.name}. "
            "Start from a run of the same model."
        )
    mismatched = {
        name: value
        for name, value in run_model.parameters.items()
        if name not in (*window.names, *model.unused) and not math.isclose(value, model.parameters.get(name, value))
    }
    if mismatched:
        settings = " ".join(f"--set {name}={value:.15g}" for name, value in mismatched.items())
        actual = format_parameter_values(mismatched)
        expected = format_parameter_values({name: model.parameters[name] for name in mismatched})
        raise InputError(f"The run has {actual}, but here {expected}. Add {settings}, or simulate again.")
    at = {name: run_model.parameters[name] for name in window.names}
    for axis in window.axes:
        if not axis.low <= at[axis.name] <= axis.high:
            actual = format_parameter_values(at)
            raise InputError(f"The run has {actual}, outside {axis}. Widen the window, or simulate in it.")
    # Without wave modes an equilibrium varies in space, and is continued as a pattern.
    is_profile = run.regime == "equilibrium" and not window.domain.has_wave_modes
    if run.regime not in ("pattern", "periodic", "unsettled") and not is_profile:
        raise _build_regime_error(run)
    return at


def _build_regime_error(run: Run) -> InputError:
    if run.regime == "equilibrium":
        return InputError(
            "The run ends at an equilibrium, so it gives no pattern or orbit to follow. Simulate from a larger "
            "disturbance, or at a value where the equilibrium is unstable."
        )
    advice = "Run for longer" if run.regime == "unsettled" else "Simulate at another value of the parameter"
    return InputError(f"The run ends {run.regime}, near no pattern or periodic orbit. {advice}.")


def _estimate_period(run: Run) -> float | None:
    return run.period if run.regime != "unsettled" else _find_recurrence_time(run.end)


def _find_recurrence_time(history: DenseOutput) -> float | None:
    """Return the shortest time after which the end of `history` nearly repeats, or None."""
    end = history.times[-1]
    periods = np.linspace(0, (end - history.times[0]) / (1 + _RECURRENCE_LAGS[-1]), _TRIAL_PERIOD_COUNT)
    sizes = np.abs(history.pieces[:, :, 0]).sum(axis=2).max(axis=0)[:, None] + np.finfo(float).tiny
    times = [(end - lag * periods, end - (1 + lag) * periods) for lag in _RECURRENCE_LAGS]
    gaps = (history.evaluate(later) - history.evaluate(earlier) for later, earlier in times)
    distances = np.max([np.linalg.norm(gap / sizes, axis=(1, 2)) for gap in gaps], axis=0)
    is_near = distances < _RECURRENCE_FRACTION * np.maximum.accumulate(distances)
    returns = np.flatnonzero(is_near[:-1] & (distances[1:] >= distances[:-1]))
    return float(periods[returns[0]]) if len(returns) else None


def _find_smallest_cell(states: Floats, modes: Ints) -> Mode:
    """Return the greatest common divisor of the significant modes of `states`, or 0 if they are uniform."""
    scaled = states / (np.abs(states).sum(axis=2).max(axis=0)[:, None] + np.finfo(float).tiny)
    scaled[..., 0] -= scaled[..., 0].mean(axis=0)
    strengths = np.abs(scaled).max(axis=(0, 1))
    return find_common_cell([0, *map(decode_mode, modes[strengths > _TRANSIENT_FRACTION * strengths.max()])]) or 0
