"""Formatting of the amplitude equations as plain text or LaTeX."""

import cmath
import re
from collections.abc import Mapping
from dataclasses import replace

from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.monomials import Powers, build_monomial, list_mode_zero_terms

# A term below this fraction of a comparable one is the error in the position of the point.
_NOISE_TOLERANCE = 1e-11
# A parameter below this is zero, and provides no scale.
_MIN_PARAMETER_MAGNITUDE = 1e-14
_DOUBLE_ZERO_POWERS = {"a2": (2, 0), "b2": (1, 1), "a3": (3, 0), "b3": (2, 1)}
# A coefficient and the text of its monomial.
_Term = tuple[complex, str]


def remove_rounding_errors(form: NormalForm, at: Mapping[str, float]) -> NormalForm:
    """Terms of different order in z are not compared directly, since the unit of z is arbitrary."""
    constant = _zero_negligible_slopes(form.constant, at)
    linear = [_zero_negligible_slopes(row, at) for row in form.linear]
    if len(linear) == 1 and any(constant.values()):
        # Near a fold, the roots scale like a fractional power of the constant term.
        leading = [(abs(form.coefficients.get("quadratic", 0)), 2), (abs(form.cubic[0][0]), 3)]
        size, order = next((term for term in leading if term[0]), leading[0])
        effects = (max(_compute_effects(constant, sizes).values()) for sizes in (at, {}))
        relative, absolute = (size ** (1 / order) * effect ** (1 - 1 / order) for effect in effects)
        linear = [_zero_negligible_slopes(linear[0], at, (relative, absolute))]
    return replace(form, constant={name: value.real for name, value in constant.items()}, linear=linear)


def _zero_negligible_slopes(
    slopes: Mapping[str, complex], at: Mapping[str, float], floors: tuple[float, float] = (0.0, 0.0)
) -> dict[str, complex]:
    """Set to zero each slope that is negligible for both relative and absolute changes of the parameters."""
    is_noise = dict.fromkeys(slopes, True)
    for sizes, floor in zip((at, {}), floors, strict=True):
        effects = _compute_effects(slopes, sizes)
        for name, effect in effects.items():
            is_noise[name] &= effect < _NOISE_TOLERANCE * max(*effects.values(), floor)
    return {name: 0j if is_noise[name] else value for name, value in slopes.items()}


def round_direction(changes: Mapping[str, float], at: Mapping[str, float]) -> list[float]:
    """Return a direction in parameter space, with components that are rounding error set to zero."""
    inverse = {name: 1 / value for name, value in at.items() if abs(value) > _MIN_PARAMETER_MAGNITUDE}
    return [value.real for value in _zero_negligible_slopes(changes, inverse).values()]


def round_complex(value: complex) -> complex:
    """Set the real or imaginary part to zero if it is rounding error of the other."""
    return complex(*(0.0 if abs(part) < _NOISE_TOLERANCE * abs(value) else part for part in (value.real, value.imag)))


def _compute_effects(slopes: Mapping[str, complex], at: Mapping[str, float]) -> dict[str, float]:
    sizes = {name: abs(value) for name, value in at.items() if abs(value) > _MIN_PARAMETER_MAGNITUDE}
    return {name: abs(slope) * sizes.get(name, 1) for name, slope in slopes.items()}


def format_equations(form: NormalForm, at: Mapping[str, float] | None = None) -> list[str]:
    """Return one line for each equation. The parameter values `at` set the scale of rounding errors."""
    equations = _build_equations(remove_rounding_errors(form, at or {}), {}, latex=False)
    return [f"{variable}' = {_format_sum(terms, latex=False)}" for variable, terms in equations]


def format_latex_equations(
    form: NormalForm, symbols: Mapping[str, str] | None = None, at: Mapping[str, float] | None = None
) -> str:
    """Return an align* environment. `symbols` maps parameters to LaTeX; the others are set upright."""
    rows = []
    for variable, terms in _build_equations(remove_rounding_errors(form, at or {}), symbols or {}, latex=True):
        lines = [_format_sum(terms[start : start + 2], True, start > 0) for start in range(0, max(len(terms), 1), 2)]
        rows.append(rf"  \dot{{z}}{variable[1:]} &= " + " \\\\\n    &\\quad ".join(lines))
    return "\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}"


def _build_equations(form: NormalForm, symbols: Mapping[str, str], latex: bool) -> list[tuple[str, list[_Term]]]:
    is_double_zero = form.kind == "bogdanov-takens"
    count = 2 if is_double_zero else len(form.cubic)
    variables = [f"z{'_' * latex}{j + 1}" for j in range(count)] if count > 1 else ["z"]

    def format_increment(name: str) -> str:
        escaped = name.replace("_", r"\_")
        return r"\Delta " + symbols.get(name, rf"\mathrm{{{escaped}}}") if latex else f"Δ{name}"

    constant: list[_Term] = [(value, format_increment(name)) for name, value in form.constant.items()]
    if is_double_zero:
        has_quadratic = any(form.coefficients.get(name) for name in ("a2", "b2"))
        shown = ("a2", "b2") if has_quadratic else ("a3", "b3") if form.coefficients else ()
        terms = [(form.coefficients[name], _format_product(variables, _DOUBLE_ZERO_POWERS[name])) for name in shown]
        return [(variables[0], [(1, variables[1])]), (variables[1], _drop_zero_terms(constant + terms))]
    equations, space = [], r"\," if latex else " "
    for j, variable in enumerate(variables):
        root = min(j, len(form.modes) - 1)
        terms = [(1j * form.omegas[root], variable)] if form.omegas[root] or form.modes[root] else [*constant]
        terms += [(slope, format_increment(name) + space + variable) for name, slope in form.linear[root].items()]
        for powers, value in _list_nonlinear_terms(form, j):
            terms.append((value, _format_monomial(variables, powers, latex)))
        equations.append((variable, _drop_zero_terms(terms)))
    return equations


def _drop_zero_terms(terms: list[_Term]) -> list[_Term]:
    return [(round_complex(value), factor) for value, factor in terms if value != 0]


def _list_nonlinear_terms(form: NormalForm, j: int) -> list[tuple[Powers, complex]]:
    count = len(form.cubic)
    is_complex = list(map(form.is_complex, range(count)))
    terms = [(term.powers, term.coefficient) for term in form.resonant_terms if term.root == j]
    if form.has_mode_zero_terms and form.kind != "cusp":
        steady = next(k for k in range(count) if not form.modes[k] and not is_complex[k])
        named = list_mode_zero_terms(steady, is_complex)
        return [(powers, form.coefficients[name]) for name, (root, powers) in named.items() if root == j]
    # Near 1:2 the stored cubic terms include the effect of the quadratic ones, so both together would count it twice.
    if not (all(form.omegas) and any(sum(term.powers) == 2 for term in form.resonant_terms)):
        cubic_powers = (build_monomial(count, 2 * j, 2 * k, 2 * k + is_complex[k]) for k in range(count))
        terms[:0] = zip(cubic_powers, form.cubic[j], strict=True)
    if form.is_hexagonal:
        conjugates = (2 * k + 1 for k in range(count) if k != j)
        terms.insert(0, (build_monomial(count, *conjugates), form.coefficients["quadratic"]))
    if "quintic" in form.coefficients and count == 1:
        terms.append(((3, 2) if is_complex[0] else (5, 0), form.coefficients["quintic"]))
    return terms


def _format_monomial(variables: list[str], powers: Powers, latex: bool) -> str:
    conjugates = [rf"\bar{{z}}{z[1:]}" if latex else f"conj({z})" for z in variables]
    pairs = list(zip(powers[::2], powers[1::2], strict=True))
    exponents = (*(m - n for m, n in pairs), *(n - m for m, n in pairs), *(2 * min(pair) for pair in pairs))
    return _format_product([*variables, *conjugates, *(f"|{z}|" for z in variables)], exponents)


def _format_product(bases: list[str], powers: Powers) -> str:
    factors = zip(bases, powers, strict=True)
    return " ".join(base if power == 1 else f"{base}^{power}" for base, power in factors if power > 0)


def _format_sum(terms: list[_Term], latex: bool, is_continuation: bool = False) -> str:
    text = ""
    for value, factor in terms:
        number = "" if value == 1 else "-" if value == -1 else _format_number(value, latex) + (r"\," if latex else " ")
        if text or is_continuation:
            number = f" - {number[1:]}" if number.startswith("-") else f" + {number}"
        text += number + factor
    return text.strip() or "0"


def _format_number(value: complex, latex: bool) -> str:
    if not cmath.isfinite(value):
        return "?"
    unit = r"\,\mathrm{i}" if latex else "i"
    real, imaginary = f"{value.real:.6g}", f"{value.imag:.6g}{unit}"
    if value.real and value.imag:
        text = f"({real} {'-' if value.imag < 0 else '+'} {imaginary.lstrip('-')})"
    else:
        text = imaginary if value.imag else real
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text) if latex else text
