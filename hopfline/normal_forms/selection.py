"""Pattern selection at a root that is multiple by symmetry: travelling or standing waves, stripes, squares or spots."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from hopfline.normal_forms.coefficients import (
    DEGENERACY_TOLERANCE,
    Classification,
    Degeneracy,
    NormalFormCoefficients,
    classify_as_degenerate,
    classify_vanishing,
    get_amplitude_factor,
    get_reference_species,
    has_zero_real_part,
    join_with_and,
)

# The relative tolerance within which the coefficients of three waves count as equal.
_ISOTROPY_TOLERANCE = 1e-6
# The amplitude equations are considered valid while no species deviates from equilibrium by more than this fraction.
MAX_RELATIVE_AMPLITUDE = 0.3
# An equilibrium value below this is zero, and provides no scale.
_MIN_EQUILIBRIUM_MAGNITUDE = 1e-12


class CompetingState(NamedTuple):
    """A state whose amplitudes have |z|^2 = `squares` times the growth rate."""

    name: str
    squares: tuple[float, float]
    is_stable: bool


def list_competing_states(form: NormalFormCoefficients) -> list[CompetingState]:
    """Return the pure states of two waves with equal growth rates, modulo symmetry, followed by the mixed state."""
    (a11, a12), (a21, a22) = form.real_cubic
    if form.omegas[0]:
        pure_names, mixed_state_name = ["travelling waves"], "standing waves"
    elif form.modes[0] == form.modes[1][::-1]:
        is_striped = 0 in form.modes[0]
        pure_names = ["stripes" if is_striped else f"patterns of mode {form.modes[0]} or {form.modes[1]}"]
        mixed_state_name = "squares" if is_striped else "mixed patterns"
    else:
        pure_names, mixed_state_name = [f"mode-{mode} patterns" for mode in form.modes], "mixed patterns"
    pure = (((-1 / a11, 0.0), a21 < a11 < 0), ((0.0, -1 / a22), a12 < a22 < 0))
    states = [CompetingState(name, *properties) for name, properties in zip(pure_names, pure, strict=False)]
    determinant = a11 * a22 - a12 * a21
    squares = (a12 - a22) / determinant, (a21 - a11) / determinant
    if squares[0] * squares[1] > 0:
        is_stable = squares[0] > 0 and determinant > 0 and a11 * squares[0] + a22 * squares[1] < 0
        states.append(CompetingState(mixed_state_name, squares, is_stable))
    return states


def get_wave_amplitude_factor(form: NormalFormCoefficients, state: CompetingState) -> int:
    """Return the amplitude of `state` at |z| = 1. The two components of a standing wave add at its antinodes."""
    return get_amplitude_factor(form, 0) * (2 if form.omegas[0] and all(state.squares) else 1)


def classify_two_waves(form: NormalFormCoefficients) -> Classification:
    (a11, a12), (a21, a22) = form.real_cubic
    size = max(abs(value) for row in form.cubic for value in row)
    if form.resonant_terms:
        text = f"modes {form.modes[0]} and {form.modes[1]} bring further terms"
        return classify_as_degenerate(Degeneracy("spatial resonance", text, tuple(form.resonant_terms)))
    combinations = (a11, a22, a11 - a21, a22 - a12, (a11 * a22 - a12 * a21) / (size or 1))
    if min(map(abs, combinations)) <= DEGENERACY_TOLERANCE * size:
        return classify_vanishing("a cubic coefficient, or the sum or difference of two,")
    states, (name, slope) = list_competing_states(form), find_crossing_speed(form)
    stable = [] if form.unstable else [state.name for state in states if state.is_stable]
    case = " or ".join(state.name for state in states if state.is_stable) or "subcritical"
    clauses = [f"{' and '.join(stable)} are stable" if stable else "no small state is stable"]
    for state in states if slope else ():
        onset = describe_onset(form, name, max(state.squares, key=abs) * slope, get_wave_amplitude_factor(form, state))
        clauses.append(f"{state.name} {onset}")
    return Classification(case, "; ".join(clauses))


def describe_onset(form: NormalFormCoefficients, name: str, slope: float, amplitude_factor: int) -> str:
    """Describe the side and amplitude of a branch on which |z|^2 is `slope` times the change of parameter `name`."""
    side, amplitude = "above" if slope > 0 else "below", amplitude_factor * math.sqrt(abs(slope))
    return f"for {name} {side} the point, amplitude {amplitude:.4g} sqrt|Δ{name}| in {get_reference_species(form, 0)}"


def _get_hexagon_coefficients(form: NormalFormCoefficients) -> tuple[float, float, float]:
    """Return q, g and h of z1' = mu z1 + q conj(z2 z3) - g |z1|^2 z1 - h (|z2|^2 + |z3|^2) z1."""
    return form.coefficients["quadratic"].real, -form.cubic[0][0].real, -form.cubic[0][1].real


def compute_hexagon_ranges(form: NormalFormCoefficients) -> dict[str, tuple[float, float]]:
    """Return the interval of growth rates in which each state of the three-wave equations is stable."""
    (q, g, h), ranges = _get_hexagon_coefficients(form), {}
    if min(g + 2 * h, g + h) > 0 and (q or h < g):
        name = "spots" if q > 0 else "holes" if q else "hexagons"
        ranges[name] = -(q**2) / (4 * (g + 2 * h)), q**2 * (2 * g + h) / (h - g) ** 2 if h > g else math.inf
    if h > g > 0:
        ranges["stripes"] = q**2 * g / (h - g) ** 2, math.inf
    return ranges


def compute_limit_amplitudes(form: NormalFormCoefficients) -> list[tuple[str, float]]:
    """Return each finite limit of those intervals as a parameter change, with the peak amplitude of its state."""
    (q, g, h), (name, slope), limits = _get_hexagon_coefficients(form), find_crossing_speed(form), []
    for state, ends in compute_hexagon_ranges(form).items() if q and slope and not form.unstable else ():
        exchange = abs(q / (h - g))
        sizes = (2 * exchange, 0) if state == "stripes" else (3 * abs(q / (g + 2 * h)), 6 * exchange)
        limits += [(end, size) for end, size in zip(ends, sizes, strict=True) if math.isfinite(end)]
    return [(f"Δ{name} = {end / slope:.4g}", size) for end, size in limits]


def compute_relative_amplitude(form: NormalFormCoefficients, equilibrium: Mapping[str, float]) -> tuple[float, str]:
    """Return the largest relative deviation of a species from `equilibrium` at amplitude 1, and its name; or 0."""
    fractions = (
        (abs(part / equilibrium[name]), name)
        for name, part in zip(form.species, form.vectors[0], strict=True)
        if abs(equilibrium.get(name, 0)) > _MIN_EQUILIBRIUM_MAGNITUDE
    )
    return max(fractions, default=(0.0, ""))


def describe_range_validity(form: NormalFormCoefficients, equilibrium: Mapping[str, float]) -> list[str]:
    """Describe the amplitudes at the limits of the three-wave intervals, and which are too large to be valid."""
    fraction, species = compute_relative_amplitude(form, equilibrium) if form.is_hexagonal else (0.0, "")
    ends = [(limit, size * fraction) for limit, size in compute_limit_amplitudes(form)] if fraction else []
    sentences = []
    for is_far in (False, True):
        if chosen := [(limit, size) for limit, size in ends if (size > MAX_RELATIVE_AMPLITUDE) == is_far]:
            limits = join_with_and([limit for limit, _ in chosen])
            percentages = join_with_and([f"{100 * size:.3g}%" if size < 1 else f"{size:.0%}" for _, size in chosen])
            facts = f"At {limits}, {species} departs from its equilibrium by {percentages}"
            ending = f"{'those ends' if len(chosen) > 1 else 'that end'} cannot be trusted. Check by simulation"
            sentences.append(f"{facts}. That is too large for these equations, so {ending}." if is_far else f"{facts}.")
    return sentences


def classify_three_waves(form: NormalFormCoefficients) -> Classification:
    g, h = form.cubic[0][:2]
    size = max(abs(g), abs(h))
    anisotropy = max(abs(form.cubic[j][k] - (g if j == k else h)) for j in range(3) for k in range(3))
    if anisotropy > _ISOTROPY_TOLERANCE * size:
        return classify_as_degenerate(Degeneracy("anisotropy", "the nonlinear terms do not treat all directions alike"))
    if min(abs(g), abs(g - h), abs(g + 2 * h)) <= DEGENERACY_TOLERANCE * size:
        return classify_vanishing("a cubic coefficient, or a combination of two,")
    ranges, (name, slope) = compute_hexagon_ranges(form), find_crossing_speed(form)
    case = ", then ".join(ranges) or "subcritical"
    if not ranges or form.unstable or not slope:
        return Classification(case, case if ranges else "subcritical: no small stripes, spots or holes are stable")
    clauses = []
    for state, ends in ranges.items():
        low, high = sorted(end / slope + 0.0 for end in ends)
        limits = f"Δ{name} > {low:.4g}" if high == math.inf else f"Δ{name} < {high:.4g}"
        clauses.append(f"{state} are stable for {f'{low:.4g} < {limits}' if math.isfinite(high - low) else limits}")
    summary = f"in {get_reference_species(form, 0)}, {'; '.join(clauses)}"
    if sizes := [f"{size:.2g} at {limit}" for limit, size in compute_limit_amplitudes(form)]:
        summary += f". An end holds only if the amplitude there is small: it is {join_with_and(sizes)}"
    return Classification(case, summary)


def find_crossing_speed(form: NormalFormCoefficients) -> tuple[str, float]:
    """Return the first parameter that moves the root across the imaginary axis, and the real part of its slope."""
    name, slope = find_crossing_parameter(form)
    return name, slope.real


def find_crossing_parameter(form: NormalFormCoefficients) -> tuple[str, complex]:
    return next(((name, slope) for name, slope in form.linear[0].items() if not has_zero_real_part(slope)), ("", 0j))
