"""Initial conditions: expressions, seeded noise about the equilibrium, an earlier run, or a stored state."""

import itertools
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import symengine as se

from hopfline.model.model import Model
from hopfline.model.parsing.expressions import ExpressionBuilder
from hopfline.model.parsing.syntax import normalize_typography, parse_expression
from hopfline.model.scales import estimate_species_scales
from hopfline.model.tape import build_tape, evaluate_tape
from hopfline.model.terms import Expr, T, X, Y
from hopfline.numerics.arrays import Floats
from hopfline.results.state import State
from hopfline.runtime.diagnostics import Diagnostic, Severity, build_warning, format_parameter_values
from hopfline.runtime.errors import InputError, suggest_choice
from hopfline.runtime.files import PathLike
from hopfline.simulation.conserved_totals import restore_equilibrium_totals
from hopfline.simulation.dense_output import DenseOutput, interpolate_history
from hopfline.simulation.history import (
    MIN_HISTORY_DURATION,
    HistoryFunction,
    InitialCondition,
    compute_effective_delay,
    project_history,
)
from hopfline.simulation.instability_bounds import bound_instabilities, compute_frozen_coefficients
from hopfline.simulation.run import Run, load_run
from hopfline.space.bases.basis import BASIS_SIZES
from hopfline.space.discretization.grid import Discretization
from hopfline.space.domain import get_domain
from hopfline.space.geometry import Domain
from hopfline.space.profile import Profile
from hopfline.space.state_vectors import unflatten_states

LoadedInitial = Run | State | Profile | Iterable[str] | Mapping[str, str | float] | None
Initial = LoadedInitial | PathLike

_NOISE_LEVEL = 0.01
# A stored state gets noise about as large as its own error. Without it, a run would keep the state's symmetry.
_STORED_NOISE_LEVEL = 1e-5
# A component below this fraction of its species' scale is zero or saturated. Noise relative to it would be rounding.
_ABSENT_FRACTION = 1e-9
# Noise covers at least this many modes, even if all are stable.
_MIN_NOISE_MODES = 8
# One time span before t = 0, time-dependent noise retains exp(-3) = 5% of its final shape.
_NOISE_DECAY_EXPONENT = 3.0
_NO_EQUILIBRIUM_ADVICE = "Or give the initial condition of every species, without its equilibrium."


def load_initial(initial: Initial) -> LoadedInitial:
    """Return the run in the file that `initial` names, or else `initial`, with a single expression as a list."""
    if isinstance(initial, str):
        initial = [initial]
    match initial:
        case [str(path)] if "=" not in path or os.path.isfile(path):
            return load_run(path)
    return load_run(initial) if isinstance(initial, os.PathLike) else initial


def build_initial_condition(
    model: Model, initial: Initial, seed: int = 0, equilibrium: Floats | None = None
) -> InitialCondition:
    """Return the initial condition that `initial` describes. `equilibrium` is computed if it is needed and None."""
    initial = load_initial(initial)
    if isinstance(initial, Run):
        return _build_from_run(model, initial)
    if isinstance(initial, Profile):
        if initial.species != model.species or get_domain(model).has_wave_modes:
            raise InputError(f"The profile is not one of {model.name}. Start from a state of the same model.")
        equilibrium, initial = initial.state_vector, None
    if isinstance(initial, State):
        return InitialCondition(_build_from_state(model, initial, seed))
    return _build_from_expressions(model, _parse_entries(model, initial), seed, equilibrium)


def build_random_history(model: Model, equilibrium: Floats, amplitude: float, seed: int) -> InitialCondition:
    """Return a random history within `amplitude` times the size of `equilibrium`, with its conserved totals.

    A density is multiplied by a factor, so that it stays positive.
    """
    from hopfline.steady_states.base import analyse_signs

    means = equilibrium[: len(model.species)]
    scales, entries = estimate_species_scales(model), {}
    sizes = np.where(np.abs(means) > _ABSENT_FRACTION * scales, np.abs(means), scales)
    is_density = analyse_signs(model, model.values[None]).find_densities(means[None], sizes)
    for name, size, keeps_sign in zip(model.species[: model.visible_count], sizes.tolist(), is_density, strict=False):
        shifted = f"{name}_eq + {amplitude * size!r}*noise"
        entries[name] = f"{size!r}*exp({amplitude!r}*noise)" if keeps_sign else shifted
    history = _build_from_expressions(model, entries, seed, equilibrium)[0]
    assert not isinstance(history, DenseOutput)
    return InitialCondition(restore_equilibrium_totals(model, history, equilibrium, _count_noise_modes(model, history)))


def _parse_entries(model: Model, initial: Iterable[str] | Mapping[str, str | float] | None) -> dict[str, str]:
    pairs = []
    if isinstance(initial, Mapping):
        pairs = [(str(name), str(text)) for name, text in initial.items()]
    elif initial is not None:
        for item in initial if isinstance(initial, Iterable) else [initial]:
            if not isinstance(item, str) or "=" not in item:
                raise InputError(
                    f'The initial condition {str(item)[:60]!r} is not like "u = u_eq + 0.01*cos(x)". '
                    "Give one such entry for each species, or one earlier run alone."
                )
            pairs.append((item.partition("=")[0], item.partition("=")[2]))
    entries: dict[str, str] = {}
    for raw_name, text in pairs:
        name, visible = normalize_typography(raw_name).strip(), model.species[: model.visible_count]
        if name not in visible:
            raise InputError(f"{model.name} has no species {name[:60]!r}. {suggest_choice(name, visible)}")
        if name in entries:
            raise InputError(f"The initial condition of '{name}' is given twice. Remove one.")
        entries[name] = text
    return entries


def _build_from_expressions(
    model: Model, entries: dict[str, str], seed: int, equilibrium: Floats | None
) -> InitialCondition:
    domain, diagnostics = get_domain(model), list[Diagnostic]()
    # On a periodic domain, a memory that starts in phase with its species would make opposite waves equal.
    species = model.species[: None if domain.symmetry.has_travelling_waves and not entries else model.visible_count]
    bases, noises = ([se.Symbol(f"{role}:{name}") for name in species] for role in ("rest", "noise"))
    names = {f"{name}_eq": base for name, base in zip(species, bases, strict=True)}
    names |= dict(zip(model.parameters, model.parameter_symbols, strict=True)) | {"t": T}
    names |= {"x": X} if domain.is_spatial else {}
    names |= {"y": Y} if model.shape.dimension == 2 and "y" not in names else {}
    expressions: list[Expr] = list(bases)
    for index, name in enumerate(species):
        if name in entries:
            tree = parse_expression(entries[name], f"the initial condition of {name}")
            expressions[index] = ExpressionBuilder({"noise": noises[index]} | names).build_expression(tree)
    used = set().union(*(expression.free_symbols for expression in expressions))
    if equilibrium is None and used & set(bases):
        equilibrium, diagnostics = _find_default_equilibrium(model)
    state = np.zeros(len(model.species)) if equilibrium is None else np.asarray(equilibrium, dtype=float)
    coefficients = unflatten_states(state, min(len(state), len(model.species)))[: len(species)]
    basis, scales = domain.build_basis(coefficients.shape[1]), estimate_species_scales(model)[: len(species)]
    is_absent = ~(np.linalg.norm(coefficients, axis=1) > _ABSENT_FRACTION * scales)
    if not entries:
        # A species that is absent at the equilibrium may be a density, so its noise is kept positive.
        expressions = [
            _NOISE_LEVEL * scale * (2 + noise) / 3 if absent else base * (1 + _NOISE_LEVEL * noise)
            for base, noise, absent, scale in zip(bases, noises, is_absent, scales.tolist(), strict=True)
        ]
    tape = build_tape([X, Y, T, *noises, *bases, *model.parameter_symbols], expressions)

    def build_history(noise: HistoryFunction, is_time_dependent: bool = False) -> HistoryFunction:
        def evaluate_history(x: Floats, t: float) -> Floats:
            inputs: list[Any] = [x.real, x.imag, t, *noise(x, t), *basis.evaluate(coefficients, x), *model.values]
            return evaluate_tape(tape, np.array(np.broadcast_arrays(*inputs)).T).T

        return evaluate_history if is_time_dependent or T in used else _cache_constant_history(evaluate_history)

    noiseless = build_history(lambda x, t: np.zeros(len(species)))
    if entries and not used & set(noises):
        return InitialCondition(noiseless, diagnostics)
    steady = _cache_constant_history(lambda x, t: basis.evaluate(coefficients, x))
    modes = _count_noise_modes(model, noiseless if entries else steady)
    # Averaging a time-dependent history into a memory would take thousands of samples.
    span = _compute_noise_duration(model) if len(species) == len(model.species) else 0.0
    noisy = build_history(_build_noise(domain, modes, species, seed, span), span > 0)
    if entries or equilibrium is None:
        return InitialCondition(noisy, diagnostics)
    history = restore_equilibrium_totals(model, noisy, equilibrium, modes)
    return InitialCondition(history, diagnostics, tuple(itertools.compress(species, is_absent)))


def _build_from_state(model: Model, state: State, seed: int) -> HistoryFunction:
    """Return the history of `state`, rescaled to the domain of `model`, with noise."""
    domain, count = get_domain(model), state.coefficients.shape[1]
    if count != len(model.species) or (state.cell and len(state.basis.factors) != model.shape.dimension):
        raise InputError(
            f"The state has {count} species{' in space' if state.cell else ''}, which {model.name} does not match. "
            "Start from a state of the same model."
        )

    def evaluate_state(x: Floats, t: float) -> Floats:
        phases = np.array([t / (state.period or np.inf)])
        return state.evaluate(phases, domain.map_positions(state.basis, state.cell, x))[0]

    def evaluate_perturbed(x: Floats, t: float) -> Floats:
        return evaluate_state(x, t) * (1 + _STORED_NOISE_LEVEL * noise(x, t))

    span = _compute_noise_duration(model)
    noise = _build_noise(domain, _count_noise_modes(model, evaluate_state), model.species, seed, span)
    return evaluate_perturbed if state.period or span else _cache_constant_history(evaluate_perturbed)


def _cache_constant_history(history: HistoryFunction) -> HistoryFunction:
    cache: list[Floats] = []

    def evaluate_cached(x: Floats, t: float) -> Floats:
        if not cache or cache[0] is not x:
            cache[:] = x, history(x, 0.0)
        return cache[1]

    return evaluate_cached


def _compute_noise_duration(model: Model) -> float:
    """Return the time over which noise varies. On a periodic domain, constant noise has equal opposite waves."""
    return compute_effective_delay(model) if get_domain(model).symmetry.has_travelling_waves else 0.0


def _build_noise(domain: Domain, modes: int, species: tuple[str, ...], seed: int, span: float) -> HistoryFunction:
    """Return a function within [-1, 1] for each species, which blends two random draws over the time `span`."""
    # Draws are assigned in alphabetical order, so that the order of the equations does not change a run.
    generator, ranks = np.random.default_rng(seed), np.argsort(np.argsort(species))

    def draw_function() -> HistoryFunction:
        amplitudes = _draw_amplitudes(domain, modes, len(species), generator)[:, ranks]
        return _cache_constant_history(lambda x, t: domain.superpose_modes(amplitudes, x))

    now = draw_function()
    if not span:
        return now
    earlier = draw_function()
    return lambda x, t: earlier(x, t) + (now(x, t) - earlier(x, t)) * np.exp(_NOISE_DECAY_EXPONENT * t / span)


def _draw_amplitudes(domain: Domain, modes: int, species: int, generator: np.random.Generator) -> Floats:
    """Return amplitudes (modes, species), all bounded away from zero, of functions within [-1, 1]."""
    draws = generator.uniform(-0.5, 0.5, (modes, species))
    amplitudes = domain.randomize_phases(draws + 0.5 * np.sign(draws), generator)
    # A single mode keeps its drawn size, or identical species would start alike and stay so.
    return amplitudes / (1.01 * domain.estimate_max_norms(amplitudes)) if modes > 1 else amplitudes


def _count_noise_modes(model: Model, history: HistoryFunction) -> int:
    """Return a number of modes that includes every mode that may grow."""
    grid = Discretization(model, BASIS_SIZES[0])
    if not grid.domain.is_spatial:
        return 1
    projected = project_history(model, history, grid.basis, MIN_HISTORY_DURATION, 1.0)
    matrices = compute_frozen_coefficients(grid, grid.evaluate_terms(projected.evaluate(np.zeros(1))))
    local_matrices = matrices[[len(matrices) // 2]] if grid.domain.has_wave_modes else matrices
    max_mode = max(bound_instabilities(local, grid.domain).max_resolved_mode for local in local_matrices)
    count = grid.basis.estimate_mode_count(max(max_mode + 1, _MIN_NOISE_MODES))
    return int(min(count, grid.basis.max_size / grid.basis.points_per_mode))


def _find_default_equilibrium(model: Model) -> tuple[Floats, list[Diagnostic]]:
    """Return the base state and warnings. If there is none and the equations depend on x, use their averages."""
    from hopfline.steady_states.base import find_base_state, fix_totals

    try:
        base = find_base_state(fix_totals(model), with_all_species=True)
    except InputError as error:
        if get_domain(model).has_wave_modes:
            raise InputError(f"{error}\n{_NO_EQUILIBRIUM_ADVICE}") from error
        return _solve_averaged_equations(model)
    return base.state, [replace(note, severity=Severity.WARNING) for note in base.diagnostics]


def _solve_averaged_equations(model: Model) -> tuple[Floats, list[Diagnostic]]:
    """Return the constant state at which the spatial averages of the reactions vanish, and a warning."""
    from scipy.optimize import root

    grid = Discretization(replace(model, boundaries=((None, None),) * len(model.species), cache={}), 61)
    scales = estimate_species_scales(model)

    def compute_averages(scaled_state: Floats) -> Floats:
        states = np.zeros((1, *grid.shape))
        states[..., 0] = scaled_state * scales
        return grid.compute_rhs(states)[:, 0] / scales

    guesses = (se.sympify(model.guess.get(name, scale)) for name, scale in zip(model.species, scales, strict=True))
    guess = model.evaluate([item.xreplace({X: get_domain(model).volume / 2}) for item in guesses]) / scales
    solution = root(compute_averages, guess, tol=1e-12)
    state = solution.x * scales
    if not np.abs(solution.fun).max() <= 1e-8 * np.abs(compute_averages(1.1 * guess + 0.01)).max():
        raise InputError(
            f"No single positive steady state of {model.name} was found, nor a constant at which the averages of its "
            f"equations vanish. Give a closer guess under [equilibrium].\n{_NO_EQUILIBRIUM_ADVICE}"
        )
    values = format_parameter_values(dict(zip(model.species[: model.visible_count], state, strict=False)))
    text = "No single positive steady state was found, so the run starts at the equilibrium of the averages: {values}."
    return state, [build_warning("averaged-equilibrium", text, values=values)]


def _build_from_run(model: Model, run: Run) -> InitialCondition:
    domain, was_spatial = get_domain(model), get_domain(run.model).is_spatial
    if run.model.species != model.species or was_spatial != domain.is_spatial:
        raise InputError(
            f"The earlier run has the species {', '.join(run.model.species)}"
            f"{'' if was_spatial else ' and no domain'}, which {model.name} does not match. "
            "Start from a run of the same model."
        )
    end, basis, diagnostics = run.end, domain.build_basis(run.end.basis.size).diagonalize(), []
    times, pieces, delay = end.times - run.time, end.pieces, model.compute_max_delay()
    if times[0] > -delay * (1 - 1e-12):
        text = "The earlier run holds only its last {duration:g} time units. Before that it is taken as constant."
        diagnostics.append(build_warning("short-history", text, duration=-float(times[0])))
        constant = interpolate_history(end.basis, end.evaluate, np.full(2, end.times[0]))
        times, pieces = np.append(-delay, times), np.concatenate([constant.pieces, pieces])
    if not np.isclose(basis.length, end.basis.length, rtol=1e-12):
        diagnostics.append(build_warning("rescaled-domain", "The earlier run is rescaled to another domain length."))
    history = DenseOutput(end.basis, times, pieces).slice_from(-delay)
    if basis.is_convertible_to(end.basis):
        return InitialCondition(history.convert(basis), diagnostics)
    if model.shape.dimension != run.model.shape.dimension or model.shape.dimension == 2:
        raise InputError(f"The earlier run's domain is not the {model.shape} of {model.name}. Give a matching run.")
    ratio = end.basis.length / basis.length
    return InitialCondition(lambda x, t: end.basis.evaluate(history.evaluate(np.array([t]))[0], x * ratio), diagnostics)
