"""Suggestions for unknown names and functions in a model file."""

import unicodedata
from collections.abc import Collection

from hopfline.model.parsing.syntax import SMOOTH_SWITCH_HINT
from hopfline.runtime.errors import suggest_choice

_FUNCTION_SYNONYMS = {
    "ln": "log", "arctan": "atan", "Δ": "lap", "laplacian": "lap", "laplace": "lap", "nabla": "grad",
    "fabs": "abs", "fmin": "min", "fmax": "max", "minimum": "min", "maximum": "max",
}  # fmt: skip
_FUNCTION_HINTS = {
    "log10": "Write log(...)/log(10).",
    "log2": "Write log(...)/log(2).",
    "pow": "Write a^b.",
    "expm1": "Write exp(u) - 1.",
    "log1p": "Write log(1 + u).",
    "exprel": "Write (exp(u) - 1)/u, which is accurate at u = 0 too.",
    "sinc": "Write sin(u)/u, which is accurate at u = 0 too.",
    "cot": "Write 1/tan(u).",
    "coth": "Write 1/tanh(u).",
    "sec": "Write 1/cos(u).",
    "csc": "Write 1/sin(u).",
    "csch": "Write 1/sinh(u).",
    "cbrt": "Write u^(1/3).",
    "hypot": "Write sqrt(u^2 + v^2).",
    "atan2": "For atan2(v, u), write 2*atan(v/(sqrt(u^2 + v^2) + u)).",
    "erf": "There is no error function. tanh(1.1284*u + 0.1028*u^3) is within 0.001 of it.",
    "hill": 'Define it under [definitions]: "hill(s, K, n)" = "s^n/(K^n + s^n)".',
    "sum": "There are no sums over an index. Write the terms out.",
    **dict.fromkeys(("diff", "derivative"), "Write dx(u) for a derivative in x, and lap(u) for the second."),
    **dict.fromkeys(("conv", "convolution"), "Write convolve(K, u, radius=R), with the displacement x in K."),
    "dt": "There are no derivatives in time on a right-hand side. Put in the species' own equation.",
    "dz": "Space has at most two dimensions, with dx and dy.",
    **dict.fromkeys(
        ("delta", "dirac"), "There is no point source. Write a narrow one, as exp(-((x - a)/w)^2)/(w*sqrt(pi))."
    ),
    **dict.fromkeys(
        ("gamma", "besselj", "besseli", "lambertw"),
        "There are no special functions. Of a parameter, give the value as a number.",
    ),
    "sech": "Write 1/cosh(u).",
    **dict.fromkeys(("asin", "arcsin"), "Write atan(u/sqrt(1 - u^2))."),
    **dict.fromkeys(("acos", "arccos"), "Write pi/2 - atan(u/sqrt(1 - u^2))."),
    **dict.fromkeys(("asinh", "arcsinh"), "Write log(u + sqrt(1 + u^2))."),
    **dict.fromkeys(("atanh", "arctanh"), "Write log((1 + u)/(1 - u))/2."),
    **dict.fromkeys(("relu", "ramp", "pos"), "Write max(u, 0)."),
    **dict.fromkeys(("clip", "clamp"), "Write min(max(u, low), high)."),
    **dict.fromkeys(("sigmoid", "logistic"), 'Define it under [definitions]: "sigmoid(s)" = "1/(1 + exp(-s))".'),
    **dict.fromkeys(
        ("sign", "sgn"),
        "Equations must be continuous: write tanh(u/w) with a small w, or abs(u) for u*sign(u). "
        "Only the kernel of convolve(K, u) may hold sign(x).",
    ),
    **dict.fromkeys(
        ("heaviside", "heav", "step", "if", "ifelse", "where", "piecewise", "tophat", "rect"), SMOOTH_SWITCH_HINT
    ),
    **dict.fromkeys(("floor", "ceil", "round", "mod"), SMOOTH_SWITCH_HINT),
    **dict.fromkeys(
        ("rand", "random", "randn", "normal"), "Equations have no random terms. An initial condition may contain noise."
    ),
    **dict.fromkeys(("delay", "lag"), "Write u(t - tau) for a delayed value."),
    **dict.fromkeys(
        ("int", "integral", "integrate"),
        "Write mean(u), convolve(K, u) or kernel(W, u) over space, and past(K, u, a, b) or memory(u, tau) over time.",
    ),
}


def suggest_function(unknown: str, choices: Collection[str]) -> str:
    synonym = _FUNCTION_SYNONYMS.get(unknown) or _FUNCTION_SYNONYMS.get(unknown.lower(), unknown)
    return _FUNCTION_HINTS.get(unknown.lower()) or suggest_choice(synonym, choices)


def suggest_name(unknown: str, choices: Collection[str]) -> str:
    """Like `suggest_choice`, but it also matches a Greek letter with its name, such as τ with tau."""
    equivalents = [choice for choice in choices if _transliterate(choice) == _transliterate(unknown[:100])]
    return f"Did you mean '{equivalents[0]}'?" if equivalents else suggest_choice(unknown, choices)


def _transliterate(name: str) -> str:
    words = (
        unicodedata.name(letter).split()[-1] if "Α" <= letter <= "ω" and letter.isalpha() else letter for letter in name
    )
    return "".join(words).lower().replace("lamda", "lambda").replace("_", "")
