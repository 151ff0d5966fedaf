"""Classification of a normal form: its degeneracies, its case and a summary."""

import cmath
import math

from hopfline.normal_forms.coefficients import (
    DEGENERACY_TOLERANCE,
    Classification,
    Degeneracy,
    NormalFormCoefficients,
    classify_as_degenerate,
    classify_vanishing,
    get_amplitude_factor,
    has_zero_real_part,
    name_mixed_state,
    name_pure_state,
)
from hopfline.normal_forms.selection import (
    classify_three_waves,
    classify_two_waves,
    describe_onset,
    find_crossing_parameter,
)

# Guckenheimer and Holmes, section 7.5, by the signs of d, b, c and d - bc.
_CASES = {
    "++++": "Ia", "+++-": "Ib", "++-+": "II", "+-++": "III", "+--+": "IVa", "+---": "IVb",
    "-++-": "V", "-+-+": "VIa", "-+--": "VIb", "--++": "VIIa", "--+-": "VIIb", "----": "VIII",
}  # fmt: skip


def classify_normal_form(form: NormalFormCoefficients) -> Classification:
    if form.corner:
        flag = Degeneracy("corner", f"a corner of abs, min or max, where {form.corner}")
        subject = "the roots" if form.kind == "corner" else "derivatives"
        return Classification(None, f"{flag.text}: {subject} jump here, and there is no normal form", flags=(flag,))
    verdict = _classify_critical_roots(form)
    if not form.unstable:
        return verdict
    others = "1 other root is" if form.unstable == 1 else f"{form.unstable} other roots are"
    if form.spatial and not form.has_numbered_modes:
        # A continuous band of waves is unstable, and the count covers only its grid wavenumbers.
        others = "other roots are"
    return verdict._replace(summary=f"{verdict.summary}; {others} already unstable, so nothing nearby is stable")


def _classify_critical_roots(form: NormalFormCoefficients) -> Classification:
    if form.has_extra_waves:
        text = "symmetry makes more waves critical here than these equations hold"
        return classify_as_degenerate(Degeneracy("larger degeneracy", text))
    numbers = [*form.coefficients.values(), *form.constant.values(), *map(sum, form.cubic)]
    if not cmath.isfinite(sum(numbers) + sum(sum(row.values()) for row in form.linear)):
        text = "a further root is critical here, or a derivative does not exist"
        return classify_as_degenerate(Degeneracy("singular", text))
    if form.kind == "bogdanov-takens":
        return _classify_double_zero(form)
    if form.is_hexagonal:
        return classify_three_waves(form)
    if form.has_competing_states:
        return classify_two_waves(form)
    if len(form.modes) == 2:
        return _classify_with_mode_zero(form) if form.has_mode_zero_terms else _classify_two_roots(form)
    if "quintic" in form.coefficients:
        return _classify_criticality_change(form)
    if form.kind == "cusp":
        return _classify_cusp(form)
    return _classify_steady(form) if form.has_mode_zero_terms else _classify_branching(form)


def compute_reduced_coefficients(form: NormalFormCoefficients) -> tuple[float, float, int]:
    """Return b, c and d of r1' = r1 (m1 + r1^2 + b r2^2), r2' = r2 (m2 + c r1^2 + d r2^2), reversing time if needed."""
    (a11, a12), (a21, a22) = form.real_cubic
    direction = math.copysign(1, a11)
    return direction * a12 / abs(a22), a21 / a11, 1 if direction * a22 > 0 else -1


def _name_criticality(coefficient: complex) -> str:
    return "supercritical" if coefficient.real < 0 else "subcritical"


def _name_stability(form: NormalFormCoefficients, coefficient: complex) -> str:
    return "stable" if coefficient.real < 0 and not form.unstable else "unstable"


def _classify_branching(form: NormalFormCoefficients) -> Classification:
    """Classify a Hopf point, a Turing point or a pitchfork."""
    cubic, omega = form.cubic[0][0], form.omegas[0]
    if has_zero_real_part(cubic):
        return classify_vanishing("the real part of the cubic coefficient")
    case = _name_criticality(cubic) + (" pitchfork" if "quadratic" in form.coefficients else "")
    name, slope = find_crossing_parameter(form)
    if not form.linear[0]:
        return Classification(case, case)
    if not slope:
        return classify_vanishing("the speed at which the root crosses")
    growth = -slope.real / cubic.real
    onset = describe_onset(form, name, growth, get_amplitude_factor(form, 0))
    summary = f"{case}: {_name_stability(form, cubic)} {name_pure_state(form, 0)} {onset}"
    if omega:
        change = -2 * math.pi / omega**2 * (slope.imag + cubic.imag * growth)
        summary += f", period {2 * math.pi / omega:.5g} {'-' if change < 0 else '+'} {abs(change):.4g} Δ{name}"
    return Classification(case, summary)


def _classify_steady(form: NormalFormCoefficients) -> Classification:
    quadratic = form.coefficients["quadratic"].real
    if not quadratic:
        return classify_vanishing("the quadratic coefficient")
    for name, constant in form.constant.items():
        if constant:
            side = "above" if constant * quadratic < 0 else "below"
            return Classification("fold", f"fold: two equilibria exist for {name} {side} the point, and meet at it")
    exchange = "an unstable root" if form.unstable else "stability"
    return Classification("transcritical", f"transcritical: two equilibria cross and exchange {exchange}")


def _classify_cusp(form: NormalFormCoefficients) -> Classification:
    cubic = form.cubic[0][0]
    if not cubic.real:
        return classify_vanishing("the cubic coefficient")
    if not any(form.constant.values()):
        case = f"{_name_criticality(cubic)} pitchfork"
        outcome = "the crossing branch turns, and a fold curve starts"
        return Classification(case, f"{case} on a transcritical curve: {outcome}")
    case = "cusp" if cubic.real < 0 else "dual cusp"
    stable = "the outer two" if cubic.real < 0 else "the middle one"
    ending = "" if form.unstable else f", {stable} stable"
    return Classification(case, f"{case}: three equilibria between the two fold curves{ending}")


def _classify_criticality_change(form: NormalFormCoefficients) -> Classification:
    quintic, state = form.coefficients["quintic"], name_pure_state(form, 0)
    if has_zero_real_part(quintic):
        return classify_vanishing("the real part of the fifth-order coefficient")
    side, stability = _name_criticality(-quintic), _name_stability(form, quintic)
    outcome = f"on the {side} side the {state} folds back into a larger, {stability} one"
    summary = f"criticality changes, fifth-order coefficient {quintic.real:.4g}: {outcome}"
    return Classification(_name_criticality(quintic), summary)


def _classify_double_zero(form: NormalFormCoefficients) -> Classification:
    a2, b2, a3, b3 = (form.coefficients.get(name, 0j).real for name in ("a2", "b2", "a3", "b3"))
    if a2 and b2:
        case = _name_criticality(a2 * b2)
        outcome = f"the {_name_stability(form, a2 * b2)} oscillation ends in a homoclinic loop"
        return Classification(case, f"{case} (s = {_format_sign(a2 * b2)}1): {outcome}")
    if a2 or b2 or not (a3 and b3):
        missing = ("b2" if a2 else "a2") if a2 or b2 else ("b3" if a3 else "a3")
        return classify_vanishing(f"the coefficient {missing}")
    states = f"mode-{form.modes[0]} patterns" if form.modes[0] else "shifted equilibria"
    if a3 > 0:
        portrait, outcome = "saddle", f"ends in a heteroclinic loop between two {states}, both saddles"
    else:
        portrait, outcome = "focus", f"surrounds two {states} and ends in a fold, near a double homoclinic loop"
    case = f"{_name_criticality(b3)} symmetric {portrait}"
    return Classification(case, f"{case} case: the {_name_stability(form, b3)} oscillation {outcome}")


def _format_sign(value: float) -> str:
    return "+" if value > 0 else "-"


def _classify_with_mode_zero(form: NormalFormCoefficients) -> Classification:
    """Classify a zero root of mode 0 with a Hopf or Turing root. Quadratic terms lead, so `_CASES` does not apply."""
    if missing := [name for name, value in form.coefficients.items() if has_zero_real_part(value)]:
        return classify_vanishing(*(f"the {name} coefficient" for name in missing))
    quadratic, feedback, coupling = (form.coefficients[name].real for name in ("quadratic", "feedback", "coupling"))
    s, theta = quadratic * feedback, coupling / quadratic
    state = name_pure_state(form, 0 if form.omegas[0] else 1)
    steady_kind = "fold" if any(form.constant.values()) else "transcritical"
    case = f"{steady_kind}, s = {_format_sign(s)}1, theta {'>' if theta > 0 else '<'} 0"
    outcome = "can turn into a slowly modulated one" if s * theta < 0 else "is a saddle"
    brief = f"{state} {'can be modulated' if s * theta < 0 else 'is a saddle'}"
    return Classification(case, f"the {state} {outcome}; quadratic terms lead ({case}: {theta:.4g})", brief)


def _classify_two_roots(form: NormalFormCoefficients) -> Classification:
    if form.resonant_terms:
        return classify_as_degenerate(_flag_resonance(form))
    if vanishing := _list_vanishing_quantities(form):
        return classify_vanishing(*vanishing)
    b, c, d = compute_reduced_coefficients(form)
    case = _CASES[_format_sign(d) + _format_sign(b) + _format_sign(c) + _format_sign(d - b * c)]
    (a11, a12), (a21, a22) = form.real_cubic
    determinant = a11 * a22 - a12 * a21
    names = name_pure_state(form, 0), name_pure_state(form, 1)
    if form.unstable:
        return Classification(case, f"case {case}", "nothing stable")
    has_one_kind = all(form.modes) or all(form.omegas)
    noun = ("pattern", "state", "oscillation")[sum(map(bool, form.omegas))] if has_one_kind else "state"
    if a11 * a22 < 0 < determinant:
        brief = "mixture stable, then modulated"
        outcome = f"the {name_mixed_state(form)} can be stable, until a slow modulation sets in"
    elif a11 < 0 and a22 < 0 and determinant > 0:
        brief = f"either {noun} or a mixture stable"
        outcome = f"{names[0]}, {names[1]} and {name_mixed_state(form)} are each stable in a sector"
    elif a11 < 0 and a22 < 0 and a12 < 0:
        brief, outcome = f"both {noun}s stable", f"{names[0]} and {names[1]} are both stable in one sector"
    elif a11 < 0 and a22 < 0:
        brief = f"either {noun} stable, never both"
        outcome = f"{names[0]} and {names[1]} are each stable in a sector, never together"
    elif a11 < 0 or a22 < 0:
        brief, outcome = f"only the {names[a22 < 0]} stable", f"only the {names[a22 < 0]} can be stable"
    else:
        brief, outcome = "nothing small stable", "no small oscillation or pattern is stable"
    return Classification(case, f"{outcome} (case {case})", brief)


def _flag_resonance(form: NormalFormCoefficients) -> Degeneracy:
    terms, degree = tuple(form.resonant_terms), sum(form.resonant_terms[0].powers)
    added = f"bring further {'quadratic' if degree == 2 else 'cubic'} terms"
    if not all(form.omegas):
        return Degeneracy(f"spatial 1:{degree} resonance", f"modes {form.modes[0]} and {form.modes[1]} {added}", terms)
    ratio = max(form.omegas) / min(form.omegas)
    near = "near " if abs(ratio - round(ratio)) > 1e-6 else ""
    return Degeneracy(f"{near}1:{round(ratio)} resonance", f"frequencies in the ratio {ratio:.5g} {added}", terms)


def _list_vanishing_quantities(form: NormalFormCoefficients) -> list[str]:
    limits = [DEGENERACY_TOLERANCE * max(map(abs, column)) for column in zip(*form.cubic, strict=True)]
    names = [f"Re cubic[{j}][{k}]" for j in range(2) for k in range(2) if abs(form.cubic[j][k].real) <= limits[k]]
    if not names and _is_singular(*form.cubic[0], *form.cubic[1]):
        names.append("the determinant of Re cubic")
    if len(form.linear[0]) == 2 and _is_singular(*form.linear[0].values(), *form.linear[1].values()):
        names.append("the angle between the two curves")
    return names


def _is_singular(a: complex, b: complex, c: complex, d: complex) -> bool:
    first, second = a.real * d.real, b.real * c.real
    return abs(first - second) <= DEGENERACY_TOLERANCE * (abs(first) + abs(second))
